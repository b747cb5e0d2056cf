"""--mqtt, with Mosquitto on loopback."""

import re
import shutil
import socket
import subprocess
import threading
from contextlib import ExitStack, suppress

import pytest

from streamer.errors import InputError, StreamerError
from streamer.telemetry import mqtt
from streamer.telemetry.mqtt import MqttEvents, topic_level
from streamer.telemetry.mqtt_login import Broker, Login
from tests.system.daemon.rig import until
from tests.system.mosquitto import Mosquitto, free_port

pytest.importorskip("paho.mqtt.client")


def event(number, name="PET", **more):
    return {"id": number, "kind": "material", "name": name, **more}


@pytest.fixture
def cleanup(monkeypatch):
    monkeypatch.setattr(mqtt, "LINGER_S", 0.2)
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def connect(cleanup):
    def close(events):
        with suppress(StreamerError):
            events.close()

    def connected(port, scheme="mqtt://", topic="", **login):
        events = MqttEvents(f"{scheme}127.0.0.1:{port}{topic}", Login(**login))
        cleanup.callback(close, events)
        return events

    return connected


@pytest.fixture
def certificate(tmp_path):
    """One that signs itself, and its key."""
    if not shutil.which("openssl"):
        pytest.skip("making a certificate needs openssl")
    key, certificate = tmp_path / "key.pem", tmp_path / "cert.pem"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    where = "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate
    subprocess.run([*request.split(), *where], check=True, capture_output=True)
    return certificate, key


class Relay:
    """Passes connections on to a broker, but answers one of MQTT 5 with `to_version_5` if given."""

    def __init__(self, cleanup, broker_port, to_version_5=None):
        self._server = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
        cleanup.callback(self._server.shutdown, socket.SHUT_RDWR)
        self.port, self._ends = self._server.getsockname()[1], []
        cleanup.callback(self.cut)
        threading.Thread(target=self._accept, args=(broker_port, to_version_5), daemon=True).start()

    def cut(self):
        for end in self._ends:
            with suppress(OSError), end:
                end.shutdown(socket.SHUT_RDWR)

    def _accept(self, broker_port, to_version_5):
        with suppress(OSError):
            while client := self._server.accept()[0]:
                if to_version_5 is not None and b"MQTT\x05" in client.recv(99, socket.MSG_PEEK):
                    with client:
                        client.recv(999)
                        client.sendall(to_version_5)
                    continue
                ends = client, socket.create_connection(("127.0.0.1", broker_port))
                self._ends += ends
                for pair in ends, ends[::-1]:
                    threading.Thread(target=self._copy, args=pair, daemon=True).start()

    def _copy(self, source, sink):
        with suppress(OSError):
            while data := source.recv(2**16):
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


def test_events_wait_for_a_broker_that_comes_late_and_names_stay_text(
    cleanup, connect, tmp_path, caplog
):
    port, name = free_port(), 'a/b + "#1"\n'
    events = connect(port, topic="/line%201")
    events.events([event(1), event(2, name)])
    until(lambda: "cannot be reached" in caplog.text)
    with events._changed:  # so that they do not pass before we listen
        broker = cleanup.enter_context(Mosquitto(tmp_path, port))
    assert broker.take() == ("line 1/material/PET", event(1))
    assert broker.take() == ('line 1/material/a%2Fb %2B "%231"%0A', event(2, name))
    assert events.dropped == 0


def test_a_silent_broker_blocks_nothing_and_what_is_dropped_is_an_error(monkeypatch, connect):
    monkeypatch.setattr(mqtt, "QUEUED_EVENTS", 10)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        events = connect(silent.getsockname()[1])
        events.events([event(number) for number in range(25)])
        assert events.dropped == 15
        with pytest.raises(StreamerError, match="25 events were dropped"):
            events.close()


def test_what_the_brokers_rules_deny_is_counted(cleanup, connect, tmp_path, caplog):
    (tmp_path / "rules").write_text("topic read #\ntopic write +/+/+/PET\n")
    broker = cleanup.enter_context(Mosquitto(tmp_path, more=f"acl_file {tmp_path}/rules\n"))
    events = connect(broker.port)
    events.events([*(event(number, "PVC") for number in range(20)), event(20)])
    assert broker.take()[1] == event(20)
    until(lambda: events.dropped == 20)
    assert caplog.text.count("refuses an event: not authorized") == 1


@pytest.mark.parametrize(
    ("limit", "to_version_5"),
    [
        ("max_packet_size 500", None),
        ("message_size_limit 500", None),
        ("max_packet_size 500", b"\x20\x02\x00\x01"),  # "unacceptable protocol version"
        ("max_packet_size 500", b""),
    ],
)
def test_an_event_that_is_too_large_costs_no_other(cleanup, connect, tmp_path, limit, to_version_5):
    broker = cleanup.enter_context(Mosquitto(tmp_path, more=f"{limit}\n"))
    events = connect(Relay(cleanup, broker.port, to_version_5).port)
    events.events([event(0), event(1, meta="x" * 500), event(2), event(3)])
    heard = set()
    while 3 not in heard:
        heard.add(broker.take()[1]["id"])
    until(lambda: not (events._waiting or events._in_flight))
    assert (heard, events.dropped) == ({0, 2, 3}, 1)


@pytest.mark.parametrize("limit", ["max_qos 0", "max_inflight_messages 2"])
def test_the_brokers_limits_are_obeyed(cleanup, connect, tmp_path, limit):
    broker = cleanup.enter_context(Mosquitto(tmp_path, more=f"{limit}\n"))
    events = connect(broker.port)
    events.events([event(number) for number in range(150)])
    assert [broker.take()[1]["id"] for _ in range(150)] == list(range(150))
    until(lambda: not events._in_flight)
    events.close()


def test_the_status_follows_the_connection(cleanup, connect, tmp_path):
    broker = cleanup.enter_context(Mosquitto(tmp_path))
    relay = Relay(cleanup, broker.port)
    events = connect(relay.port, client_id="line 2", status="hall/status")
    assert broker.take_text() == ("hall/status", "online")
    relay.cut()
    assert [broker.take_text()[1] for _ in range(2)] == ["offline", "online"]
    events.close()
    assert broker.take_text() == ("hall/status", "offline")
    assert len(re.findall("New client connected .* as line 2 ", broker.log)) == 2


def test_tls_and_a_password(cleanup, connect, certificate, tmp_path, caplog):
    (cert, key), port, users = certificate, free_port(), tmp_path / "users"
    secured = f"listener {port} 127.0.0.1\ncertfile {cert}\nkeyfile {key}\n"
    broker = Mosquitto(tmp_path, more=f"{secured}password_file {users}\n")
    subprocess.run(["mosquitto_passwd", "-c", "-b", users, "sorter", "sésame 1"], check=True)
    cleanup.enter_context(broker)

    def send(number, password, authority):
        (tmp_path / "password").write_text(password, "utf-8")
        events = connect(port, "mqtts://sorter@", password_file=tmp_path / "password", ca=authority)
        events.events([event(number)])

    send(1, "wrong", cert)
    send(2, "sésame 1", None)
    connect(port)
    for cause in "not authorized", "certificate verify failed", "it may want TLS":
        until(lambda cause=cause: cause in caplog.text)
    send(3, "sésame 1\r\n", cert)
    assert broker.take() == ("hsi-streamer/events/material/PET", event(3))
    assert "sésame" not in caplog.text


def test_a_client_certificate(cleanup, connect, certificate, tmp_path, caplog):
    (cert, key), port = certificate, free_port()
    secured = f"listener {port} 127.0.0.1\ncertfile {cert}\nkeyfile {key}\ncafile {cert}\n"
    demands = "require_certificate true\nuse_identity_as_username true\n"
    broker = cleanup.enter_context(Mosquitto(tmp_path, more=secured + demands))
    connect(port, "mqtts://", ca=cert).events([event(1)])
    until(lambda: "certificate" in caplog.text)
    connect(port, "mqtts://", ca=cert, cert=cert, key=key).events([event(2)])
    assert broker.take()[1] == event(2)
    with pytest.raises(InputError, match="private key in the same file"):
        connect(port, "mqtts://", cert=cert)


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("mqtt://me:secret@127.0.0.1", "--mqtt-password-file"),
        ("http://127.0.0.1", "takes mqtt://"),
        ("mqtt://127.0.0.1:port", "takes mqtt://"),
        ("mqtt://", "takes mqtt://"),
        ("mqtt://127.0.0.1/a/#", r"without \+ or #"),
    ],
)
def test_a_bad_address_is_refused(url, words):
    with pytest.raises(InputError, match=words) as refusal:
        Broker.at(url)
    assert "secret" not in str(refusal.value)


def test_different_names_get_different_levels():
    assert len({topic_level(name) for name in ("a/b", "a%2Fb", "a+b", "a#b", "a\0b", "äb")}) == 6
