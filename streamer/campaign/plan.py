"""What was asked for, in a form that can be sent to a worker, and who does the work."""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from gpu_stages.core.block import Block
from gpu_stages.core.blocked_scene import BlockedScene
from gpu_stages.errors import UnmixingError
from gpu_stages.final.run import local_scene
from streamer.campaign.inputs import Input
from streamer.errors import InputError, StreamerError
from streamer.formats import Cube
from streamer.job.binning import binned_cube
from streamer.job.pipeline import Pipeline
from streamer.job.sources import is_preset, open_source
from streamer.products.report_schema import SceneReport

# What one file can cause, and the campaign outlives.
FAILURES = StreamerError, UnmixingError, OSError, MemoryError
T = TypeVar("T")


class Plan(NamedTuple):
    options: dict[str, Any]  # the keywords of Pipeline
    reading: dict[str, Any]  # those of open_source
    out: Path
    base: Path = Path()  # where relative paths begin, for workers that were started elsewhere
    # A hidden folder in out while the run lasts. It tells runs apart, as a worker outlives them.
    token: str = ""
    stage_code: str = ""  # the digest of the users' stages, as the command has loaded them

    @property
    def named_files(self) -> dict[str, Path]:
        """The files that options name, by option."""
        return {name: x for name, x in (self.options | self.reading).items() if isinstance(x, Path)}

    def anchored(self, token: str, stage_code: str) -> "Plan":
        """For workers, whose working folders are not ours."""
        assignments = [_with_absolute_path(x) for x in self.options.get("stage_options") or ()]
        options = self.options | {"stage_options": assignments}
        return self._replace(options=options, base=Path.cwd(), token=token, stage_code=stage_code)

    def located(self, keywords: dict[str, Any]) -> dict[str, Any]:
        return {name: self._from_base(value) for name, value in keywords.items()}

    def _from_base(self, value: Any) -> Any:
        if isinstance(value, tuple):  # of a repeatable option
            return tuple(map(self._from_base, value))
        return self.base / value if isinstance(value, Path) else value

    def path_of(self, source: Input) -> str:
        """Or a preset's name."""
        if self.base.is_absolute() and not is_preset(source.scene):
            return str(self.base / source.scene)
        return source.scene

    def open(self, source: Input) -> Cube:
        cube = open_source(self.path_of(source), **self.located(self.reading)).cube
        cube.info = replace(cube.info, name=source.name or cube.info.name)
        return binned_cube(cube, self.options.get("bin_bands"), self.options.get("saturation"))


def _with_absolute_path(assignment: str) -> str:
    """STAGE.KEY=VALUE, where the value, bare or in JSON's quotes, may name a file."""
    place, _, text = assignment.partition("=")
    value = text
    with suppress(ValueError):
        value = json.loads(text)
    if not isinstance(value, str):
        return assignment
    # A bare word that is also the name of a folder is more likely just a word.
    if os.path.isfile(value) or (os.sep in value.strip(os.sep) and os.path.isdir(value)):  # noqa: PTH112, PTH113
        return f"{place}={Path(value).absolute()}"
    return assignment


class FileOutcome(NamedTuple):
    """What became of a scene: a product, or an error."""

    scene: str
    folder: Path | None = None
    summary: str = ""
    error: StreamerError | None = None
    report: SceneReport | None = None

    @classmethod
    def of(cls, scene: str, result: "FileOutcome | Exception") -> "FileOutcome":
        return cls.failed(scene, result) if isinstance(result, Exception) else result

    @classmethod
    def failed(cls, scene: str, error: BaseException) -> "FileOutcome":
        if isinstance(error, UnmixingError):
            error = InputError(f"{scene}: {error}")
        elif not isinstance(error, StreamerError):
            error = StreamerError(f"{scene}: {str(error) or 'out of memory'}")
        return cls(scene, error=error)


class UnreadableError(InputError):
    """One of a joint scene's files failed in the middle of a pass."""

    def __init__(self, scene: str, cause: str) -> None:
        super().__init__(scene, cause)

    def __str__(self) -> str:
        return str(self.args[1])


@contextmanager
def blaming(source: Input) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise UnreadableError(source.scene, str(error)) from None


class LocalExecutor:
    """Does the work in this process. A subclass has others do it."""

    remote = False

    def __init__(self, pipeline: Pipeline, plan: Plan) -> None:
        self.pipeline = pipeline
        self.plan = plan

    def each(
        self, task: Callable[..., T], jobs: Sequence[tuple[Any, ...]]
    ) -> Iterator[T | Exception]:
        """The results, in order, of task(pipeline, plan, *job); an error for one that was lost."""
        return (task(self.pipeline, self.plan, *job) for job in jobs)

    def scene_of(self, blocks: Sequence[Block]) -> AbstractContextManager[BlockedScene]:
        return local_scene(blocks, self.pipeline.backends.for_blocks(blocks))
