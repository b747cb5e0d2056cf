"""`streamer run` on a terminal: the dashboard while the daemons work, and then what they said."""

import json
import shutil
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from tempfile import TemporaryFile
from typing import IO, TYPE_CHECKING, Any

from streamer.runtime.child_process import Pair
from streamer.runtime.system import private_endpoint, run_in_background

if TYPE_CHECKING:
    from streamer.wire import Keys


@contextmanager
def _held_output() -> Iterator[dict[str, Any]]:
    """Streams for the daemons, shown on leaving. Files, unlike pipes, never make a writer wait."""
    with TemporaryFile("a+b") as out, TemporaryFile("a+b") as log:
        try:
            yield {"stdout": out, "stderr": log}
        finally:
            with suppress(OSError):  # the terminal may have hung up
                out.seek(0)
                shutil.copyfileobj(out, sys.stdout.buffer)
                sys.stdout.flush()
                _show_trouble(log)


def _show_trouble(log: IO[bytes]) -> None:
    """All but the processor's routine entries, which the dashboard has outdated."""
    log.seek(0)
    for raw in log:
        line = raw.decode(errors="replace").rstrip()
        with suppress(ValueError, TypeError, KeyError):  # not an entry of --log-json
            entry = json.loads(line)
            if entry["level"] == "info":
                continue
            line = f"{entry['level']}: {entry['message']}"
        print(line, file=sys.stderr)


def watch_pair(
    pair: Pair, for_simulator: Sequence[str], for_processor: Sequence[str], keys: "Keys | None"
) -> int:
    """Start the pair, and show it until it ends or is stopped. Gives its exit code."""
    endpoint = private_endpoint(pair.folder, "live")
    for_processor = [*for_processor, f"--publish-also={endpoint}", "--log-json"]
    # The pair is closed first, so that the daemons have said everything before it is shown.
    with _held_output() as streams, closing(pair), ThreadPoolExecutor(1, "watch") as supervisor:
        pair.start_processor(for_processor, **streams)
        pair.start_simulator(for_simulator, **streams)
        # On a thread, so that signals are passed on even if a stalled terminal holds up the screen.
        code = supervisor.submit(pair.wait)
        try:
            run_in_background()
            from streamer.telemetry.listener import Listener
            from streamer.telemetry.messages import FRAME, HISTORY

            with Listener(endpoint, [HISTORY, FRAME], keys) as listener:
                from streamer.dashboard.app import Dashboard  # slow: frames queue up meanwhile

                def over() -> bool:
                    return code.done() or pair.interrupted

                Dashboard(listener, until=over, own_processor=True).show()
        finally:
            if not code.done():
                if not pair.interrupted:
                    pair.interrupt()
                with suppress(OSError):
                    print("Writing the scene in hand; Ctrl-C gives it up.", file=sys.stderr)
        return code.result()
