"""Key files, who gets in, and the guard against open binding. Nothing listens beyond loopback."""

import time

import pytest
import zmq

from streamer.endpoints import check_bindable, is_local
from streamer.errors import InputError
from streamer.wire import Keys, Line, Receiver, SceneEnded, Sender, load_keys, messages, sockets
from streamer.wire.keys import write_key_pair
from tests.streamer.wire.rig import of_type
from tests.streamer.wire.test_sockets import ANY_PORT, PATIENCE_S, SMALL, ZEROS, until
from tests.systems import needs_posix


@pytest.fixture
def keys(tmp_path):
    """keys("a", allow=["b"], peer="c") loads key pairs by name."""
    for name in "sensor", "processor", "stranger":
        write_key_pair(tmp_path / name)

    def load(name, allow=(), peer=None):
        allowed = [tmp_path / f"{each}.pub" for each in allow]
        return name and Keys.load(tmp_path / f"{name}.key", allowed, peer and tmp_path / peer)

    return load


def send_a_scene(sender):
    scene_id = sender.start_scene("a", **SMALL)
    sender.send_line(ZEROS + 7)
    sender.end_scene()
    return scene_id


@pytest.mark.parametrize(
    ("sensor", "client", "peer", "cause"),
    [
        ("sensor", "stranger", "sensor.pub", "not among those it allows"),
        ("sensor", "processor", "stranger.pub", "not the one we expect"),
        ("sensor", None, None, "asks for a key"),
        (None, "processor", "sensor.pub", "uses no keys"),
    ],
)
def test_a_client_with_the_wrong_keys_is_told_why_and_gets_nothing(
    keys, sensor, client, peer, cause
):
    with Sender(ANY_PORT, keys=keys(sensor, ["processor"])) as sender:
        scene_id = send_a_scene(sender)
        with Receiver(sender.endpoint, keys=keys(client, peer=peer)) as wrong:
            [notice] = until(wrong, "denied")
            assert cause in notice.text
            assert wrong.counters.malformed == 0
        right = keys(sensor and "processor", peer="sensor.pub")
        with Receiver(sender.endpoint, keys=right) as receiver:
            [line] = of_type(until(receiver, SceneEnded), Line)
            assert (line.pixels.max(), line.replayed) == (7, False)
            receiver.acknowledge(scene_id)
        assert sender.wait_acknowledged(PATIENCE_S)


def await_denial(monitor):
    deadline = time.monotonic() + PATIENCE_S
    while monitor.denial is None:
        assert time.monotonic() < deadline
        monitor.socket.poll(50)
        monitor.read()
        monitor.redial()


@pytest.mark.parametrize(
    ("client", "heard"), [("processor", True), ("stranger", False), (None, False)]
)
def test_only_an_allowed_key_can_acknowledge(keys, client, heard, caplog):
    with Sender(ANY_PORT, keys=keys("sensor", ["processor"])) as sender:
        scene_id = send_a_scene(sender)
        sock, monitor = sockets.connect(
            zmq.DEALER, sender.endpoint, keys(client, peer="sensor.pub")
        )
        sock.send(messages.encode("hello", processor="p"))
        sock.send(messages.encode("ack", scene=scene_id, done=True))
        if not heard:
            await_denial(monitor)
        assert sender.wait_acknowledged(PATIENCE_S if heard else 0.1) == heard
        sockets.close(sock)
    assert (keys("stranger").public.decode() in caplog.text) == (client == "stranger")


def test_a_denied_processor_gets_in_once_the_sensor_allows_it(keys):
    first = Sender(ANY_PORT, keys=keys("sensor"))
    with first, Receiver(first.endpoint, keys=keys("processor", peer="sensor.pub")) as receiver:
        until(receiver, "denied")
        first.close()
        with Sender(first.endpoint, keys=keys("sensor", ["processor"])) as second:
            send_a_scene(second)
            assert len(of_type(until(receiver, SceneEnded), Line)) == 1
            receiver.close()


def test_a_publisher_reaches_only_allowed_subscribers_with_frames_up_to_the_limit(keys):
    publisher = sockets.bind(zmq.XPUB, ANY_PORT, keys("processor"), rcvtimeo=PATIENCE_S * 1000)
    endpoint, how = publisher.last_endpoint.decode(), {"subscribe": b"", "max_frame_bytes": 1000}
    stranger, monitor = sockets.connect(
        zmq.SUB, endpoint, keys("stranger", peer="processor.pub"), **how
    )
    friend, _ = sockets.connect(zmq.SUB, endpoint, keys("processor"), **how)  # one shared key
    await_denial(monitor)
    publisher.recv()  # the subscription
    publisher.send(bytes(1000))
    assert friend.poll(PATIENCE_S * 1000)
    assert friend.recv() == bytes(1000)
    assert not stranger.poll(0)
    for sock in publisher, stranger, friend:
        sockets.close(sock)


LOCAL = ["127.0.0.1", "127.8.9.1", "[::1]", "localhost", "lo"]
BEYOND = ["*", "0.0.0.0", "[::]", "192.0.2.7", "eth0", "127.example.org", "0", "127.0.0.1;*"]


@pytest.mark.parametrize("host", LOCAL + BEYOND)
def test_addresses_are_classified_by_their_text(host):
    endpoint = f"tcp://{host}:5577"
    assert is_local(endpoint) == (host in LOCAL)
    check_bindable(endpoint, keyed=True, insecure=False)
    check_bindable(endpoint, keyed=False, insecure=True)


@pytest.mark.parametrize("host", BEYOND)
def test_an_open_bind_is_refused_before_any_socket_exists(host, monkeypatch):
    monkeypatch.setattr(zmq, "Context", lambda: pytest.fail("the guard let it through"))
    with pytest.raises(InputError, match="--insecure"):
        Sender(f"tcp://{host}:5577")


def test_localhost_can_be_bound():
    with Sender("tcp://localhost:*") as sender:
        assert sender.endpoint.startswith("tcp://127.0.0.1:")


@needs_posix("file modes")
def test_a_secret_is_private_never_overwritten_and_never_shown(tmp_path):
    secret, public = write_key_pair(tmp_path / "new" / "pod.1")
    assert (secret.name, secret.stat().st_mode & 0o777) == ("pod.1.key", 0o600)
    loaded = Keys.load(secret)
    assert loaded.public.decode() in public.read_text()
    assert loaded.secret.decode() not in repr(loaded) + public.read_text()
    with pytest.raises(InputError, match="never overwritten"):
        write_key_pair(tmp_path / "new" / "pod.1")
    assert Keys.load(secret) == loaded
    for mode in 0o640, 0o604, 0o620:
        secret.chmod(mode)
        with pytest.raises(InputError, match="chmod 600"):
            Keys.load(secret)


def test_an_allow_list_is_a_folder_or_joined_files(keys, tmp_path):
    everyone = {keys(name).public for name in ("sensor", "processor", "stranger")}
    joined = "\ufeff# the crew\n\n" + "".join(path.read_text() for path in tmp_path.glob("*.pub"))
    (tmp_path / "executor").write_text(joined, newline="\r\n")
    for allow in tmp_path, tmp_path / "executor":
        assert Keys.load(tmp_path / "sensor.key", allow).allowed == everyone


def test_a_wrong_key_file_is_named(keys, tmp_path):
    secret, public, other = (tmp_path / name for name in ("sensor.key", "sensor.pub", "other"))

    def refused(cause, *arguments):
        with pytest.raises(InputError, match=cause):
            load_keys(*arguments)

    refused("need --key", None, [public])
    refused("No such file", other)
    refused("a public key where a secret", public)
    refused("a secret key where a public", secret, [secret])
    for content, cause in [
        (b"", "no key"),
        (b"\xff\x00", "Line 1"),
        (b"public " + b"#" * 40, "Line 1"),
        (b"public " + b"~" * 40, "Line 1"),
        (public.read_bytes() * 2, "2 keys"),
    ]:
        other.write_bytes(content)
        refused(cause, secret, [], other)
