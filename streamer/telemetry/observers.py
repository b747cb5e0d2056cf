"""A processor's observers, as its options ask for them."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import zmq

from streamer.endpoints import DEFAULT_LIVE_ENDPOINT
from streamer.errors import InputError
from streamer.job.flags import OFF
from streamer.job.pipeline import Pipeline
from streamer.processor.observer import Observer
from streamer.runtime.nonblocking_output import spooled_output
from streamer.telemetry.console import JsonLines, PlainLines
from streamer.telemetry.publisher import Publisher
from streamer.wire import Keys, sockets

log = logging.getLogger(__name__)
_ANY_PORT = "tcp://127.0.0.1:*"
_SUBSCRIPTION_BYTES = 4096  # all that a listener has to say
_LINGER_S = 0.2


@contextmanager
def observing(
    pipeline: Pipeline,
    *,
    keys: Keys | None = None,
    insecure: bool = False,
    publish: str | None = None,
    publish_also: str | None = None,
    metrics: str | None = None,
    mqtt: str | None = None,
    json_lines: bool = False,
    **mqtt_options: Any,
) -> Iterator[list[Observer]]:
    """Enter and leave on the live thread. Leaving raises if the broker has missed events."""
    login = {name.removeprefix("mqtt_"): x for name, x in mqtt_options.items() if x is not None}
    observers: list[Observer] = []
    with ExitStack() as stack:
        stack.enter_context(spooled_output())
        if (socket := _live_socket(publish, publish_also, keys, insecure)) is not None:
            stack.callback(sockets.close, socket, _LINGER_S)
            observers.append(publisher := Publisher(socket, pipeline))
            stack.callback(publisher.say_goodbye)
        broker = None
        if mqtt is not None:
            from streamer.telemetry.mqtt import MqttEvents
            from streamer.telemetry.mqtt_login import Login

            observers.append(broker := MqttEvents(mqtt, Login(**login)))
            stack.callback(broker.close)
        elif login:
            raise InputError(f"--mqtt-{min(login).replace('_', '-')} needs --mqtt.")
        if metrics is not None:
            from streamer.telemetry.prometheus import Metrics, serving

            observers.append(counters := Metrics())
            if broker is not None:
                counters.watch_dropped_events(lambda: broker.dropped)
            log.info("metrics are at %s", stack.enter_context(serving(counters, metrics)))
        if json_lines:
            observers.append(JsonLines())
        else:
            observers.append(plain := PlainLines())
            stack.callback(plain.conclude)
        yield observers


def _live_socket(
    public: str | None, private: str | None, keys: Keys | None, insecure: bool
) -> zmq.Socket | None:
    def bind(endpoint: str) -> zmq.Socket:
        return sockets.bind(zmq.XPUB, endpoint, keys, insecure, max_frame_bytes=_SUBSCRIPTION_BYTES)

    if public == OFF:
        return None if private is None else bind(private)
    try:
        socket = bind(DEFAULT_LIVE_ENDPOINT if public is None else public)
    except InputError:
        if public is not None:
            raise
        socket = bind(_ANY_PORT)  # another processor on this machine has the usual one
    endpoint = socket.get_string(zmq.LAST_ENDPOINT)
    log.info("live results are at %s", endpoint)
    if private is not None:
        socket.bind(private)
    return socket
