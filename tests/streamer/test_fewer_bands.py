"""--bands and --bin-bands give what a cube that has only those bands gives."""

import numpy as np
import pytest
import xarray as xr

import streamer
from gpu_stages.core import band_subset
from gpu_stages.core.block import Block
from sensor_sim import SceneRecipe, SyntheticScene
from streamer.errors import InputError
from streamer.formats import open_cube
from streamer.job.pipeline import Pipeline
from tests.streamer.formats.samples import listed, write_envi, write_geotiff

SCENE = SyntheticScene(SceneRecipe("wide", 24, 40, 130, 4))
CUBE, CENTRES = SCENE.cube(), 400 + 5.0 * np.arange(130)
CHOICES = {"runs": np.r_[20:45, 100:120], "scattered": np.arange(1, 130, 4)}
FORMS = {
    "bip": lambda path: write_envi(path, CUBE, "bip", order=1),
    "bil": lambda path: write_envi(path, CUBE, "bil", offset=64),
    "bsq": lambda path: write_envi(path, CUBE, "bsq", order=1),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(CUBE)),
    "a.tif": lambda path: write_geotiff(path, CUBE),
}


def binned(values, size=4):
    return np.stack([x.mean(axis=-1) for x in np.split(values, range(size, 130, size), -1)], -1)


def assert_same(result, wanted):
    assert result.positions.tolist() == wanted.positions.tolist()
    np.testing.assert_allclose(result.abundances, wanted.abundances, atol=1e-4)
    np.testing.assert_allclose(
        result.rmse, wanted.rmse, rtol=1e-4, atol=1e-5 * wanted.endmembers.max()
    )


@pytest.mark.parametrize("choice", CHOICES)
@pytest.mark.parametrize("form", FORMS)
def test_chosen_bands_of_a_file_are_as_a_cube_of_those(form, choice, tmp_path):
    FORMS[form](tmp_path / form)
    kept = CHOICES[choice]
    result = streamer.unmix(tmp_path / form, 4, bands=kept)
    assert_same(result, streamer.unmix(CUBE[..., kept], 4))
    np.testing.assert_array_equal(result.endmembers, CUBE[tuple(result.positions.T)])


@pytest.mark.parametrize(
    "options",
    [
        {"preset": "accurate"},
        {"extract": "vca", "spp": 3},
        {"extract": "minvol"},
        {"extract": "ppi", "skewers": 64, "pca": "mnf", "anomaly": True},
        {"materials": dict(zip("abcd", SCENE.spectra, strict=True))},
        {"dark": np.full((40, 130), 9), "white": np.linspace(9e3, 1e4, 5200).reshape(40, 130)},
    ],
    ids=lambda options: "-".join(options),
)
def test_leaving_bands_out_early_changes_no_result(options, monkeypatch):
    cube = CUBE.copy()
    cube[..., 30], cube[..., 0], cube[3, 4, 25], cube[:, 7, 101] = 77, -9999, 32767, 500
    options = {"bands": CHOICES["runs"], "mask": np.arange(40) > 1, **options}
    result = streamer.unmix(cube, 4, **options)
    monkeypatch.setattr(band_subset, "MOST_KEPT", 0)
    wanted = streamer.unmix(cube, 4, **options)
    assert_same(result, wanted)
    np.testing.assert_allclose(result.endmembers, wanted.endmembers, rtol=1e-4)
    assert result.findings == wanted.findings and result.images.keys() == wanted.images.keys()


def test_no_pass_over_a_file_sees_the_bands_that_are_left_out(monkeypatch):
    widths, lines_of = set(), Block.lines

    def watched(block):
        widths.update([block.cleaning.shape[1]] * (block.shape[0] > 1))
        return lines_of(block)

    monkeypatch.setattr(Block, "lines", watched)
    streamer.unmix(CUBE, 4, bands="20-51", backend="cpu")
    assert widths == {32}


@pytest.mark.parametrize(("size", "dtype"), [(4, "int16"), (3, "float32")])
def test_binning_gives_what_a_cube_of_the_means_gives(size, dtype):
    result = streamer.unmix(CUBE.astype(dtype), 4, bin_bands=size)
    wanted = streamer.unmix(binned(CUBE, size), 4)
    assert_same(result, wanted)
    np.testing.assert_allclose(result.endmembers, wanted.endmembers, rtol=1e-6)


def test_wavelengths_widths_and_bad_bands_follow_the_binning(tmp_path):
    good = ~np.isin(np.arange(130), [0, 4, 5, 6, 7])
    cube = np.where(good, CUBE, -9999).astype("int16")
    lists = {"wavelength": CENTRES, "fwhm": np.full(130, 6.0), "bbl": good.astype(int)}
    extra = "".join(listed(key, values) for key, values in lists.items())
    write_envi(tmp_path / "a.img", cube, extra=f"wavelength units = nm\n{extra}")
    with Pipeline(bin_bands=4).binned_cube(open_cube(tmp_path / "a.img")) as opened:
        info, lines = opened.info, opened.read(0, 24)
    assert info.wavelengths_nm[:3] == (410, 427.5, 447.5) and info.wavelengths_nm[-1] == 1042.5
    assert info.fwhm_nm[:3] == (16, 21, 21) and info.fwhm_nm[-1] == 11
    assert info.good_bands == (True, False, *[True] * 31)
    np.testing.assert_allclose(lines[..., 0], CUBE[..., 1:4].mean(axis=-1), rtol=1e-6)
    np.testing.assert_array_equal(lines[..., 2:], binned(CUBE)[..., 2:])


@pytest.mark.parametrize("interleave", ["bip", "bil"])
def test_one_filled_or_saturated_band_is_not_averaged_away(interleave, tmp_path):
    cube = CUBE.copy()
    cube[1, 1, 9], cube[2, 2, 9], cube[3, 3, 9], cube[4, 4] = -9999, 32767, 20000, -9999
    header = write_envi(tmp_path / "a.img", cube, interleave, order=1)
    result = streamer.unmix(header, 4, bin_bands=4, saturation=20000)
    assert np.argwhere(np.isnan(result.rmse)).tolist() == [[1, 1], [2, 2], [3, 3], [4, 4]]
    found = result.findings
    assert (found.partly_filled_pixels, found.saturated_pixels, found.empty_pixels) == (1, 2, 1)


def test_references_are_binned_as_the_lines_are():
    rng = np.random.default_rng(0)
    dark, white = rng.uniform(90, 110, (40, 130)), rng.uniform(2800, 3200, (40, 130))
    counts = (dark + CUBE / 1e4 * (white - dark)).astype("uint16")
    result = streamer.unmix(counts, 4, bin_bands=4, dark=dark, white=white)
    assert_same(result, streamer.unmix(binned(counts), 4, dark=binned(dark), white=binned(white)))
    with pytest.raises(InputError, match="130 before --bin-bands"):
        streamer.unmix(counts, 4, bin_bands=4, dark=dark[:, :100])


@pytest.mark.parametrize("option", ["fixed_endmembers", "materials"])
@pytest.mark.parametrize("form", ["own bands", "binned bands", "finer table", "binned table"])
def test_given_spectra_follow_the_binning(option, form, tmp_path):
    spectra = binned(SCENE.spectra) if "binned" in form else SCENE.spectra
    if "table" in form:
        centres = binned(CENTRES)
        if "finer" in form:
            centres = np.arange(400, 1046, 2.5)
            spectra = np.array([np.interp(centres, CENTRES, x) for x in spectra])
        table, spectra = np.vstack([centres, spectra]).T, tmp_path / "spectra.csv"
        np.savetxt(spectra, table, delimiter=",", header="wavelength_nm,a,b,c,d", comments="")
    result = streamer.unmix(CUBE, bin_bands=4, wavelengths=CENTRES, **{option: spectra})
    np.testing.assert_allclose(result.endmembers, 1e4 * binned(SCENE.spectra), rtol=1e-6)


def test_a_data_array_gets_the_binned_wavelengths():
    array = xr.DataArray(CUBE, {"wavelength": CENTRES}, ("y", "x", "wavelength"))
    endmembers = streamer.unmix(array, 4, bin_bands=4).endmembers
    np.testing.assert_allclose(endmembers.wavelength, binned(CENTRES))


@pytest.mark.parametrize(("size", "words"), [(0, "--bin-bands"), (65, "64"), (40, "one of the 36")])
def test_a_bin_that_cannot_be_is_refused(size, words):
    with pytest.raises(InputError, match=words):
        streamer.unmix(CUBE[..., :36], 2, bin_bands=size)


def test_a_converters_limit_is_found_where_whole_groups_reach_it():
    cube = CUBE // 4
    cube[5, 5:8, 40:50] = 4095
    result = streamer.unmix(cube, 4, bin_bands=4)
    assert np.argwhere(np.isnan(result.rmse)).tolist() == [[5, 5], [5, 6], [5, 7]]
