"""A flight of unknown length, with a pose for each line: python flight_sender.py [ENDPOINT]"""

import sys
import time

import numpy as np

from streamer import Sender

SAMPLES, BANDS, PERIOD_S = 96, 32, 0.01
rng = np.random.default_rng(0)
ground, tarpaulin = rng.uniform(1000, 3000, (3, BANDS)), rng.uniform(1000, 3000, BANDS)


def read_camera(row: int) -> np.ndarray:
    """Put your camera here. This one sees mixed ground, with a tarpaulin at rows 150 to 153."""
    time.sleep(PERIOD_S)
    line = rng.dirichlet([1] * len(ground), SAMPLES) @ ground
    if 150 <= row <= 153:
        line[40:44] = tarpaulin
    return rng.normal(line, 10).astype(np.uint16)


def read_gps(row: int) -> dict[str, float]:
    """Put your receiver here, in degrees and metres. Give {} where it has no new fix."""
    position = {"latitude": round(48.1 + row * 1e-6, 7), "longitude": 11.5, "altitude": 620.0}
    return position | {"roll": 0.0, "pitch": 0.0, "yaw": 0.0}


with Sender(sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5577") as sender:
    sender.wait_for_processor()
    sender.start_scene(
        "survey", samples=SAMPLES, bands=BANDS, dtype="uint16", line_period_s=PERIOD_S
    )
    for row in range(200):  # until the landing
        sender.send_line(read_camera(row), meta=read_gps(row))
    sender.end_scene()
    if not sender.wait_acknowledged(timeout_s=60):
        sys.exit("The processor did not acknowledge the flight.")
