"""Pixels that are unlike the background. docs/algorithms.md gives the method.

The plain method is RX (Reed and Yu 1990): (x - mean)' inverse(covariance) (x - mean).
"""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Affine, Flags, Floats, Indices, Raw
from gpu_stages.core.blas import one_blas_thread
from gpu_stages.jit.host import detection
from gpu_stages.jit.loader import for_fixed_types
from gpu_stages.stage_options import ALARM_SCORE, ANOMALY_RATE, AnomalyOptions
from gpu_stages.stages.background import (
    RunningMoments,
    RunningThreshold,
    leading_whitening,
    whitening,
)
from gpu_stages.stages.protocol import Estimates, Lines, Output, SceneFacts, Stage

COMPONENTS = 16
RADII = 2, 6  # of the circles of neighbours, in pixels
DISTANCE_SHARE = 0.1  # keeps a score for what differs only beyond the three leading components
MARGIN, FAR = 6, 1e15  # as in the kernels
MEMORY_PIXELS = 2**15
REFIT_LINES = 256
MOST_LINES_A_SAMPLE = 64
EXTENT_SHARE = 0.5  # of the alarm score: down to this, pixels are part of the same object

# Large anomalies. Distances are in units of the background's usual one.
LEARNING_LINES = 16  # all of which are background
STRANGE = 2.0  # the least distance of a region's pixels
LEAST_WIDTH = 11  # or a sixteenth of the swath
STRIKING, STRIKING_WIDTH = 12.0, 7  # from this distance on, a narrower region will do
ONSET_LINES = 4  # so many lines earlier, a region was not yet there
ONSET_COSINE = 0.97  # between its first pixels and their mean
LEAST_COSINE = 0.85  # between that mean and the pixels that join it later
EDGE_SPREAD = 0.2  # at the swath's edge, of its first pixels, as a share of their distance
TRUSTED_LINES = 50  # a background of fewer lines has seen less, so scores are scaled down
BRIEF_LINES = 6  # and scaled down again while the region may be a road that crosses the swath
GREATEST_SHARE = 0.7  # of the swath; more is new ground
LEAST_SCORE = 5.0  # which a region must reach within TRIAL_LINES
TRIAL_LINES = 10
CERTAIN_SCORE = 10.0  # from which it is a detection
MAX_REGIONS = 16

_measure, _score_line = for_fixed_types(detection.lengths), for_fixed_types(detection.score_line)
_without_spikes = for_fixed_types(detection.without_spikes)


class _Large(NamedTuple):
    """A line's scores (samples,) as large anomalies, with NaN outside the regions."""

    scores: Floats
    shown: Floats  # in the image, where they must compare with those of small ones


class Anomaly(Stage):
    Options = AnomalyOptions
    ordered = True

    def start(self, scene: SceneFacts) -> Sequence[Output]:
        self._bands = scene.good_bands
        self._plain = self.exact_moments = self.options.anomaly_method == "rx"
        self._threshold = RunningThreshold(self.options.anomaly_rate or ANOMALY_RATE)
        self._alarm = self.options.alarm_score  # None: the marked pixels make the events
        if not (self._alarm or self._plain or self.options.anomaly_rate):
            self._alarm = ALARM_SCORE
        self.needs = ("moments",) if self._plain or scene.final else ()
        if not self._plain:
            self._contrast = _Contrast(scene.samples, RADII[1] if scene.final else 2)
            self._large = _LargeAnomalies(scene.samples)
            self.delay_lines = self._contrast.delay_lines
            self._delayed: deque[_Large | None] = deque([None] * self.delay_lines)
        outputs = [Output("anomaly"), Output("anomaly_detected", "uint8", flags="anomaly")]
        if self._alarm:
            alarms = Output("anomaly_alarm", flags="anomaly", internal=True)
            extent = EXTENT_SHARE * self._alarm
            outputs.append(replace(alarms, alarm_score=self._alarm, extent_score=extent))
        return outputs

    def fit(self, estimates: Estimates) -> Affine | None:
        if not self.needs or estimates.moments is None:
            return None
        if self._plain:
            return whitening(estimates.moments, self._bands & estimates.moments.varying)
        return leading_whitening(estimates.moments, COMPONENTS)[0]

    def prepare(self) -> None:
        if not self._plain and (change := self._large.learn()) and not self.needs:
            self._contrast.transform(change)

    def apply(self, model: Affine | None, lines: Lines) -> Mapping[str, Raw]:
        if self._plain:
            assert model
            points = lines.project(model)[0]
            scores = np.einsum("sk,sk->s", points, points)
            distances = np.sqrt(scores)  # as a threshold goes by ratios of distances
            self._threshold.add(distances[:, None])
            return _outputs(scores, distances > self._threshold.levels, scores)
        scores, large = self._spatial(model, lines)
        alarms = scores
        if self._alarm:
            alarms = self._contrast.without_spikes(scores, EXTENT_SHARE * self._alarm)
        # A large anomaly is no part of the background, so it does not move the threshold.
        background = scores if large is None else np.where(large.scores > 0, np.nan, scores)
        self._threshold.add(background[:, None])
        detected = scores > self._threshold.levels
        if large is not None:
            detected |= large.scores > CERTAIN_SCORE
            scores = np.fmax(scores, large.shown)
            alarms = np.fmax(alarms, large.scores)
        return _outputs(scores, detected, alarms)

    def _spatial(self, whole_scene: Affine | None, lines: Lines) -> tuple[Floats, _Large | None]:
        """The delayed line's scores (samples,) as small anomalies, and as large ones."""
        self.prepare()
        points, distances, large = self._large.push(lines)
        shown = large
        if whole_scene is not None:
            running = distances
            points = lines.project(whole_scene)[0]
            distances = _lengths(points)
            if large is not None:
                # A region is measured against the ground before it. The whole scene varies more, so
                # small anomalies score less by it, and a shore or a field would outrank them all.
                # Such ground runs off the swath, so there a region is measured by both.
                share = np.sqrt(np.minimum(distances / np.maximum(running, 1), 1))
                lowered = np.maximum(large * share, np.minimum(large, LEAST_SCORE))
                shown = np.where(self._large.off_the_swath(len(large)), lowered, large)
        elif large is not None:  # or it would raise the level of its whole line
            distances = np.where(large > 0, np.float32(1), distances)
        self._delayed.append(None if large is None or shown is None else _Large(large, shown))
        return self._contrast.push(points, distances), self._delayed.popleft()


def _outputs(scores: Floats, detected: Flags, alarms: Floats) -> dict[str, Raw]:
    flags = detected.view(np.uint8)
    return {"anomaly": scores[None], "anomaly_detected": flags[None], "anomaly_alarm": alarms[None]}


def _lengths(points: Floats) -> Floats:
    distances = np.empty(len(points), np.float32)
    _measure(points, distances)
    return distances


class _Contrast:
    """The score of small anomalies, from whitened pixels and those `ahead` lines after them."""

    def __init__(self, samples: int, ahead: int) -> None:
        self.delay_lines = ahead + 1  # smoothing takes one more
        width, lines = samples + 2 * MARGIN, RADII[1] + 1 + ahead
        self._pixels = np.full((lines, 4, width), FAR, np.float32)
        scores, smoothed = (np.full((n, width), FAR, np.float32) for n in (3, 2 * MARGIN + 1))
        room = np.empty((2, samples), np.float32), np.empty((2, width), np.float32)
        rings, level = (self._pixels, scores, smoothed), np.zeros(2)
        self._state = *rings, _circles(ahead), DISTANCE_SHARE, level, *room
        self._recent: deque[tuple[Floats, Floats]] = deque(maxlen=lines)
        self._usual = np.ones(width, np.float32)
        self._newest = -1

    def push(self, points: Floats, distances: Floats) -> Floats:
        """Take a line (samples, k) with its distances, and score the one delay_lines back."""
        self._newest += 1
        self._recent.append((points, distances))
        scores, line = np.empty(len(points), np.float32), self._newest - self.delay_lines
        _score_line(points, distances, self._newest, line, self._state, scores)
        return scores

    def without_spikes(self, scores: Floats, least: float) -> Floats:
        """The scores that `push` has just given, less what spikes add to those over `least`."""
        lowered = scores.copy()
        line = self._newest - self.delay_lines
        _without_spikes(self._state[1], line, float(least), self._usual, lowered)
        return lowered

    def transform(self, change: Affine) -> None:
        """Bring the recent lines into a new whitening, so that they compare with the next."""
        for age in range(len(self._recent)):
            points, distances = self._recent[-1 - age]
            self._recent[-1 - age] = moved = change(points).astype(np.float32), distances
            detection.store(*moved, self._pixels[(self._newest - age) % len(self._pixels)])


def _circles(ahead: int) -> Indices:
    """(n, 3) the circle, line and sample of each neighbour."""
    reach = RADII[1]
    offsets = [
        (RADII.index(radius), line, sample)
        for line in range(-reach, ahead + 1)
        for sample in range(-reach, reach + 1)
        if (radius := round(np.hypot(line, sample))) in RADII
        and (radius == RADII[0] or (line + sample) % 2 == 0)  # every other one serves as well
    ]
    return np.array(offsets, np.int64)


@dataclass
class _Region:
    origin: tuple[Lines, Indices]  # its first line, and its samples there
    centre: Floats  # (k,) their mean, whitened
    columns: Flags  # (samples,) in its latest line
    width: int = 0  # the greatest so far
    lines: int = 0
    confirmed: bool = False
    at_edge: bool = False  # it has reached a side of the swath


class _LargeAnomalies:
    """Follows wide regions that are unlike the lines before, and keeps them out of the background.

    Otherwise such a region would soon be the background's own, and only its rim would stand out.
    """

    def __init__(self, samples: int) -> None:
        self._width = max(LEAST_WIDTH, samples // 16)
        self._longest = max(256, 2 * samples)  # lines, after which a region is background
        self._moments = RunningMoments(MEMORY_PIXELS, REFIT_LINES)
        self._maps: tuple[Affine, Affine] | None = None  # to whitened coordinates, and back
        self._recent: deque[Floats] = deque(maxlen=ONSET_LINES)
        self._regions: list[_Region] = []
        self._seen, self._unsampled = 0, 0
        self._sample: tuple[Lines, Flags] | None = None  # waits to join the background

    def push(self, lines: Lines) -> tuple[Floats, Floats, Floats | None]:
        """A line whitened (samples, k), its distances, and any regions' scores among NaN."""
        if self._maps is None:  # the first line with data is its own background
            self._sample, self._unsampled = (lines, lines.valid[0]), 1
            self.learn()
        if self._maps is None:
            points = np.full((lines.block.shape[1], COMPONENTS), np.nan, np.float32)
            return points, _lengths(points), None
        points = lines.project(self._maps[0])[0]
        distances = _lengths(points)
        if distances[0] > FAR / 2 and distances.min() > FAR / 2:
            return points, distances, None
        self._seen += 1
        self._unsampled += 1
        scores = self._follow(lines, points, distances) if self._seen > LEARNING_LINES else None
        self._recent.append(points)
        # A line's moments cost several times its score, so ever fewer lines join them.
        step = min(self._seen * len(points) // 4096 + 1, MOST_LINES_A_SAMPLE)
        if self._unsampled >= step and self._seen > 1:
            self._sample = lines, self._ordinary(distances)
        return points, distances, scores

    def learn(self) -> Affine | None:
        """Let the last line join the background. If the whitening changes, gives that change."""
        if self._sample is None:
            return None
        (lines, ordinary), self._sample = self._sample, None
        block, before, old = lines.block, self._moments.settled, self._maps
        cleaning = replace(block.cleaning, columns=block.cleaning.columns & ordinary)
        block = replace(block, cleaning=cleaning, kept=None)
        self._moments.add(lines.backend, block, self._unsampled)
        self._unsampled = 0
        if self._moments.settled is None or self._moments.settled is before:
            return None
        with one_blas_thread():
            self._maps = leading_whitening(self._moments.settled, COMPONENTS)
        if old is None:
            return None
        change = old[1].then(self._maps[0])
        self._recent.extend([change(points).astype(np.float32) for points in self._recent])
        for region in self._regions:
            # Not by the change, as much of a stranger lies outside the old components.
            first, run = region.origin
            region.centre = first.project(self._maps[0])[0, run].mean(axis=0)
        return change

    def off_the_swath(self, samples: int) -> Flags:
        """(samples,) the last line's pixels in regions that have reached a side of the swath."""
        flags = np.zeros(samples, bool)
        for region in self._regions:
            if region.at_edge:
                flags |= region.columns
        return flags

    def _ordinary(self, distances: Floats) -> Flags:
        """(samples,) the pixels that are in no region, and cannot be the tip of one."""
        if self._seen <= LEARNING_LINES:
            return np.ones(len(distances), bool)
        ordinary = (distances < STRIKING) | (_lengths(self._recent[0]) > STRIKING)
        for region in self._regions:
            ordinary &= ~region.columns
        return ordinary

    def _may_begin(self, distances: Floats) -> bool:
        """A quick test that most lines fail. Pixels without data pass it."""
        strange = (distances > STRANGE).tobytes()
        if b"\1" * STRIKING_WIDTH not in strange:
            return False
        if np.count_nonzero(distances > STRIKING) > STRIKING_WIDTH // 2:
            return True
        if b"\1" * self._width not in strange:
            return False
        risen = distances > np.maximum(1.5 * _lengths(self._recent[0]), STRANGE)
        return bool(2 * np.count_nonzero(risen) > self._width)

    def _follow(self, lines: Lines, points: Floats, distances: Floats) -> Floats | None:
        if not (self._regions or self._may_begin(distances)):
            return None
        valid = distances < FAR / 2
        strange = valid & (distances > STRANGE)
        count = np.count_nonzero(strange)
        members = np.flatnonzero(valid)  # so that a dead column does not part a region
        for region in self._regions:
            least = LEAST_COSINE * np.sqrt(COMPONENTS * region.centre @ region.centre)
            alike = strange & (points @ region.centre > least * distances)
            before, region.columns = region.columns, np.zeros_like(valid)
            for run in _runs(alike, members, 3):
                region.columns[run] = before[run].any()
            strange &= ~region.columns
        if count <= GREATEST_SHARE * len(members):
            for run in _runs(strange, members, STRIKING_WIDTH):
                striking = distances[run].mean() > STRIKING
                at_edge = run[0] <= members[2] or run[-1] >= members[-3]
                if not (striking or len(run) >= self._width):
                    continue
                if not self._begin(lines, points, run, at_edge) and striking and not at_edge:
                    for half in np.array_split(run, 2):  # two things may lie side by side
                        self._begin(lines, points, half, at_edge)
        scores = np.full(len(points), np.nan, np.float32)
        self._regions = [x for x in self._regions if self._score(x, distances, scores)]
        return scores if any(region.confirmed for region in self._regions) else None

    def _begin(self, lines: Lines, points: Floats, run: Indices, at_edge: bool) -> bool:
        """Make a region of a run of strange pixels, if they are of one kind and came suddenly."""
        centre = points[run].mean(axis=0)
        power = centre @ centre
        least = ONSET_COSINE * np.sqrt(COMPONENTS * power)
        alike = points[run] @ centre > least * _lengths(points[run])
        if at_edge:  # new ground comes in from the side, and gradually
            alike &= np.square(points[run] - centre).sum(axis=1) < EDGE_SPREAD**2 * power
        sudden = self._recent[0][run] @ centre < 0.3 * power
        if 2 * np.count_nonzero(alike & sudden) <= len(run) or len(self._regions) >= MAX_REGIONS:
            return False
        self._regions.append(_Region((lines, run), centre, np.zeros(len(points), bool)))
        self._regions[-1].columns[run] = True
        return True

    def _score(self, region: _Region, distances: Floats, scores: Floats) -> bool:
        """Write its scores, which grow with its width. False where it has ended."""
        own = distances[region.columns]
        region.at_edge |= bool(region.columns[:3].any() or region.columns[-3:].any())
        region.width, region.lines = max(region.width, len(own)), region.lines + 1
        if not len(own) or region.lines > (self._longest if region.confirmed else TRIAL_LINES):
            return False
        own *= min(0.6 * region.width / self._width, 2)
        trust = min((self._seen - region.lines) / TRUSTED_LINES, 1)
        own *= trust if region.lines > BRIEF_LINES else trust**2
        region.confirmed |= bool(own.mean() > LEAST_SCORE)
        if region.confirmed:
            # A faint region is as likely a roof or a field, so it ranks below most small anomalies.
            scores[region.columns] = own * np.minimum(own / CERTAIN_SCORE, 1)
        return True


def _runs(flags: Flags, members: Indices, least: int) -> list[Indices]:
    """The runs of at least so many flagged samples, of which only the members count."""
    edges = np.flatnonzero(np.diff(flags[members], prepend=False, append=False)).reshape(-1, 2)
    return [members[a:b] for a, b in edges[edges[:, 1] - edges[:, 0] >= least].tolist()]
