"""An MQTT broker on loopback, with a client that hears all that it gets."""

import getpass
import json
import os
import queue
import shutil
import socket

import pytest

from tests.system.processes import PATIENCE_S, Daemon


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as held:
        return held.getsockname()[1]


class Mosquitto:
    def __init__(self, folder, port=None, more=""):
        self._program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
        if not self._program:
            pytest.skip("needs the MQTT broker mosquitto")
        self._paho = pytest.importorskip("paho.mqtt.client")
        self.port, self._config = port or free_port(), folder / "mosquitto.conf"
        self._heard = queue.SimpleQueue()
        self._config.write_text(
            f"per_listener_settings true\nuser {getpass.getuser()}\nlog_type all\n"
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\n{more}"
        )

    def __enter__(self):
        self._broker = Daemon("-c", self._config, command=[self._program])
        self._client = self._paho.Client(self._paho.CallbackAPIVersion.VERSION2)
        self._broker.wait_for(" running")
        self._client.on_message = lambda _, __, message: self._heard.put(message)
        self._client.connect("127.0.0.1", self.port)
        self._client.subscribe("#", qos=1)
        self._client.loop_start()
        self._broker.wait_for("Sending SUBACK")
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._broker.close()

    def take(self):
        topic, text = self.take_text()
        return topic, json.loads(text)

    def take_text(self):
        message = self._heard.get(timeout=PATIENCE_S)
        return message.topic, message.payload.decode()

    @property
    def log(self):
        return self._broker.output
