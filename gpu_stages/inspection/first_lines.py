"""What the first lines with data say about the rest of a scene."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpu_stages.arrays import Doubles, Flags, Indices, Raw
from gpu_stages.choose_backend import cpu_backend
from gpu_stages.core.backend import Backend
from gpu_stages.core.block import Block
from gpu_stages.core.cleaning import FEWEST_BANDS, CleaningRule
from gpu_stages.core.data_quality import settle_cleaning
from gpu_stages.core.line_store import MemoryStore

_MOST_FLAT = 0.05  # of the columns; more are a surface or a border


def guess_cleaning(
    backend: Backend, declared: CleaningRule, lines: Sequence[Raw]
) -> tuple[CleaningRule, Indices, Doubles]:
    """A rule shifted to the mean of these lines, and their valid pixels' numbers and values.

    The final pass checks the guess against the whole scene.
    """
    cleaning = guess_rule(backend, declared, lines)
    numbers, pixels = _block_of(lines, cleaning).valid_pixels()
    if len(pixels):
        cleaning = cleaning.shifted_to(pixels.mean(axis=0))
    return cleaning, numbers, pixels


def guess_rule(backend: Backend, declared: CleaningRule, lines: Sequence[Raw]) -> CleaningRule:
    """The declared rule, less the values, bands and columns that these lines show to be faulty."""
    cleaning = _settled(backend, _block_of(lines, declared))
    most_bands_fail = 2 * cleaning.band_count < declared.band_count
    if most_bands_fail and not _stays_faulty(declared, cleaning, lines):
        cleaning = declared.with_negative_fill()  # an even surface, not a broken instrument
    return replace(cleaning, columns=cleaning.columns & ~_flat_columns(cleaning, lines))


def has_data(declared: CleaningRule, line: Raw) -> bool:
    values = np.where(declared.sound(line), line, 0)
    lit = values[values.any(axis=1)]
    # Negative pixels that are all the same are fill.
    return bool(np.any(lit > 0) or np.any(lit != lit[:1]))


def without_stuck_columns(guess: CleaningRule, lines: Sequence[Raw]) -> CleaningRule | None:
    """The guess less the columns that these lines, enough to tell, show as dead; None if none."""
    # On the CPU, as a GPU would have to allocate in mid-stream.
    columns = _settled(cpu_backend(), _block_of(lines, guess)).columns
    return None if np.array_equal(columns, guess.columns) else replace(guess, columns=columns)


def _block_of(lines: Sequence[Raw], cleaning: CleaningRule) -> Block:
    store = MemoryStore()
    for row, line in enumerate(lines):
        store.put(row, line)
    return Block(store, 0, len(lines), 0, cleaning)


def _settled(backend: Backend, block: Block) -> CleaningRule:
    return settle_cleaning(
        block.cleaning, lambda seen: backend.survey(replace(block, cleaning=seen))
    )[0]


def _stays_faulty(declared: CleaningRule, cleaning: CleaningRule, lines: Sequence[Raw]) -> bool:
    """Whether dropping the bands lets through pixels that would otherwise be lost."""
    return any(np.any(cleaning.valid(line) & ~declared.valid(line)) for line in lines)


def _flat_columns(cleaning: CleaningRule, lines: Sequence[Raw]) -> Flags:
    """(samples,) the few that read one level in every band, which shows in a single line."""
    flat = np.zeros(cleaning.shape[0], bool)
    if lines and cleaning.band_count >= FEWEST_BANDS:
        used = np.flatnonzero(cleaning.bands)
        level = lines[0][:, used[0]]
        for column in np.flatnonzero((level > 0) & (level == lines[0][:, used[-1]])):
            same = all(np.all(line[column, used] == level[column]) for line in lines)
            flat[column] = same and cleaning.sound(level[column])
    return flat if flat.mean() <= _MOST_FLAT else np.zeros_like(flat)
