"""Looking at a stream's lines now and then, for bands and columns that have died or come back."""

from gpu_stages.arrays import Raw
from gpu_stages.choose_backend import cpu_backend
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.data_quality import LINES_TO_CALL_A_COLUMN_DEAD
from gpu_stages.inspection.first_lines import guess_rule, without_stuck_columns

# A few more than are needed, as a column may lack data in some.
LINES_A_LOOK = LINES_TO_CALL_A_COLUMN_DEAD + 3
MOST_LINES_A_LOOK = 32  # of a larger batch, only the last are looked at
LONGEST_PAUSE = 1024  # lines between two looks, which then cost under 1% of their time


class CleaningWatch:
    """The first look is at the first lines. Later ones come sooner while something is left out."""

    def __init__(self, declared: CleaningRule) -> None:
        self.lines: list[Raw] = []  # for the next look
        self._declared = declared
        self._pause = 0  # lines until the next look begins
        self._seen = 0

    def note(self, line: Raw) -> None:
        self._seen += 1
        if self._pause:
            self._pause -= 1
        else:
            self.lines.append(line)

    def look(self, cleaning: CleaningRule) -> CleaningRule | None:
        """The declared rule if it is time to guess anew, one with fewer columns, or else None."""
        lines = self.lines[-MOST_LINES_A_LOOK:]
        is_first = self._seen == len(self.lines)
        self.lines = []
        self._pause = LONGEST_PAUSE
        if keeps_more(self._declared, cleaning):
            self._pause = min(self._seen - LINES_A_LOOK, LONGEST_PAUSE)
            # On the CPU, as a GPU would have to allocate in mid-stream.
            if not is_first and keeps_more(
                guess_rule(cpu_backend(), self._declared, lines), cleaning
            ):
                return self._declared
        return without_stuck_columns(cleaning, lines)


def keeps_more(rule: CleaningRule, other: CleaningRule) -> bool:
    """Whether the rule uses a band or a column that the other leaves out."""
    return bool((rule.bands & ~other.bands).any() or (rule.columns & ~other.columns).any())
