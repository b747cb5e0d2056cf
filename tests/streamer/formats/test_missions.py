"""Generated files in the layouts of missions, and what GDAL or a sidecar says of the bands."""

import json
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import netcdf_file

from streamer.errors import InputError
from streamer.formats import open_cube
from streamer.formats.geo.georeference import crs_of, epsg_of, points_of, transform_of
from streamer.formats.readers import files_behind, holds_cube
from tests.streamer.formats.samples import (
    AXES,
    header_text,
    listed,
    random_cube,
    read,
    write_envi,
    write_geotiff,
    write_hdf5,
)

rasterio = pytest.importorskip("rasterio")
CUBE = random_cube((9, 7, 12), "u2")
CENTRES = np.linspace(400, 950, 12)
GOOD = np.arange(12) % 5 > 0
ROWS, COLUMNS = np.indices((9, 7))


def grid(cube):
    return epsg_of(crs_of(cube.info.georeference)), transform_of(cube.info.georeference)


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_tanager(tmp_path, order):
    name = "HDFEOS/GRIDS/HYP/Data Fields/surface_reflectance"
    own = {"wavelengths": CENTRES / 1000, "wavelengths_units": "um", "fwhm": np.full(12, 5.0)}
    structure = (
        'GridName="OTHER"\nXDim=1\nYDim=1\nUpperLeftPointMtrs=(0,0)\nLowerRightMtrs=(1,1)\n'
        'GridName="HYP"\n\t\tXDim=7\n\t\tYDim=9\n\t\tUpperLeftPointMtrs=(400000.0,6800000.0)\n'
        "\t\tLowerRightMtrs=(400210.0,6799730.0)\n\t\tProjection=HE5_GCTP_UTM\n\t\tZoneCode=-19\n"
    )
    arrays = {
        name: (CUBE.transpose(order), own | {"good_wavelengths": GOOD, "_FillValue": 9}),
        f"{name}_uncertainty": CUBE.transpose(order) * 0,
        "HDFEOS INFORMATION/StructMetadata.0": np.bytes_(structure),
    }
    values, cube = read(write_hdf5(tmp_path / "a.h5", arrays))
    np.testing.assert_array_equal(values, CUBE)
    assert (cube.info.wavelengths_nm, cube.info.fwhm_nm) == (tuple(CENTRES), (5,) * 12)
    assert (cube.info.good_bands, cube.info.ignore_value) == (tuple(GOOD), 9)
    assert grid(cube) == (32719, [400000, 30, 0, 6800000, 0, -30])


@pytest.mark.parametrize("level", ["L1", "L2C", "L2D"])
def test_prisma(tmp_path, level):
    swath, counts = f"HDFEOS/SWATHS/PRS_{level}_HCO", CUBE.copy()
    counts[0, 0] = 0
    arrays, said, expected = {}, {}, counts.astype(float)
    # Stored from long to short, with an unused band, and overlapping in wavelength.
    for part, bands, gain, low in (
        ("Vnir", [6, 4, 3, 2, 1, 0], 2, 0),
        ("Swir", [11, 10, 9, 8, 7, 5], 4, 0.25),
    ):
        stored = np.insert(counts[:, :, bands], 0, 0, axis=2).transpose(0, 2, 1)  # as wide as deep
        arrays[f"{swath}/Data Fields/{part.upper()}_Cube"] = stored
        arrays[f"{swath}/Data Fields/{part.upper()}_PIXEL_L2_ERR_MATRIX"] = stored * 0
        said[f"List_Cw_{part}"] = [0, *CENTRES[bands]]
        said[f"List_Fwhm_{part}"] = [0, *CENTRES[bands] / 50]
        if level == "L1":
            said |= {f"ScaleFactor_{part}": 65535 / gain, f"Offset_{part}": -low}
        else:
            said |= {f"L2Scale{part}Min": low, f"L2Scale{part}Max": low + gain}
        expected[:, :, bands] = low + counts[:, :, bands] / 65535 * gain
    expected[0, 0] = 0
    for name, plane in ("Latitude", 45 - ROWS / 100), ("Longitude", 9 + COLUMNS / 100):
        arrays[f"{swath}/Geolocation Fields/{name}{'_VNIR' * (level == 'L1')}"] = plane
    if level == "L2D":
        said |= {"Product_ULcorner_easting": 500015, "Product_ULcorner_northing": 4999985}
        said |= {"Product_LRcorner_easting": 500195, "Product_LRcorner_northing": 4999745}
        said["Epsg_Code"] = np.uint32(32632)
    values, cube = read(path := write_hdf5(tmp_path / "a.he5", arrays, said))
    np.testing.assert_allclose(values, expected, 1e-6)
    assert (cube.info.wavelengths_nm, cube.info.fwhm_nm) == (tuple(CENTRES), tuple(CENTRES / 50))
    if level == "L2D":
        assert grid(cube) == (32632, [500000, 30, 0, 5000000, 0, -30])
    else:
        assert points_of(cube.info.georeference)[-1] == [6.5, 8.5, 9.06, 44.92, 0]
    alone = read(path, variable="SWIR_Cube")[0]
    np.testing.assert_allclose(alone[1:], expected[1:, :, [5, 7, 8, 9, 10, 11]], 1e-6)


@pytest.mark.parametrize("system", [{"EPSG Code": "32618"}, {}])
def test_neon(tmp_path, system):
    site = "HARV/Reflectance"
    place = system | {"Map_Info": "UTM, 1.0, 1.0, 368000.0, 4307000.0, 1.0, 1.0, 18, North, WGS-84"}
    arrays = {
        f"{site}/Reflectance_Data": (CUBE, {"Scale_Factor": 1e4, "Data_Ignore_Value": 9.0}),
        f"{site}/Metadata/Spectral_Data/Wavelength": (CENTRES, {"Units": "nanometers"}),
        **{f"{site}/Metadata/Coordinate_System/{key}": text for key, text in place.items()},
    }
    windows = {f"{site}/Band_Window_1_Nanometers": [440, 510]}
    values, cube = read(write_hdf5(tmp_path / "a.h5", arrays, windows))
    np.testing.assert_array_equal(values, CUBE)
    assert (cube.info.reflectance_scale, cube.info.ignore_value) == (1e4, 9)
    assert np.flatnonzero(np.logical_not(cube.info.good_bands)).tolist() == [1, 2]
    assert cube.info.georeference["map info"].count("368000") == 1
    assert grid(cube) == ((32618, [368000, 1, 0, 4307000, 0, -1]) if system else (None, None))


def test_pace_takes_the_wavelengths_of_the_cube_s_own_dimension(tmp_path):
    axes = "number_of_lines", "pixels_per_line", "wavelength_3d"
    arrays = {
        "geophysical_data/Rrs": (CUBE, {}, axes),
        "geophysical_data/Rrs_unc": (CUBE * 0, {}, axes),
        "sensor_band_parameters/wavelength": (CENTRES + 7, {}, ["number_of_bands"]),
        "sensor_band_parameters/wavelength_3d": (CENTRES, {}, axes[2:]),
        "wavelength_3d": (np.zeros(12), {"NAME": "This is a netCDF dimension but not a variable"}),
    }
    values, cube = read(write_hdf5(tmp_path / "a.nc", arrays))
    np.testing.assert_array_equal(values, CUBE)
    assert cube.info.wavelengths_nm == tuple(CENTRES)


def test_pace_s_three_spectrometers_are_joined(tmp_path):
    arrays = {}
    for part, bands in ("blue", slice(5)), ("red", slice(5, 10)), ("SWIR", slice(10, 12)):
        axes = f"{part}_bands", "scans", "pixels"
        arrays[f"observation_data/rhot_{part}"] = CUBE[:, :, bands].transpose(2, 0, 1), {}, axes
        arrays[f"sensor_band_parameters/{part}_wavelength"] = CENTRES[bands]
    values, cube = read(write_hdf5(tmp_path / "a.nc", arrays))
    np.testing.assert_array_equal(values, CUBE)
    assert cube.info.wavelengths_nm == tuple(CENTRES)


@pytest.mark.parametrize(
    ("name", "said", "factor"),
    [
        ("band", {"units": "um"}, 1e-3),
        ("band", {}, 1),
        ("c", {"standard_name": "radiation_wavelength", "units": "m"}, 1e-9),
    ],
)
def test_cf_s_wavelengths_unsigned_values_and_second_fill(tmp_path, name, said, factor):
    counts = CUBE + 35000
    counts[0, :2] = [[65535], [7]]
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        for axis, size in zip(("y", "x", "band"), CUBE.shape, strict=True):
            file.createDimension(axis, size)
        data = file.createVariable("a", "h", ("y", "x", "band"))
        data[:] = counts.view("i2")
        data._Unsigned, data._FillValue, data.missing_value = "true", np.int16(-1), np.int16(7)
        centres = file.createVariable(name, "d", ("band",))
        centres[:] = CENTRES * factor
        centres._attributes.update(said)
    values, cube = read(tmp_path / "a.nc")
    counts[0, 1] = 65535
    np.testing.assert_array_equal(values, counts)
    assert (cube.info.wavelengths_nm, cube.info.ignore_value) == (tuple(CENTRES), 65535)


@pytest.mark.parametrize(("image", "level"), [("", 2), ("_COG", 1), ("_SWIR", 1)])
def test_enmap(tmp_path, image, level):
    gains = np.full(12, 1e-4) if level == 2 else np.arange(1.0, 13)
    bands = "".join(
        f"<bandID><wavelengthCenterOfBand>{centre}</wavelengthCenterOfBand>"
        f"<GainOfBand>{gain}</GainOfBand><OffsetOfBand>{2 - level}</OffsetOfBand></bandID>"
        for centre, gain in zip(CENTRES, gains, strict=True)
    )
    part = slice(5 * (image == "_SWIR"), None)
    path = write_geotiff(tmp_path / f"ENMAP-SPECTRAL_IMAGE{image}.TIF", CUBE[:, :, part])
    assert "METADATA.XML" in read(path)[1].notes[0]
    (tmp_path / "ENMAP-METADATA.XML").write_text(f"<backgroundValue>0</backgroundValue>{bands}")
    values, cube = read(path)
    np.testing.assert_array_equal(values, CUBE if level == 2 else (CUBE * gains + 1)[:, :, part])
    assert cube.info.wavelengths_nm == tuple(CENTRES[part])
    if level == 2:
        assert (cube.info.reflectance_scale, cube.info.ignore_value) == (10_000, 0)


def tag(dataset, key, form, ns=None):
    for band, centre in enumerate(CENTRES, 1):
        dataset.update_tags(band, ns=ns, **{key: form.format(nm=centre, um=centre / 1000)})


def describe(dataset, form):
    dataset.descriptions = [form.format(nm=x, um=x / 1000) for x in CENTRES]


@pytest.mark.parametrize(
    "write",
    [
        lambda x: describe(x, "Band_{nm:.0f}"),
        lambda x: describe(x, "B{nm}"),
        lambda x: describe(x, "wl {um}"),
        lambda x: tag(x, "center_wavelength", "{nm} nm"),
        lambda x: tag(x, "NETCDF_DIM_wavelength", "{nm}"),
        lambda x: tag(x, "CENTRAL_WAVELENGTH_UM", "{um}", "IMAGERY"),
        lambda x: x.update_tags(wavelengths=str(CENTRES.tolist())),
        lambda x: x.update_tags(ns="ENVI", wavelength=f"{{{str(CENTRES.tolist())[1:-1]}}}"),
    ],
)
def test_wavelengths_wherever_gdal_keeps_them(tmp_path, write):
    assert read(write_geotiff(tmp_path / "a.tif", CUBE, write))[1].info.wavelengths_nm == tuple(
        CENTRES
    )


@pytest.mark.parametrize("names", [range(1, 13), range(20240101, 20240113)])
def test_counts_and_dates_are_no_wavelengths(tmp_path, names):
    def write(dataset):
        dataset.descriptions = [f"Band_{name}" for name in names]

    assert read(write_geotiff(tmp_path / "a.tif", CUBE, write))[1].info.wavelengths_nm is None


def test_sidecars_fill_in_and_what_is_dropped_is_noted(tmp_path):
    path = write_geotiff(tmp_path / "a.tif", CUBE, lambda x: x.update_tags(1, fwhm=3))
    bands = [{"center_wavelength": centre / 1000} for centre in CENTRES]
    path.with_suffix(".json").write_text(json.dumps({"assets": {"image": {"eo:bands": bands}}}))
    cube = read(path)[1]
    assert cube.info.wavelengths_nm == tuple(CENTRES) and "Only some bands" in cube.notes[0]
    extra = listed("wavelength", CENTRES + 50) + listed("bbl", GOOD * 1) + "data gain values = 2"
    (header := path.with_suffix(".hdr")).write_text(header_text(CUBE, extra=extra))
    write_geotiff(path, CUBE, lambda x: tag(x, "wavelength", "{um}"))
    values, cube = read(header)
    np.testing.assert_array_equal(values, CUBE * 2.0)
    assert (cube.info.wavelengths_nm, cube.info.good_bands) == (tuple(CENTRES), tuple(GOOD))
    assert "a.hdr gives another 'wavelength', which is ignored." in cube.notes
    assert files_behind(header) == files_behind(path) == [header, path]
    header.write_text(header_text(CUBE))  # one that adds nothing leaves the digest as it was
    assert files_behind(path) == [path]


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.booleans(), st.sampled_from(["utf-8-sig", "utf-16"]), st.none() | st.integers(0, 300))
def test_a_sidecar_gives_its_wavelengths_or_a_note(tmp_path_factory, stac, encoding, cut):
    image = tmp_path_factory.mktemp("sidecar") / "E-SPECTRAL_IMAGE.bsq"
    write_envi(image, CUBE)
    if stac:
        path, bands = (
            image.with_suffix(".json"),
            [{"eo:center_wavelength": x / 1e3} for x in CENTRES],
        )
        text = json.dumps({"properties": {"bands": bands}}, indent=1)
    else:
        path, tag = image.with_name("E-METADATA.XML"), "wavelengthCenterOfBand"
        text = "".join(f"<{tag}>\r\n {x} </{tag}>" for x in CENTRES)
    path.write_text(text[:cut], encoding)
    cube = read(image)[1]
    assert cube.info.wavelengths_nm == (tuple(CENTRES) if cut is None else None)
    assert cut is None or any(word in cube.notes[-1] for word in ("STAC", "XML", "ignored"))


def test_the_aux_xml_of_an_envi_image(tmp_path):
    header = write_envi(tmp_path / "a.img", CUBE)
    bands = "".join(
        f'<PAMRasterBand band="{band + 1}"><NoDataValue>9</NoDataValue><Metadata>'
        f'<MDI key="wavelength">{centre}</MDI><MDI key="bbl">{GOOD[band]:d}</MDI>'
        "</Metadata></PAMRasterBand>"
        for band, centre in enumerate(CENTRES)
    )
    (tmp_path / "a.img.aux.xml").write_text(f"<PAMDataset>{bands}</PAMDataset>")
    info = read(header)[1].info
    assert (info.wavelengths_nm, info.good_bands) == (tuple(CENTRES), tuple(GOOD))
    assert info.ignore_value == 9


def test_an_alpha_band_is_a_mask(tmp_path):
    def write(dataset):
        dataset.colorinterp = [*dataset.colorinterp[:-1], rasterio.enums.ColorInterp.alpha]

    values, _ = read(write_geotiff(tmp_path / "a.tif", np.dstack([CUBE, np.uint16(ROWS)]), write))
    np.testing.assert_array_equal(values, CUBE * (ROWS > 0)[:, :, None])


@pytest.mark.parametrize(
    "name", ["HFA.img", "PCIDSK.pix", "ERS.ers", "ISIS3.cub", "VRT.vrt", "EHdr.bil", "NITF.ntf"]
)
def test_other_formats_of_gdal(tmp_path, name):
    from rasterio.shutil import copy

    source, path = write_geotiff(tmp_path / "a.tif", CUBE), tmp_path / name
    copy(source, path, driver=path.stem, **{"icords": "N"} if path.stem == "NITF" else {})
    values, cube = read(path)
    np.testing.assert_array_equal(values, CUBE)
    assert grid(cube)[1] == pytest.approx([500000, 30, 0, 4100000, 0, -30], abs=0.01)
    assert holds_cube(path) and files_behind(path)[-1] == path
    if path.stem == "VRT":
        source.unlink()
        with pytest.raises(InputError, match="no file on this machine"):
            open_cube(path)


def write_esri(
    folder, layout="bil", order="I", case=str.upper, gap=" ", end="\n", mark=".", more=""
):
    CUBE.transpose(AXES[layout]).astype({"I": "<u2", "M": ">u2"}[order]).tofile(folder / "a.bil")
    entries = {"byteorder": order, "layout": layout, "nrows": 9, "ncols": 7, "nbands": 12}
    lines = [f"{key}{gap}{value}" for key, value in (entries | {"nbits": 16}).items()]
    lines += [more, "wavelengths", *(str(x).replace(".", mark) for x in CENTRES), "wavelengths_end"]
    (folder / "a.hdr").write_bytes(case(end.join(lines)).encode())
    return folder / "a.hdr"


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    st.tuples(
        *map(
            st.sampled_from,
            (list(AXES), "IM", (str.upper, str.lower), (" ", "\t", "    "), ("\n", "\r\n"), ".,"),
        )
    )
)
def test_an_esri_header_however_it_is_spelled(tmp_path_factory, spelling):
    values, cube = read(write_esri(tmp_path_factory.mktemp("esri"), *spelling))
    np.testing.assert_array_equal(values, CUBE)
    assert cube.info.wavelengths_nm == tuple(CENTRES)


@pytest.mark.parametrize(
    ("line", "cause"), [("bandrowbytes 16", "padded"), ("skipbytes 2", "short")]
)
def test_what_gdal_would_misread_is_refused(tmp_path, line, cause):
    with pytest.raises(InputError, match=cause):
        open_cube(write_esri(tmp_path, more=line))


def test_a_tiff_from_envi_opens_without_libtiff_s_complaint(data_dir, caplog):
    assert read(data_dir / "hysu/Large.tif")[0].shape == (13, 16, 135)
    assert caplog.messages == []
