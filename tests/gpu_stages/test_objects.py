"""--objects: against SciPy's labelling, and on the belt."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import streamer
from gpu_stages import OnlineUnmixer
from gpu_stages.stages.components import Components, RunFinder

SPECTRA = np.eye(3, 8) + 0.1
NAMES = "belt", "PET", "paper"


def extent(x):
    return x.first_row, x.last_row, x.first_sample, x.last_sample, x.pixels


def labelled_by_scipy(codes):
    found = []
    for code in set(codes.flat) - {0}:
        labels, _ = ndimage.label(codes == code, np.ones((3, 3)))
        for number, (rows, samples) in enumerate(ndimage.find_objects(labels), 1):
            box = rows.start, rows.stop - 1, samples.start, samples.stop - 1
            found.append((code, *box, (labels == number).sum()))
    return sorted(found)


@given(st.integers(0, 10_000), st.floats(0.1, 0.9), st.integers(1, 3))
def test_components_are_those_of_the_whole_image(seed, cover, kinds):
    rng = np.random.default_rng(seed)
    codes = rng.integers(1, kinds + 1, (14, 19)) * (rng.random((14, 19)) < cover)
    scores, components, ended = rng.random(codes.shape), Components(), []
    find_runs, valid = RunFinder(19), np.ones((1, 19), bool)
    for row, line in enumerate(codes):
        ended += components.push(row, find_runs(line, scores[row], valid, 0, np.arange(4)))
    ended += components.close()
    assert sorted((x.code, *extent(x)) for x in ended) == labelled_by_scipy(codes)
    assert sum(x.total for x in ended) == pytest.approx(scores[codes > 0].sum())


def picture(*rows):
    return SPECTRA[[[".#o".index(cell) for cell in row] for row in rows]].astype("f4")


def live_events(cube, rows=None, **options):
    """Each event with the row whose result brought it."""
    unmixer = OnlineUnmixer(fixed_endmembers=SPECTRA, objects=True, backend="cpu", **options)
    rows = range(len(cube)) if rows is None else rows
    results = [result for row in rows for result in unmixer.push(cube[row], row)]
    told = [(result.row, event) for result in results for event in result.events]
    return told + [(None, event) for event in unmixer.flush().events]


def test_an_object_begins_at_its_least_size_and_ends_with_the_line_after_it():
    cube = picture("........", ".##....o", ".##.....", ".###....", "........", "........")
    (at, began), (then, ended) = live_events(cube)
    assert (at, began.state, extent(began)) == (2, "began", (1, 2, 1, 2, 4))
    assert (then, ended.state, extent(ended)) == (4, "ended", (1, 3, 1, 3, 7))
    assert began.id == ended.id and ended.kind == "material" and ended.score == pytest.approx(1)
    assert len(live_events(cube, min_pixels=1)) == 4


def test_two_arms_that_meet_end_as_one_object_which_names_the_other():
    cube = picture("." * 12, *[".##...##...."] * 3, ".#######....", "." * 12)
    first, second, ended = (event for _, event in live_events(cube))
    assert (ended.id, ended.merged, ended.pixels) == (first.id, (second.id,), 19)


def test_an_object_goes_on_over_lost_lines_and_a_dead_column():
    cube = picture("." * 12, *[".#####......"] * 8, "." * 12)
    cube[:, 3] = np.nan
    ended = [x for _, x in live_events(cube, [0, 1, 2, 6, 7, 8, 9]) if x.state == "ended"]
    assert [extent(x) for x in ended] == [(1, 8, 1, 5, 25)]


def test_an_object_in_view_at_the_end_is_ended_by_it():
    assert [(at, x.state) for at, x in live_events(picture("." * 9, "####....."))] == [
        (1, "began"),
        (None, "ended"),
    ]


@pytest.fixture
def named(tmp_path):
    table = np.c_[np.arange(8), SPECTRA.T]
    header = ",".join(("band", *NAMES))
    np.savetxt(tmp_path / "known.csv", table, delimiter=",", header=header, comments="")
    return {"fixed_endmembers": tmp_path / "known.csv", "objects": True}


def test_the_background_is_the_commonest_material_unless_it_is_named(named):
    cube = picture(*["######oo.."] * 4)

    def names(**more):
        events = streamer.unmix(cube, **named, **more).events
        return sorted(x.name for x in events if x.state == "ended")

    assert names() == ["belt", "paper"]
    assert names(background="Belt") == ["PET", "paper"]
    assert names(background=["belt", "paper"]) == ["PET"]
    with pytest.raises(streamer.InputError, match=r"--background.*'blet'.*belt"):
        names(background="blet")


def test_the_final_objects_are_the_live_ones_where_the_materials_are_given():
    rng = np.random.default_rng(3)
    cube = SPECTRA[rng.choice(3, (10, 12), p=(0.7, 0.2, 0.1)).repeat(2, 0).repeat(2, 1)]
    cube = np.concatenate([SPECTRA[np.zeros((2, 24), int)], cube])
    final = streamer.unmix(cube, fixed_endmembers=SPECTRA, objects=True).events
    assert len(final) > 10
    assert [replace(x, name="", fractions={}) for x in final] == [
        replace(x, name="", fractions={}) for _, x in live_events(cube)
    ]
