"""Both halves of the protocol, joined by queues that a test can stall and break."""

from collections import deque

import numpy as np

from streamer.scene_info import SceneInfo
from streamer.wire import messages
from streamer.wire.backlog import LINE_OVERHEAD_BYTES, HeldLine
from streamer.wire.receiver_protocol import ProcessorSide
from streamer.wire.sender_protocol import SendResult, SensorSide

SHAPE = (2, 3)
LINE_BYTES = 4 * 6 + LINE_OVERHEAD_BYTES


def pixels_of(value):
    return np.arange(value, value + 6, dtype="<i4").reshape(SHAPE)


def of_type(events, kind):
    return [event for event in events if isinstance(event, kind)]


class Processor:
    def __init__(self, rig):
        self.inbox, self.outbox, self.events = deque(), deque(), []
        self.side = ProcessorSide(self._transmit, lambda: rig.now, "here")
        self.route = None  # None while the link is down
        self._rig = rig

    def _transmit(self, header, payload):
        if len(self.outbox) < 8:
            self.outbox.append([header] if payload is None else [header, payload])

    def read(self, count=10**6):
        for _ in range(min(count, len(self.inbox))):
            self.side.receive(self.inbox.popleft(), self._rig.now)
        self.side.tick()
        self.events += self.side.events
        self.side.events.clear()


class Rig:
    def __init__(self, buffer_lines=1000, sensor_clock_ahead_s=0.0):
        self.now = 100.0
        self.processors = []
        self._routes = 0
        self._buffer_lines = buffer_lines
        self._ahead_s = sensor_clock_ahead_s
        self.restart_sensor()

    def restart_sensor(self):
        self.sensor = SensorSide(
            self._transmit,
            self._buffer_lines * LINE_BYTES,
            lambda: self.now + self._ahead_s,
            "there" if self._ahead_s else "here",
        )
        self.scene = None
        for processor in self.processors:
            self.connect(processor)

    def add_processor(self):
        self.processors.append(Processor(self))
        self.connect(self.processors[-1])
        return self.processors[-1]

    def kill(self, processor):
        self.processors.remove(processor)

    def connect(self, processor):
        self._routes += 1
        processor.route = str(self._routes).encode()

    def cut(self, processor, surviving=0):
        """Drop the link, and with it all but the oldest messages on their way."""
        processor.route = None
        while len(processor.inbox) > surviving:
            processor.inbox.pop()
        while len(processor.outbox) > surviving:
            processor.outbox.popleft()

    def _transmit(self, route, header, payload):
        for processor in self.processors:
            if processor.route == route:
                if len(processor.inbox) >= 8:
                    return SendResult.FULL
                processor.inbox.append([header] if payload is None else [header, payload])
                return SendResult.QUEUED
        return SendResult.GONE

    def start(self, lines=None):
        info = SceneInfo("scene", lines, *SHAPE, "int32")
        self.scene = self.sensor.start_scene(messages.describe_scene(info, 0.01, None))
        return self.scene.scene_id

    def send(self, *rows, base=0):
        for row in rows:
            line = HeldLine(row, self.now + self._ahead_s, pixels_of(base + row).tobytes())
            self.sensor.send_line(self.scene, line)

    def end(self, lines):
        self.sensor.end_scene(self.scene, lines, True)
        self.scene = None

    def serve(self):
        for processor in self.processors:
            while processor.route and processor.outbox:
                self.sensor.receive(processor.route, processor.outbox.popleft())
        self.sensor.tick()
        self.sensor.pump()

    def run(self, seconds=1.0):
        for _ in range(round(seconds * 20)):
            self.now += 0.05
            self.serve()
            for processor in self.processors:
                processor.read()
