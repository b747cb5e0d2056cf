"""streamer.unmix with an xarray DataArray."""

import numpy as np
import pytest

import streamer
from tests.streamer.campaign.flights import CUBE

xr = pytest.importorskip("xarray")
CENTRES = np.linspace(0.4, 2.15, 36)
STAGE = """
from gpu_stages import Output, Stage

class Ends(Stage):
    def start(self, scene):
        return [Output("ends", bands=("first", "last"))]

    def apply(self, model, lines):
        return {"ends": lines.pixels[..., [0, -1]]}
"""


@pytest.fixture
def array():
    lines, samples, _ = CUBE.shape
    coordinates = {
        "y": np.arange(lines) * -30.0,
        "x": ("x", np.arange(samples) * 30.0, {"units": "m"}),
        "latitude": (("y", "x"), np.ones((lines, samples))),
        "wavelength": ("band", CENTRES),
        "spatial_ref": 0,
    }
    return xr.DataArray(CUBE.copy(), coordinates, ("y", "x", "band"))


@pytest.mark.parametrize("dims", [("y", "x", "band"), ("band", "y", "x"), ("y", "band", "x")])
def test_the_result_keeps_the_coordinates(array, dims):
    result, plain = streamer.unmix(array.transpose(*dims), 5), streamer.unmix(CUBE, 5)
    plane = array.isel(band=0, drop=True).coords.to_dataset()
    assert result.abundances.dims == ("y", "x", "endmember")
    for image in (
        result.abundances.sel(endmember="endmember 3", drop=True),
        result.rmse,
        result.classes,
    ):
        xr.testing.assert_identical(image.coords.to_dataset(), plane)
    np.testing.assert_array_equal(result.endmembers.wavelength, CENTRES)
    for name in "abundances", "endmembers", "rmse", "classes":
        np.testing.assert_array_equal(getattr(result, name), getattr(plain, name))


def test_wavelengths_fill_and_a_mask_are_taken_from_a_lazy_array(array):
    pytest.importorskip("dask")
    array[0, 1], array.attrs["_FillValue"] = 7, 7
    mask = (array.x > 0) | (array.y < 0)
    lazy = array.swap_dims(band="wavelength").rename(wavelength="band").chunk(y=16)
    result = streamer.unmix(lazy, 5, bands="500-2000nm", mask=mask)
    assert np.flatnonzero(result.good_bands).tolist() == list(range(2, 33))
    assert np.argwhere(result.rmse.isnull().values).tolist() == [[0, 0], [0, 1]]


def test_an_array_that_is_no_cube_is_refused(array):
    with pytest.raises(streamer.InputError, match="a cube has three"):
        streamer.unmix(array.expand_dims("time"), 5)


def test_every_image_of_a_stage_is_labelled(array, tmp_path):
    (tmp_path / "stage.py").write_text(STAGE)
    options = {"stages": [f"{tmp_path / 'stage.py'}:Ends"], "classify": True}
    result = streamer.unmix(array.transpose("band", "y", "x"), 5, **options)
    plain = streamer.unmix(CUBE, 5, **options)
    assert result.images.keys() == plain.images.keys() == {"ends", "classes"}
    assert result.images["ends"].dims == ("y", "x", "ends_band")
    assert result.classes is result.images["classes"]
    for name, image in result.images.items():
        np.testing.assert_array_equal(image, plain.images[name])
        np.testing.assert_array_equal(image.x, array.x)


def test_the_unit_of_wavelengths_is_honoured():
    centres = np.linspace(2500, 1000, CUBE.shape[2])
    given = {"wavelengths": 1e7 / centres, "wavelength_unit": "cm-1"}
    result = streamer.unmix(xr.DataArray(CUBE), 5, **given)
    np.testing.assert_allclose(result.wavelengths_nm, centres)
