"""Which calls of users' stages are under way, for whoever has a clock and can break one off."""

from dataclasses import dataclass


class Hung(SystemExit):
    """Raised into a stage. It is no Exception, which a loop of retries would swallow."""


@dataclass(eq=False, slots=True)
class Call:
    stage: str
    is_routine: bool  # the stage has had a line before


running: dict[int, Call] = {}  # by thread
hung: dict[str, str] = {}  # by name, why a stage is not tried again
