"""One cube gives one result, however it is saved, and whatever dirt is added around it."""

import numpy as np
import pytest
from scipy.io import savemat

import streamer
from gpu_stages import OnlineUnmixer
from tests.reference import small_scene
from tests.streamer.formats import samples
from tests.streamer.formats.samples import listed, write_envi

CUBE = small_scene().cube()  # 40 x 48 x 36
MATRIX = CUBE.reshape(-1, 36, order="F").T
CENTRES = np.linspace(400, 2150, 36)
FORMS = {
    "bsq.img": lambda path: write_envi(path, CUBE, "bsq"),
    "bil.dat": lambda path: write_envi(path, CUBE.astype("f4"), "bil", order=1, offset=128),
    "bip": lambda path: write_envi(path, CUBE.astype("i4"), "bip", order=1),
    "double.raw": lambda path: write_envi(path, CUBE.astype("f8")),
    "c.npy": lambda path: np.save(path, CUBE),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(CUBE)),
    "a.npz": lambda path: np.savez(path, cube=CUBE, rgb=CUBE[..., :3]),
    "packed.npz": lambda path: np.savez_compressed(path, cube=CUBE),
    "a.mat": lambda path: savemat(path, {"x": CUBE.astype("f8")}, do_compression=True),
    "matrix.mat": lambda path: savemat(path, {"Y": MATRIX, "nRow": 40, "nCol": 48}),
    "v73.mat": lambda path: samples.write_matlab_73(path, x=CUBE),
    "matrix73.mat": lambda path: samples.write_matlab_73(path, Y=MATRIX, nRow=40, nCol=48),
    "emit.nc": lambda path: samples.write_emit(path, CUBE, CENTRES, [1] * 36),
    "a.tif": lambda path: samples.write_geotiff(path, CUBE, compress="deflate"),
}


@pytest.fixture(scope="module")
def clean():
    return streamer.unmix(CUBE, 5)


def streamed(cube):
    unmixer = OnlineUnmixer(5)
    live = [result for line in cube for result in unmixer.push(line)]
    return live, unmixer.finish()


def assert_same(result, clean, top=0, left=0):
    """The clean result lies at that place, amid NaN."""
    assert (result.positions - [top, left]).tolist() == clean.positions.tolist()
    expected = np.full_like(result.abundances, np.nan)
    expected[top : top + 40, left : left + 48] = clean.abundances
    np.testing.assert_allclose(result.abundances, expected, atol=1e-4)
    np.testing.assert_array_equal(np.isnan(result.rmse), np.isnan(expected[..., 0]))


def without(pixels):
    """The result when these pixels are plain no-data."""
    cube = CUBE.copy()
    cube[pixels] = 0
    return streamer.unmix(cube, 5)


@pytest.mark.parametrize("name", FORMS)
def test_every_form(tmp_path, clean, name):
    folder = tmp_path / "vol à Köln [1]"
    folder.mkdir()
    FORMS[name](folder / name)
    before = {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}
    assert_same(streamer.unmix(folder / name, 5), clean)
    assert before == {x: (x.read_bytes(), x.stat().st_mtime_ns) for x in folder.iterdir()}


def test_an_array_of_any_arrangement(clean):
    for array in (MATRIX, CUBE.transpose(2, 0, 1)):
        assert_same(streamer.unmix(array, 5, shape=(40, 48)), clean)


@pytest.mark.parametrize(
    ("dtype", "fill", "declared"),
    [
        ("i2", 0, False),
        ("i2", -9999, False),
        ("i2", -32768, False),
        ("i2", -50, False),
        ("i2", 15000, True),
        ("f4", np.nan, False),
        ("f4", np.inf, False),
        ("f4", -0.005, False),
        ("f4", -3.4e38, True),
    ],
)
def test_borders(tmp_path, clean, dtype, fill, declared):
    cube = np.pad(CUBE.astype(dtype), [(45, 2), (3, 4), (0, 0)], constant_values=fill)
    header = write_envi(tmp_path / "a.img", cube, extra=f"data ignore value = {fill}" * declared)
    result = streamer.unmix(header, 5)
    assert_same(result, clean, 45, 3)
    assert result.findings.empty_pixels == 87 * 55 - 40 * 48


def test_bad_bands_are_dropped_and_reported(tmp_path, clean):
    noise = np.random.default_rng(0).uniform(-9000, 9000, (40, 48))
    added = [noise, *(np.full((40, 48), value) for value in (7, np.nan, -9999, 0))]
    cube = np.dstack([added[0], CUBE[..., :9], *added[1:], CUBE[..., 9:]]).astype("f4")
    header = write_envi(tmp_path / "a.img", cube, extra=listed("bbl", [0] + [1] * 40))
    result = streamer.unmix(header, 5)
    assert_same(result, clean)
    found = result.findings
    assert (found.flagged_bands, found.filled_bands) == ((0,), (11, 12))
    assert found.constant_bands == (10, 13)
    np.testing.assert_array_equal(result.endmembers[:, result.good_bands], clean.endmembers)


@pytest.mark.parametrize(
    ("dtype", "where", "value", "finding", "expected"),
    [
        ("f4", np.s_[7, 9:12, 3:6], -2.1e9, "partly_filled_pixels", 3),
        ("i4", np.s_[7, 9:12, 3:6], -2.1e9, "partly_filled_pixels", 3),
        ("i2", np.s_[7, 9:12, 3:6], 32767, "saturated_pixels", 3),
        ("i2", np.s_[7, 9:12, 3:6], 16383, "saturated_pixels", 3),
        ("i2", np.s_[:, 20, :], 0, "dead_columns", (20,)),
        ("i2", np.s_[:, 20, :], 12000, "dead_columns", (20,)),
        ("i2", np.s_[:, 20, 5], 0, "dead_columns", (20,)),
    ],
)
def test_faulty_pixels_are_reported_and_left_out(dtype, where, value, finding, expected):
    cube = CUBE.astype(dtype)
    cube[where] = value
    for result in (streamer.unmix(cube, 5), streamed(cube)[1]):
        assert getattr(result.findings, finding) == expected
        assert_same(result, without(where[:2]))


@pytest.mark.parametrize("level", [0, 12000, 32767])
def test_a_dead_column_is_left_out_of_live_results_too(level):
    cube = CUBE.copy()
    cube[:, 20] = level
    live, _ = streamed(cube)
    assert all(np.flatnonzero(np.isnan(line.rmse)).tolist() == [20] for line in live)
    assert all(np.ptp(line.model.endmembers, axis=1).min() > 0 for line in live)


def test_one_flat_pixel_does_not_cost_the_product_its_column():
    cube = CUBE.copy()
    cube[0, 20] = 900
    assert np.isfinite(streamed(cube)[1].abundances).all()


def test_a_stream_that_begins_with_fill_and_has_bad_bands(clean):
    cube = np.dstack([CUBE, np.full((40, 48), np.nan), np.full((40, 48), 3)]).astype("f4")
    cube = np.pad(cube, [(50, 0), (2, 0), (0, 0)], constant_values=-9999)
    live, result = streamed(cube)
    assert_same(result, clean, 50, 2)
    abundances = np.array([line.abundances for line in live])
    np.testing.assert_array_equal(np.isnan(abundances), np.isnan(result.abundances))


@pytest.mark.parametrize(
    "choice", ["2-9,20-", "500-850nm, 1.4-3um", [*range(2, 10), *range(20, 36)]]
)
def test_a_choice_of_bands(choice):
    result = streamer.unmix(CUBE, 5, bands=choice, wavelengths=CENTRES)
    assert_same(result, streamer.unmix(np.dstack([CUBE[..., 2:10], CUBE[..., 20:]]), 5))
    assert result.endmembers.shape == (5, 36)


@pytest.mark.parametrize("name", ["m.npy", "m.mat", "m.img", "m.png", "m.tif"])
def test_a_mask_in_any_form(tmp_path, clean, name):
    from PIL import Image

    mask, path = np.full((40, 48), 255, "u1"), tmp_path / name
    mask[tuple(clean.positions.T)] = mask[30:] = 0
    {
        ".npy": lambda: np.save(path, mask > 0),
        ".mat": lambda: savemat(path, {"x": CUBE, "labels": mask * 0, "mask_sub": mask > 0}),
        ".img": lambda: write_envi(path, mask[..., None]),
        ".png": lambda: Image.fromarray(mask).save(path),
        ".tif": lambda: samples.write_geotiff(path, mask[..., None]),
    }[path.suffix]()
    cube = CUBE.copy()
    assert_same(streamer.unmix(cube, 5, mask=path), without(mask == 0))
    np.testing.assert_array_equal(cube, CUBE)


def test_raw_counts_become_reflectance_column_by_column(tmp_path, clean):
    random = np.random.default_rng(0)
    dark, span = random.uniform(50, 300, (48, 36)), random.uniform(1000, 3000, (48, 36))
    wobble = np.array([-4, 4])[:, None, None]
    frames = {
        name: write_envi(tmp_path / f"{name}.raw", mean + wobble)
        for name, mean in (("dark", dark), ("white", dark + span))
    }
    raw = (dark + span * CUBE / 10_000).astype("f4")
    result = streamer.unmix(raw, 5, **frames)
    assert_same(result, clean)
    np.testing.assert_allclose(result.endmembers, clean.endmembers / 10_000, atol=1e-5)
    assert_same(streamer.unmix(CUBE + dark, 5, dark=dark), clean)
    span[20] = 0  # a column that sees nothing
    blind = streamer.unmix(raw, 5, dark=dark, white=dark + span)
    assert blind.findings.dead_columns == (20,)
    assert_same(blind, without(np.s_[:, 20]))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bands": "30-36"}, "names band 36, but the scene has 0 to 35"),
        ({"bands": "400-900nm"}, "the scene has none"),
        ({"bands": "9-3"}, "backwards"),
        ({"bands": "red"}, "cannot use 'red'"),
        ({"bands": "0-3"}, "at least 5 usable bands"),
        ({"bands": "3-4um", "wavelengths": CENTRES}, "none of the scene's bands"),
        ({"wavelengths": CENTRES[1:]}, "must give 36 wavelengths"),
        ({"mask": np.ones((48, 40))}, "mask has 48 lines x 40 samples"),
        ({"mask": np.zeros((40, 48))}, "0 throughout"),
        ({"dark": np.ones((40, 36))}, "40 samples and 36 bands, but the scene has 48"),
        ({"dark": np.ones((48, 36)) * 9, "white": np.ones((48, 36))}, "swapped"),
    ],
)
def test_options_that_do_not_fit_name_the_cause(options, cause):
    with pytest.raises(streamer.InputError, match=cause):
        streamer.unmix(CUBE, 5, **options)


def test_every_real_cube_unmixes_or_is_refused_for_a_true_reason(data_dir):
    refused = {"400-410": "all are fill", "123_456": "usable pixels", "library": "spectral library"}
    files = [
        *data_dir.glob("envi/[!h]*/*.hdr"),
        *data_dir.glob("envi/headwall/*.hdr"),
        *data_dir.glob("samson/*.hdr"),
        *(path for name in ("R*", "jasper*", "an_*") for path in data_dir.glob(f"*/{name}.mat")),
    ]
    assert len(files) >= 12
    for file in files:
        if cause := next((text for part, text in refused.items() if part in file.name), None):
            with pytest.raises(streamer.InputError, match=cause):
                streamer.unmix(file)
        else:
            assert np.isfinite(streamer.unmix(file).abundances).all(), file
