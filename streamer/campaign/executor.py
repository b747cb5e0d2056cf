"""Who does a campaign's work: this process, unless a subclass has others do it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from gpu_stages.core.block import Block
from gpu_stages.core.blocked_scene import BlockedScene
from gpu_stages.final.run import local_scene
from streamer.campaign.plan import Plan
from streamer.job.pipeline import Pipeline

T = TypeVar("T")


class LocalExecutor:
    remote = False

    def __init__(self, pipeline: Pipeline, plan: Plan) -> None:
        self.pipeline, self.plan = pipeline, plan

    def each(
        self, task: Callable[..., T], jobs: Sequence[tuple[Any, ...]]
    ) -> Iterator[T | Exception]:
        """The results, in order, of task(pipeline, plan, *job); an error for one that was lost."""
        return (task(self.pipeline, self.plan, *job) for job in jobs)

    def scene_of(self, blocks: Sequence[Block]) -> AbstractContextManager[BlockedScene]:
        return local_scene(blocks, self.pipeline.backends.for_blocks(blocks))
