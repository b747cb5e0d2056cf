"""Events to an MQTT broker, from a thread of their own, so that no line waits for the broker.

Each connection has a new paho client. One that reconnected by itself would send its unanswered
messages again for ever, so that one which the broker cannot take would block all later ones.
"""

import logging
import math
import os
import ssl
import threading
from collections import deque
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from streamer.errors import StreamerError
from streamer.formats.extras import require
from streamer.processor.observer import Observer
from streamer.products.event_records import EventRecord
from streamer.runtime.rotating_log import json_text
from streamer.runtime.system import poller
from streamer.telemetry.mqtt_login import Broker, Login
from streamer.wire.sockets import Waker

log = logging.getLogger("streamer.processor")
QUEUED_EVENTS = 10_000  # beyond, the oldest are dropped
IN_FLIGHT = 100
LINGER_S = 2.0  # at the end, for what still waits
_FIRST_RETRY_S = 0.1
_LAST_RETRY_S = 5.0
_KEEPALIVE_S = 20
# The first hang-up may be chance, or another event's fault. After it the event travels alone.
_MOST_HANGUPS = 3
_PACKET_OVERHEAD_BYTES = 10  # at most, beside a message's topic and payload
_UNSUPPORTED_VERSION = 132  # the reason code
_LONGEST_LEVEL = 200  # characters of a name in a topic


def topic_level(name: str) -> str:
    """A name as one level of a topic: what MQTT would take for syntax is percent-encoded."""
    return "".join(
        "".join(f"%{byte:02X}" for byte in letter.encode(errors="replace"))
        if letter in "/+#%" or not letter.isprintable()
        else letter
        for letter in name[:_LONGEST_LEVEL]
    )


@dataclass(slots=True)
class _Pending:
    record: EventRecord
    hangups: int = 0  # connections that ended while it was unanswered


class _Connection:
    """One paho client, with what its broker has said. All of it happens on the caller's thread."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self.accepted = False
        self.refusal: Any = None  # paho's ReasonCode
        self.answers: deque[tuple[int, Any]] = deque()  # a message's number and ReasonCode
        # The broker's limits, which only MQTT 5 tells.
        self.qos = 1
        self.window = IN_FLIGHT
        self.largest_packet = math.inf
        client.on_connect = self._on_connect
        client.on_publish = self._on_publish

    def exchange(self, waker: Waker) -> bool:
        """Wait for the broker or the waker, then read and write; False once the link has ended."""
        sock = self.client.socket()
        if sock is None:
            return False
        if not (self.answers or (isinstance(sock, ssl.SSLSocket) and sock.pending())):
            writers = [sock.fileno()] if self.client.want_write() else []
            waiting = poller([waker.fileno(), sock.fileno()], writers)
            waiting.poll(1000)  # paho needs a turn now and then, for its keepalive
            waker.clear()
        try:
            failed = self.client.loop_read() or self.client.loop_write() or self.client.loop_misc()
        except Exception:  # paho raises errors of many types for a packet that it cannot parse
            return False
        return not failed

    def close(self) -> None:
        if sock := self.client.socket():
            sock.close()

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, reason: Any, limits: Any) -> None:
        if reason.is_failure:
            self.refusal = reason
            return
        self.accepted = True
        self.qos = min(1, getattr(limits, "MaximumQoS", 1))
        self.window = min(IN_FLIGHT, getattr(limits, "ReceiveMaximum", IN_FLIGHT))
        self.largest_packet = getattr(limits, "MaximumPacketSize", math.inf)

    def _on_publish(self, _client: Any, _data: Any, number: int, reason: Any, _more: Any) -> None:
        self.answers.append((number, reason))


class MqttEvents(Observer):
    """Publishes each event to PREFIX/KIND/NAME. It reaches the broker, or counts as dropped."""

    def __init__(self, url: str, login: Login) -> None:
        self.dropped = 0
        self._broker = Broker.at(url)
        self._where = f"the MQTT broker at {self._broker.host}:{self._broker.port}"
        self._paho = require("paho.mqtt.client", "--mqtt")
        self._password = login.password_for(self._broker)
        self._tls = login.tls_for(self._broker)
        self._status = login.status
        # The same for each connection, so that the broker ends the last one before it takes the
        # next. Every broker must take 23 letters and digits.
        self._client_id = login.client_id or f"hsistreamer{os.urandom(6).hex()}"
        self._changed = threading.Condition()  # guards dropped and these two
        self._waiting: deque[_Pending] = deque()
        self._in_flight: dict[int, _Pending] = {}  # by message number, oldest first
        self._closing = threading.Event()
        self._waker = Waker()
        self._told: set[str] = set()  # troubles since the broker last let us in
        self._retry_s = _FIRST_RETRY_S
        self._causes_of_drops: set[str] = set()
        self._thread = threading.Thread(target=self._keep_connected, name="mqtt", daemon=True)
        self._thread.start()

    def events(self, records: Sequence[EventRecord]) -> None:
        with self._changed:
            self._waiting.extend(map(_Pending, records))
            while len(self._waiting) > QUEUED_EVENTS:
                self._waiting.popleft()
                self._drop("does not keep up")
        self._waker.wake()

    def close(self) -> None:
        """Raises StreamerError if any event has not reached the broker."""
        with self._changed:
            self._changed.wait_for(lambda: not (self._waiting or self._in_flight), LINGER_S)
            self.dropped += len(self._waiting) + len(self._in_flight)
            self._waiting.clear()
            self._in_flight.clear()
            self._closing.set()
        self._waker.wake()
        self._thread.join(LINGER_S)  # it may be stuck in making a connection
        if self.dropped:
            raise StreamerError(
                f"{self.dropped} events were dropped, as {self._where} did not take them."
            )

    def _keep_connected(self) -> None:
        with closing(self._waker):
            while not self._closing.is_set():
                try:
                    trouble = self._serve_by_newest_protocol()
                except OSError as error:
                    trouble = f"cannot be reached: {error}"
                if not self._closing.is_set():
                    self._warn(f"{trouble}; events wait for it")
                self._closing.wait(self._retry_s)
                self._retry_s = min(2 * self._retry_s, _LAST_RETRY_S)

    def _serve_by_newest_protocol(self) -> str:
        """Gives what ended the connection. An old broker refuses MQTT 5, or hangs up on it."""
        for protocol in self._paho.MQTTv5, self._paho.MQTTv311:
            with closing(_Connection(self._client_for(protocol))) as connection:
                connection.client.connect(self._broker.host, self._broker.port, _KEEPALIVE_S)
                while not (connection.accepted or self._closing.is_set()):
                    if not connection.exchange(self._waker):
                        break
                if connection.accepted:
                    self._serve(connection)
            if connection.accepted or self._closing.is_set():
                return "is gone"
            if connection.refusal is not None and connection.refusal.value != _UNSUPPORTED_VERSION:
                return f"refuses us: {str(connection.refusal).lower()}"
        if self._tls:
            return "hangs up before it answers: it may want a certificate (--mqtt-cert)"
        return "hangs up before it answers: it may want TLS (mqtts://)"

    def _client_for(self, protocol: int) -> Any:
        client = self._paho.Client(
            self._paho.CallbackAPIVersion.VERSION2,
            self._client_id,
            protocol=protocol,
            reconnect_on_failure=False,
        )
        client.max_inflight_messages_set(IN_FLIGHT)
        if self._broker.user:
            client.username_pw_set(self._broker.user, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        if self._status:
            client.will_set(self._status, "offline", retain=True)
        return client

    def _serve(self, connection: _Connection) -> None:
        log.info("events go to %s", self._where)
        self._told.clear()
        if connection.client.protocol != self._paho.MQTTv5:
            self._warn("knows only MQTT 3.1.1, so it cannot tell us of events that it refuses")
        if not connection.qos:
            self._warn("allows only quality of service 0, so it confirms no event")
        self._tell_status(connection, "online")
        try:
            while not self._closing.is_set():
                self._publish_waiting(connection)
                alive = connection.exchange(self._waker)
                self._note_answers(connection)
                if not alive:
                    return
            self._tell_status(connection, "offline")  # the will is not sent after a goodbye
            connection.client.disconnect()
        finally:
            self._take_back_unanswered()

    def _tell_status(self, connection: _Connection, status: str) -> None:
        if self._status:
            connection.client.publish(self._status, status, retain=True)

    def _publish_waiting(self, connection: _Connection) -> None:
        while True:
            # One event a turn, so that the live thread is never kept from the lock for long.
            with self._changed:
                if not self._may_publish(connection):
                    return
                pending = self._waiting.popleft()
                levels = [topic_level(pending.record[key]) for key in ("kind", "name")]
                topic = "/".join([self._broker.prefix, *levels])
                payload = json_text(pending.record)
                size = len(topic.encode()) + len(payload) + _PACKET_OVERHEAD_BYTES
                if size > connection.largest_packet:
                    self._drop(f"takes messages of at most {connection.largest_packet} bytes")
                    continue
                message = connection.client.publish(topic, payload, connection.qos)
                self._in_flight[message.mid] = pending

    def _may_publish(self, connection: _Connection) -> bool:
        if not self._waiting or connection.client.socket() is None:
            return False
        oldest = next(iter(self._in_flight.values()), None)
        return oldest is None or (not oldest.hangups and len(self._in_flight) < connection.window)

    def _note_answers(self, connection: _Connection) -> None:
        with self._changed:
            while connection.answers:
                number, reason = connection.answers.popleft()
                if self._in_flight.pop(number, None) is None:
                    continue  # the status, or an event that close() has counted
                if reason.is_failure:
                    self._drop(f"refuses an event: {str(reason).lower()}")
                self._retry_s = _FIRST_RETRY_S  # this connection has been of use
            self._changed.notify_all()

    def _take_back_unanswered(self) -> None:
        with self._changed:
            while self._in_flight:
                _, pending = self._in_flight.popitem()  # the newest
                pending.hangups += 1
                if pending.hangups < _MOST_HANGUPS:
                    self._waiting.appendleft(pending)
                else:
                    self._drop("hangs up on an event, which may be too large for it")

    def _drop(self, cause: str) -> None:
        self.dropped += 1
        self._changed.notify_all()
        if cause not in self._causes_of_drops:
            self._causes_of_drops.add(cause)
            log.warning("%s %s, so events are dropped", self._where, cause)

    def _warn(self, trouble: str) -> None:
        if trouble not in self._told:
            self._told.add(trouble)
            log.warning("%s %s", self._where, trouble)
