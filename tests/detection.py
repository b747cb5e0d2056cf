"""Running the detectors on whole cubes, and judging their scores."""

import numpy as np
from scipy import ndimage
from scipy.stats import rankdata

import streamer
from gpu_stages import OnlineUnmixer


def live(cube, backend="cpu", burst=1, rows=None, events=None, **options):
    """The stages' live outputs by name, each at the row that it describes. Events join `events`."""
    # Fixed endmembers keep the unmixing, which is not judged here, cheap.
    unmixer = OnlineUnmixer(backend=backend, fixed_endmembers=np.eye(2, cube.shape[2]), **options)
    found = []
    events = [] if events is None else events
    for row in range(len(cube)) if rows is None else rows:
        unmixer.submit(cube[row], row)
        if row % burst == burst - 1 or row == len(cube) - 1:
            for result in unmixer.collect():
                found += result.overtaken
                events += result.events
                rows_of = result.output_rows
                found += [(k, rows_of.get(k, result.row), x) for k, x in result.outputs.items()]
            unmixer.upkeep()
    last = unmixer.flush()
    events += last.events
    images = {}
    for name, row, values in [*found, *last.rows]:
        if name not in images:
            blank = np.nan if values.dtype.kind == "f" else 0
            images[name] = np.full((len(cube), *values.shape), blank, values.dtype)
        images[name][row] = values
    return images


def final(cube, backend="cpu", **options):
    if isinstance(backend, str):
        return streamer.unmix(cube, 2, backend=backend, **options).images
    unmixer = OnlineUnmixer(2, backend=backend, **options)
    for line in cube:
        unmixer.submit(line, live=False)
    return unmixer.finish().images


def auc(scores, truth):
    """The chance that a true pixel scores above another. Pixels without data are left out."""
    known = ~np.isnan(scores)
    ranks, truth = rankdata(scores[known]), truth[known]
    count = truth.sum()
    return (ranks[truth].sum() - count * (count + 1) / 2) / count / (~truth).sum()


def detected_at(rate, scores, truth):
    """The share of true pixels above the level that the others exceed at that rate."""
    return np.mean(scores[truth] > np.nanquantile(scores[~truth], 1 - rate))


def objects_of(truth):
    return ndimage.label(truth, np.ones((3, 3)))


def alarms(cube, truth, **options):
    """The share of the objects within a live event's extent, and how many events hold none."""
    events = []
    live(cube, events=events, anomaly=True, objects=True, **options)
    labels, count = objects_of(truth)
    held = [
        set(labels[x.first_row : x.last_row + 1, x.first_sample : x.last_sample + 1].flat) - {0}
        for x in events
        if x.state == "ended"
    ]
    return len(set().union(*held)) / count, held.count(set())


def with_slick(cube, spectrum, share):
    """The cube with a spectrum mixed into 30 lines of a third of its swath, and where that is."""
    slick = np.zeros(cube.shape[:2], bool)
    slick[40:70, cube.shape[1] // 3 : 2 * cube.shape[1] // 3] = True
    mixed = cube.astype(np.float32)
    mixed[slick] = (1 - share) * mixed[slick] + share * spectrum * (cube.mean() / spectrum.mean())
    return mixed, slick


def other_objects_auc(run, cube, truth, **options):
    """The mean over objects of the AUC on the others, with the object's mean as the target."""
    labels, count = objects_of(truth)
    numbers = range(1, count + 1)
    targets = np.array([cube[labels == number].mean(axis=0) for number in numbers])
    scores = run(cube, target=targets, **options)["target"]
    return np.mean([auc(scores[labels != n, n - 1], truth[labels != n]) for n in numbers])


def implanted_auc(run, cube, cloth, seed, **options):
    """For a cloth that is mixed at 10% into 30 pixels."""
    places = np.random.default_rng(seed).choice(np.flatnonzero(cube[..., 0] > -9), 30, False)
    truth, mixed = (
        np.isin(np.arange(cube[..., 0].size), places).reshape(cube.shape[:2]),
        cube.copy(),
    )
    mixed[truth] = 0.9 * cube[truth] + 0.1 * cloth
    return auc(run(mixed, target=cloth[None], **options)["target"][..., 0], truth)
