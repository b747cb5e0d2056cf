"""What a processor is told once, besides how to unmix."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Timing:
    max_late: float = 0.05  # the share of late lines that a scene may have
    max_lag_s: float = 1.0
    line_deadline_s: float | None = None
    stage_timeout_s: float = 5.0


@dataclass(frozen=True)
class Storage:
    """What is kept on disk, and what gives way when the disk cannot keep up."""

    out: Path
    memory_bytes: int  # for the lines of all unfinished scenes
    scene_lines: int | None = None
    products: bool = True
    record: Path | None = None
    save_live: bool = False
    keep_bytes: int | None = None  # of one stream's finished products
    live_first: bool = False
    max_loss_s: float | None = None  # of lines, in a power cut; None keeps no journal
    sensor: str = ""  # its endpoint, by which a processor knows its own journals
