"""How soon lines flow again after the cable between a sensor and a processor was out.

python -m benchmarks.cut_cable [SECONDS...]

The two are in network namespaces of their own, with a switch in a third. The cut is inside the
switch, so neither end sees its link go down.
"""

import ctypes
import json
import os
import subprocess
import sys
import threading
import time

import numpy as np

from streamer.wire import Line, Receiver, Sender

CUTS_S = (1, 3, 8, 15, 30, 60)
PERIOD_S = 0.01
PATIENCE_S = 120
ENDPOINT = "tcp://10.9.0.1:5577"
_NEW_NETWORK = 0x40000000  # CLONE_NEWNET
_libc = ctypes.CDLL(None, use_errno=True)


def ip(*commands):
    for command in commands:
        subprocess.run(["ip", *command.split()], check=True)


def enter_new_host(port, address, switch):
    """Move this thread, and what it starts later, to a new host that is plugged into the switch."""
    if _libc.unshare(_NEW_NETWORK):
        raise OSError(ctypes.get_errno(), "unshare")
    ip(
        f"link add name eth type veth peer name {port} netns {switch}",
        f"address add {address}/24 dev eth",
        "link set eth up",
    )


def sense(switch, plugged, done):
    enter_new_host("sensor", "10.9.0.1", switch)
    with Sender(ENDPOINT, insecure=True) as sender:
        plugged.wait()
        sender.start_scene("belt", samples=64, bands=16, dtype="uint16", origin=0)
        while not done.wait(PERIOD_S):
            sender.send_line(np.zeros((64, 16), np.uint16))
        sender.close(linger_s=0)


def receive(switch, plugged, done, arrivals):
    enter_new_host("processor", "10.9.0.2", switch)
    with Receiver(ENDPOINT) as receiver:
        plugged.wait()
        while not done.is_set():
            for event in receiver.poll(0.05):
                if isinstance(event, Line):
                    arrivals.setdefault(event.row, (event.scheduled, event.received))


def await_line_after(moment, arrivals):
    """When the first line arrived that was acquired after this moment."""
    while time.monotonic() < moment + PATIENCE_S:
        fresh = [received for acquired, received in list(arrivals.values()) if acquired > moment]
        if fresh:
            return min(fresh)
        time.sleep(0.05)
    raise TimeoutError("no line came")


def measure(cuts_s):
    plugged = threading.Barrier(3, timeout=PATIENCE_S)
    done = threading.Event()
    arrivals = {}
    shared = (os.getpid(), plugged, done)
    threading.Thread(target=sense, args=shared, daemon=True).start()
    threading.Thread(target=receive, args=(*shared, arrivals), daemon=True).start()
    plugged.wait()
    ip("link add name switch type bridge", "link set switch up")
    ip("link set sensor master switch up", "link set processor master switch up")
    await_line_after(time.monotonic(), arrivals)
    for cut_s in cuts_s:
        ip("link set sensor nomaster")
        time.sleep(cut_s)
        ip("link set sensor master switch")
        mended = time.monotonic()
        resumed_s = await_line_after(mended, arrivals) - mended
        rows = list(arrivals)
        lost = max(rows) + 1 - len(rows)
        print(json.dumps({"cut_s": cut_s, "resumed_s": round(resumed_s, 2), "lost": lost}))
    done.set()


def main(arguments):
    if arguments[:1] == ["--inside"]:
        measure([float(text) for text in arguments[1:]] or CUTS_S)
        sys.stdout.flush()
        os._exit(0)  # the daemons' goodbyes are of no interest
    inside = [sys.executable, "-m", "benchmarks.cut_cable", "--inside", *arguments]
    sys.exit(subprocess.run(["unshare", "-rn", *inside]).returncode)


if __name__ == "__main__":
    main(sys.argv[1:])
