"""The one place where sockets are made and given their options."""

import socket
import stat
from contextlib import suppress
from pathlib import Path

import zmq

from streamer import endpoints
from streamer.errors import InputError
from streamer.runtime.system import WINDOWS, is_listening
from streamer.scene_info import MAX_LINE_BYTES
from streamer.wire.authenticator import guard
from streamer.wire.keys import Keys
from streamer.wire.monitor import Monitor

QUEUED_MESSAGES = 64  # in ZeroMQ's queue on each side; the rest waits in the sensor's buffer
# Plain integers: arithmetic on pyzmq's enums costs microseconds.
_EVENTS, _READABLE = int(zmq.EVENTS), int(zmq.POLLIN)
_CURVE_OVERHEAD_BYTES = 33  # ZeroMQ applies its size limit to the encrypted frame
# TCP doubles its pause after each unanswered packet, so after a cut it may stay quiet for as long
# again. A connection that is given up this soon is remade within a second of the link's return.
# Only for the connecting end: the limit would also end a connection whose reader just pauses.
_UNANSWERED_MS = 2000


def bind(
    kind: int,
    endpoint: str,
    keys: Keys | None = None,
    insecure: bool = False,
    *,
    max_frame_bytes: int = MAX_LINE_BYTES,
    **options: int | bytes,
) -> zmq.Socket:
    """A listening socket in a context of its own. options are pyzmq's, such as sndhwm=8."""
    endpoints.check_bindable(endpoint, keyed=keys is not None, insecure=insecure)
    if endpoint.startswith("ipc://"):
        _check_path_is_free(endpoint)
    sock = _make(kind, endpoint, keys, max_frame_bytes, options)
    if keys is not None:
        guard(sock.context, keys.allowed)
        sock.curve_server = True
        sock.zap_domain = b"streamer"  # ZeroMQ promises to ask the gate only if there is a domain
    try:
        sock.bind(endpoints.with_numeric_loopback(endpoint))
    except zmq.ZMQError as error:
        raise _give_up(sock, f"listen on {endpoint}", error) from None
    return sock


def connect(
    kind: int,
    endpoint: str,
    keys: Keys | None = None,
    *,
    max_frame_bytes: int = MAX_LINE_BYTES,
    **options: int | bytes,
) -> tuple[zmq.Socket, Monitor]:
    """A connecting socket in a context of its own, and the monitor of its link."""
    endpoints.check_connectable(endpoint)
    retrying = {"reconnect_ivl": 20, "connect_timeout": _UNANSWERED_MS}
    if not WINDOWS:  # Wine refuses the option, and ZeroMQ then drops every connection
        retrying["tcp_maxrt"] = _UNANSWERED_MS
    sock = _make(kind, endpoint, keys, max_frame_bytes, {**retrying, **options})
    if keys is not None:
        sock.curve_serverkey = keys.peer
    monitor = Monitor(sock, endpoint, keys is not None)
    try:
        sock.connect(endpoint)
    except zmq.ZMQError as error:
        raise _give_up(sock, f"connect to {endpoint}", error) from None
    return sock, monitor


def close(sock: zmq.Socket, linger_s: float = 0.0) -> None:
    """Close a socket and its context, giving queued messages this long to leave."""
    sock.disable_monitor()  # ZeroMQ's I/O thread would block on a monitor that nobody reads
    sock.context.destroy(linger=round(linger_s * 1000))


def has_input(sock: zmq.Socket) -> bool:
    """Whether a message is ready. Only after a False does the socket's descriptor tell of more."""
    return bool(sock.get(_EVENTS) & _READABLE)  # type: ignore[operator]


class Waker:
    """Interrupts a poll from any thread or from a signal handler, as it takes no lock."""

    def __init__(self) -> None:
        self._reader, self._writer = socket.socketpair()
        self._reader.setblocking(False)
        self._writer.setblocking(False)

    def fileno(self) -> int:
        """The descriptor to poll."""
        return self._reader.fileno()

    def wake(self) -> None:
        """Make the descriptor readable."""
        with suppress(OSError):  # full, so already readable; or closed
            self._writer.send(b"\0")

    def clear(self) -> None:
        """Undo wake()."""
        with suppress(BlockingIOError):
            self._reader.recv(4096)

    def close(self) -> None:
        """Release both descriptors."""
        self._writer.close()
        self._reader.close()


def _make(
    kind: int,
    endpoint: str,
    keys: Keys | None,
    max_frame_bytes: int,
    options: dict[str, int | bytes],
) -> zmq.Socket:
    if WINDOWS and endpoint.startswith("ipc://"):
        raise InputError("Windows has no ipc:// endpoints: use tcp://127.0.0.1:PORT.")
    sock = zmq.Context().socket(kind)
    sock.linger = 0
    sock.sndhwm = sock.rcvhwm = QUEUED_MESSAGES
    sock.maxmsgsize = max_frame_bytes
    sock.ipv6 = "[" in endpoint
    # A host that loses power closes no connection; these notice it in about ten seconds.
    sock.tcp_keepalive = 1
    sock.tcp_keepalive_idle = sock.tcp_keepalive_cnt = 5
    sock.tcp_keepalive_intvl = 1
    if keys is not None:
        sock.curve_secretkey, sock.curve_publickey = keys.secret, keys.public
        sock.maxmsgsize = max_frame_bytes + _CURVE_OVERHEAD_BYTES
    for name, value in options.items():
        setattr(sock, name, value)
    return sock


def _give_up(sock: zmq.Socket, attempt: str, error: zmq.ZMQError) -> InputError:
    close(sock)
    return InputError(f"Cannot {attempt}: {zmq.strerror(error.errno or 0)}.")


def _check_path_is_free(endpoint: str) -> None:
    # ZeroMQ deletes whatever is at the path, be it a user's file or a live sensor's socket.
    path = Path(endpoint.removeprefix("ipc://"))
    try:
        mode = path.stat().st_mode
    except OSError:
        return
    if not stat.S_ISSOCK(mode):
        raise InputError(f"Cannot listen on {endpoint}: a file of that name exists.")
    if is_listening(path):
        raise InputError(f"Cannot listen on {endpoint}: Address already in use.")
