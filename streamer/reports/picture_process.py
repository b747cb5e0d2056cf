"""Drawing a product's pictures: for a daemon, in a process that cannot hold up a line."""

import gc
import logging
import os
import subprocess
import sys
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from deadlines import printable
from streamer.errors import StreamerError
from streamer.products.report_schema import SceneReport
from streamer.runtime.system import read_waiting, run_when_idle, start_module

log = logging.getLogger(__name__)
PATIENCE_S = 2.0  # on closing, with a process that a busy host may never let run
MAX_WAITING = 8
_REMEDY = "`streamer report` draws what is missing."


def lacks_pictures(folder: Path) -> bool:
    return not all((folder / name).exists() for name in ("quicklook.png", "report.html"))


def illustrate(folder: Path, unpaced: SceneReport | None = None) -> None:
    """Write quicklook.png and report.html into a product's folder, from what it holds alone.

    The product is whole without them, so a failure is only a warning. A caller that has just
    written an unpaced report passes it, which spares the import of pydantic.
    """
    # A daemon has no use for Pillow, nor `streamer report` for NumPy while nothing is missing.
    from streamer.formats import write_atomically
    from streamer.reports.page import draw_page
    from streamer.reports.previews import load_previews
    from streamer.reports.quicklook import MAP_BOX, draw_product

    try:
        previews = load_previews(folder, *MAP_BOX)
        with ThreadPoolExecutor(1, "pictures") as helper:
            page = helper.submit(draw_page, folder, previews, unpaced)
            write_atomically(folder / "quicklook.png", draw_product(folder, previews))
        write_atomically(folder / "report.html", page.result().encode())
    except (StreamerError, OSError) as error:
        # Or else it was removed meanwhile, as by --keep. Path.is_dir may itself raise.
        if os.path.isdir(folder):  # noqa: PTH112
            _warn(folder, error)


class PictureProcess:
    """Starts its process when first needed, and again should it die. One thread may use it."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self.waiting: deque[Path] = deque()  # asked for, and not known to be drawn
        self._behind = False

    def draw(self, folder: Path) -> None:
        """Never waits: a folder for which the queue has no room gets no pictures."""
        try:
            process = self._running()
            assert process.stdin is not None and process.stdout is not None
            for _ in read_waiting(process.stdout, MAX_WAITING):
                self.waiting.popleft()
            self._behind &= bool(self.waiting)
            if len(self.waiting) < MAX_WAITING:
                process.stdin.write(os.fsencode(folder) + b"\0")  # the pipe has room for so few
                self.waiting.append(folder)
            elif not self._behind:
                self._behind = True
                _warn(folder, f"scenes end faster than they can be drawn. {_REMEDY}")
        except OSError as error:
            _warn(folder, error)

    def close(self, hurry: bool = False) -> None:
        """Have the queue drawn: here, if the process is slow to. In a hurry, only its newest."""
        from streamer.formats.folders import remove_unfinished_files

        if self._end_process():
            return
        bare = [folder for folder in self.waiting if folder.is_dir() and lacks_pictures(folder)]
        for folder in bare:
            remove_unfinished_files(folder)
        if hurry and len(bare) > 1:
            _warn(f"{len(bare) - 1} products", f"the processor is stopping. {_REMEDY}")
        for folder in bare[-1:] if hurry else bare:
            illustrate(folder)

    def _running(self) -> "subprocess.Popen[bytes]":
        if self._process is None or self._process.poll() is not None:
            self._end_process()
            self.waiting.clear()
            self._process = start_module(__name__, bufsize=0, stdout=subprocess.PIPE)
            run_when_idle(self._process.pid)  # now, so that its imports delay no line
        return self._process

    def _end_process(self) -> bool:
        """Whether it had finished its work."""
        process, self._process = self._process, None
        if process is None:
            return True
        with process:
            with suppress(OSError, subprocess.TimeoutExpired):
                process.communicate(timeout=PATIENCE_S)
            process.kill()
        return process.returncode == 0


def _warn(folder: Path | str, cause: object) -> None:
    log.warning("%s", printable(f"no pictures for {folder}: {cause}"))


def _serve() -> None:
    """Draw each folder named on standard input, which ends when the daemon does.

    A byte on standard output says that one is done.
    """
    unread = b""
    while more := os.read(sys.stdin.fileno(), 4096):
        *folders, unread = (unread + more).split(b"\0")
        for folder in folders:
            illustrate(Path(os.fsdecode(folder)))
            with suppress(OSError):  # the daemon was killed
                os.write(sys.stdout.fileno(), b".")


if __name__ == "__main__":
    gc.set_threshold(20_000)  # its imports make many objects and no garbage
    _serve()
    os._exit(0)  # the daemon waits for this, and nothing is left to tidy up
