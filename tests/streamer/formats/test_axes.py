"""Which stored axis is which: by the evidence, by --axes, or a question."""

import json
from itertools import permutations

import numpy as np
import pytest
from PIL import Image
from scipy.io import loadmat, netcdf_file

import streamer
from streamer.errors import InputError
from streamer.formats import open_cube
from streamer.formats.cubes.cube import HeldCube
from streamer.formats.readers import holds_cube
from streamer.job.pipeline import Pipeline
from streamer.products.provenance import input_record
from tests.streamer.formats.samples import header_text, listed, mixture, read, write_hdf5

CUBE = mixture()
CENTRES = np.linspace(400, 1000, 16)
ORDERS = list(permutations(range(3)))
NAMES = [
    ("y", "x", "band"),
    ("lat", "lon", "wavelength"),
    ("number_of_lines", "pixels_per_line", "wavelength_3d"),
    ("downtrack", "crosstrack", "channel"),
    ("time", "Sample", "spectral"),
]


@pytest.fixture(params=[0, 10**8], ids=["by blocks", "held"])
def _either_size(request, monkeypatch):
    monkeypatch.setattr(HeldCube, "MOST_BYTES", request.param)


@pytest.mark.usefixtures("_either_size")
@pytest.mark.parametrize("order", ORDERS)
def test_names_give_any_order_and_axes_of_length_1_are_dropped(tmp_path, order):
    for names in NAMES:
        stored, labels = CUBE.transpose(order), [names[axis] for axis in order]
        with netcdf_file(tmp_path / "a.nc", "w") as file:
            for name, size in zip(["run", *labels], (1, *stored.shape), strict=True):
                file.createDimension(name, size)
            file.createVariable("a", "f", ["run", *labels])[:] = stored
        labelled = {"a": (stored[..., None], {"Dimension_Labels": ", ".join(labels)})}
        for path in tmp_path / "a.nc", write_hdf5(tmp_path / "a.h5", labelled):
            values, cube = read(path)
            np.testing.assert_array_equal(values, CUBE)
            assert cube.notes == [] and holds_cube(path)


def test_what_a_coordinate_says_counts_more_than_its_name(tmp_path):
    arrays = {
        "cube": (CUBE.transpose(2, 0, 1), {}, ("wavelength", "x", "y")),
        "x": (np.arange(12), {"long_name": "along-track"}),
        "y": (np.arange(10), {"long_name": "cross-track"}),
    }
    values, cube = read(write_hdf5(tmp_path / "a.nc", arrays))
    np.testing.assert_array_equal(values, CUBE)
    assert cube.info.georeference == {}


@pytest.mark.parametrize("order", ORDERS)
def test_latitudes_or_the_option_give_any_order(tmp_path, order):
    stored, path = CUBE.transpose(order), tmp_path / "a.npy"
    np.savez(tmp_path / "a.npz", cube=stored, Latitude=np.ones((12, 10)))
    np.testing.assert_array_equal(read(tmp_path / "a.npz")[0], CUBE)
    for memory in "CF":
        np.save(path, np.asarray(stored, order=memory))
        for roles in ("lines", "samples", "bands"), "yxb":
            axes = ",".join(roles[axis] for axis in order)
            np.testing.assert_array_equal(read(path, axes=axes)[0], CUBE)
    result = streamer.unmix(stored, 3, axes=axes)
    np.testing.assert_array_equal(result.abundances, streamer.unmix(CUBE, 3).abundances)


@pytest.mark.parametrize("axis", [0, 1])
def test_given_wavelengths_find_the_bands_and_without_them_it_asks(tmp_path, axis):
    stored, path = np.moveaxis(CUBE, 2, axis), tmp_path / "a.npy"
    np.save(path, stored)
    np.savetxt(tmp_path / "wl.txt", CENTRES)
    for source, centres in (path, tmp_path / "wl.txt"), (stored, CENTRES):
        assert streamer.unmix(source, 3, wavelengths=centres).rmse.shape == (12, 10)
    with pytest.raises(InputError, match=f"--axes {('bands,lines', 'lines,bands')[axis]},samples"):
        open_cube(path)


def test_a_reading_against_the_evidence_is_noted(tmp_path):
    np.savez(tmp_path / "a.npz", cube=CUBE, wavelengths=CENTRES)
    notes = " ".join(read(tmp_path / "a.npz", axes="bsq")[1].notes)
    assert "against the number of wavelengths" in notes and "does not fit the 12 bands" in notes
    for axes in "lines,lines,bands", "lines,bands", "a,b,c":
        with pytest.raises(InputError, match="--axes must name"):
            open_cube(tmp_path / "a.npz", axes=axes)


def test_the_values_of_real_scenes_never_suggest_a_wrong_axis(data_dir, tmp_path):
    cuprite = loadmat(data_dir / "cuprite/Rcuprite50x90x188.mat")["Rcuprite50x90x188"]
    for cube in cuprite, read(data_dir / "jasper/jasperRidge2_R198.mat")[0]:
        np.save(tmp_path / "a.npy", cube)
        assert read(tmp_path / "a.npy")[0].shape == cube.shape
        np.save(tmp_path / "a.npy", cube.transpose(2, 0, 1))
        with pytest.raises(InputError, match="it is the first"):
            open_cube(tmp_path / "a.npy")


def test_axes_count_in_the_digest_only_when_given():
    def digest(**more):
        reading = dict.fromkeys(["variable", "shape", "wavelengths"]) | more
        return input_record("wtc-sim", reading, Pipeline("cpu"))["digest"]

    assert digest() == digest(axes=None) != digest(axes="bsq")


@pytest.mark.usefixtures("_either_size")
@pytest.mark.parametrize(
    ("name", "key", "centres"),
    [
        ("Lt_{centre:.0f}", None, CENTRES),
        ("products/rhos_{centre:.0f}nm", None, CENTRES),
        ("Band{number}", None, None),
        ("Oa{number:02}_radiance", "radiation_wavelength", CENTRES),
        ("Band{number}", "long_name", CENTRES),
        ("{letter}", "wavelength", CENTRES),
    ],
)
def test_a_variable_for_each_band(tmp_path, name, key, centres):
    arrays = {"elevation": np.ones((10, 12))}
    counts = np.int16(CUBE * 1000)
    for band, centre in enumerate(CENTRES):
        plane = counts[:, :, band].copy()
        plane[0, 0] = -band - 1
        own = {"_FillValue": -band - 1, "scale_factor": band + 1.0} | ({key: centre} if key else {})
        spelled = name.format(centre=centre, number=band + 1, letter=chr(ord("z") - band))
        arrays[spelled] = plane.T, own, ("x", "y")
    values, cube = read(path := write_hdf5(tmp_path / "a.nc", arrays))
    expected = counts * np.arange(1.0, 17)
    expected[0, 0] = np.nan
    np.testing.assert_array_equal(values, expected)
    assert cube.info.wavelengths_nm == (None if centres is None else tuple(centres))
    assert holds_cube(path)


def test_of_two_sets_of_bands_one_is_chosen(tmp_path):
    arrays = {
        f"{name}_{centre:.0f}": CUBE[:, :, band] * factor
        for name, factor in (("rhot", 2), ("rhos", 1), ("rhos_unc", 0))
        for band, centre in enumerate(CENTRES)
    }
    path = write_hdf5(tmp_path / "a.nc", arrays)
    with pytest.raises(InputError, match=r"be rhos_\* \(.{12}\) or rhot_\* \(.{12}\); choose"):
        open_cube(path)
    for name in "rhos", "rhos_*":
        np.testing.assert_array_equal(read(path, variable=name)[0], CUBE)


def write_pages(path, stack, description=""):
    pytest.importorskip("rasterio")
    first, *others = map(Image.fromarray, np.ascontiguousarray(stack))
    thumbnail = Image.fromarray(stack[0, :2, :2].copy())
    first.save(path, save_all=True, append_images=[*others, thumbnail], description=description)
    return path


@pytest.mark.usefixtures("_either_size")
@pytest.mark.parametrize("order", [(2, 0, 1), (0, 1, 2), (0, 2, 1)])
def test_the_pages_of_a_tiff(tmp_path, order):
    values, cube = read(write_pages(tmp_path / "a.tif", CUBE.transpose(order)))
    np.testing.assert_array_equal(values, CUBE)
    assert "by the values" in cube.notes[0]


def test_pages_of_noise_need_other_evidence(tmp_path):
    noise = np.random.default_rng(0).random((12, 10, 16), "f")
    stack, path = noise.transpose(2, 0, 1), tmp_path / "a.tif"
    with pytest.raises(InputError, match=r"does not say which axis.*--axes"):
        open_cube(write_pages(path, stack))
    for how in {"axes": "bsq"}, {"shape": "12x10"}, {"wavelengths": CENTRES}:
        np.testing.assert_array_equal(read(path, **how)[0], noise)
    for text in json.dumps({"shape": [16, 12, 10], "axes": "ZYX"}), "ImageJ=1.5\nchannels=16":
        np.testing.assert_array_equal(read(write_pages(path, stack, text))[0], noise)
    channels = "".join(f'<Channel Name="{centre} nm"/>' for centre in CENTRES)
    cube = read(write_pages(path, stack, f"<OME>{channels}</OME>"))[1]
    assert cube.info.wavelengths_nm == tuple(CENTRES)
    path.with_suffix(".hdr").write_text(header_text(noise, extra=listed("wavelength", CENTRES)))
    values, cube = read(write_pages(path, stack))
    np.testing.assert_array_equal(values, noise)
    assert cube.info.wavelengths_nm == tuple(CENTRES)
