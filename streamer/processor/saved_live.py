"""--save-live: each row that went out live, into the images of its cut."""

from collections.abc import Sequence
from pathlib import Path

from gpu_stages.live.result import LiveResult
from gpu_stages.stages.protocol import Output, OutputRow
from streamer.products.live_images import LiveImages


class LiveSaver:
    """A stage's delayed rows come with the next cut's first lines, so two cuts are kept at hand."""

    def __init__(self, out: Path) -> None:
        self._out = out
        self._cuts: list[tuple[int, LiveImages]] = []  # with their first rows, the newest last
        self._delay = 0

    def begin(self, first_row: int, outputs: Sequence[Output], delay_lines: int) -> LiveImages:
        images = LiveImages(self._out, outputs)
        if not delay_lines:
            images.complete.set()
        for _, older in self._cuts[:-1]:
            older.complete.set()
        self._cuts = [*self._cuts[-1:], (first_row, images)]
        self._delay = delay_lines
        return images

    def add(self, result: LiveResult) -> None:
        arrays = {"abundances": result.abundances, "rmse": result.rmse, **result.outputs}
        self.add_rows(result.overtaken)
        for name, values in arrays.items():
            self.add_rows([OutputRow(name, result.output_rows.get(name, result.row), values)])
        newest_cut = self._cuts[-1][0]
        if len(self._cuts) > 1 and result.row >= newest_cut + self._delay - 1:
            self._cuts[0][1].complete.set()

    def add_rows(self, rows: Sequence[OutputRow]) -> None:
        for name, row, values in rows:
            for first_row, images in reversed(self._cuts):
                if row >= first_row:
                    images.add(row - first_row, {name: values})
                    break

    def close(self) -> None:
        for _, images in self._cuts:
            images.complete.set()
