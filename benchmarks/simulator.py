"""What `streamer simulate` and a Receiver cost for each line, over all their threads (Linux).

python -m benchmarks.simulator [LINES]
"""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from streamer.runtime.system import keep_freed_memory
from streamer.wire import Line, Receiver, Sender

CASES = {"at its own pace": [], "at 800 lines a second": ["--line-rate=800"]}


def usage(pid):
    """CPU microseconds and times on a CPU so far, of a process's living threads."""
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    cpu_ns, _, turns = np.sum([list(map(int, each.read_text().split())) for each in threads], 0)
    return np.array([cpu_ns / 1e3, turns])


def measure(options, lines):
    with Sender("tcp://127.0.0.1:*") as free:
        endpoint = free.endpoint
    command = [sys.executable, "-m", "streamer", "simulate", "wtc-sim", "--wait", "--quiet"]
    began, lateness = time.monotonic(), []
    with (
        Receiver(endpoint) as receiver,
        subprocess.Popen([*command, f"--bind={endpoint}", *options]) as sensor,
    ):
        try:
            while len(lateness) <= lines:
                events = receiver.poll(1)
                if not events and sensor.poll() is not None:
                    sys.exit("The simulator ended early.")
                arrived = [event for event in events if isinstance(event, Line)]
                if arrived and not lateness:
                    first_s, uncounted = arrived[0].sent - began, len(arrived)
                    before = np.r_[usage(sensor.pid), usage("self")]
                lateness += [1e3 * (line.sent - line.scheduled) for line in arrived]
            spent = np.r_[usage(sensor.pid), usage("self")] - before
        finally:
            sensor.kill()
    return first_s, spent / (len(lateness) - uncounted), np.percentile(lateness, [50, 99])


def main(lines=500):
    if not 100 <= lines <= 500:  # the generating thread must still live at the end
        sys.exit("LINES must be from 100 to 500.")
    keep_freed_memory()
    began = time.monotonic()
    subprocess.run([sys.executable, "-c", "import numpy"], check=True)
    numpy_s = time.monotonic() - began
    print("| `wtc-sim` | first line over `import numpy` | sensor | receiver | late, p50 and p99 |")
    print("|---|---|---|---|---|")
    for name, options in CASES.items():
        first_s, cost, late = measure(options, lines)
        sides = " | ".join(f"{us:.0f} us, {turns:.1f} wake-ups" for us, turns in cost.reshape(2, 2))
        print(f"| {name} | {first_s / numpy_s:.1f} | {sides} | {late[0]:.2f}, {late[1]:.2f} ms |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
