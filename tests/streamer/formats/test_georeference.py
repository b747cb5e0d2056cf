"""GDAL must place a product's corners where it places the input's."""

import json
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamer.formats.geo import georeference
from streamer.formats.geo.georeference import CRS, POINTS, TRANSFORM
from streamer.products.writer import ProductWriter, image_in
from tests.streamer.formats.samples import random_cube, read, write_envi, write_geotiff, write_hdf5

rasterio = pytest.importorskip("rasterio")
warp = pytest.importorskip("rasterio.warp")
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
Affine, Point = rasterio.Affine, rasterio.control.GroundControlPoint
CUBE = random_cube((9, 7, 12))
ORIGIN = Affine.translation(500000, 4100000)
NORTH_UP = ORIGIN @ Affine.scale(30, -30)
OBLONG = ORIGIN @ Affine.rotation(30) @ Affine.scale(10, -25)
CORNERS = [(0, 0), (7, 0), (0, 9), (7, 9)]
ROTATED_POLE = "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +o_lon_p=0 +lon_0=10 +R=6371229"
PLACES = {
    "north up": {},
    "south up": {"transform": ORIGIN @ Affine.scale(30, 30)},
    "upside down": {"transform": ORIGIN @ Affine.scale(-30, 30)},
    "rotated": {"transform": ORIGIN @ Affine.rotation(-70) @ Affine.scale(5, -5)},
    "oblong": {"transform": OBLONG},
    "sheared": {"transform": ORIGIN @ Affine(10, 3, 0, 0, -10, 0), "crs": "EPSG:3035"},
    "feet": {"crs": "EPSG:2227"},
    "degrees": {"transform": Affine(1e-3, 0, 9, 0, -1e-3, 45), "crs": "EPSG:4326"},
    "rotated pole": {"transform": Affine(0.1, 0, 2, 0, -0.1, 3), "crs": ROTATED_POLE},
    "points": {"transform": None, "gcps": [Point(y, x, *OBLONG @ (x, y)) for x, y in CORNERS]},
}


def write(info, out, geotiff):
    with ProductWriter(out, info, 2, geotiff=geotiff) as writer:
        writer.write_endmembers(np.ones((2, info.bands)))
        return image_in(writer.commit(), "abundances"), writer.notes


def in_degrees(crs, transform, first_row=0):
    xs, ys = zip(*(transform @ (x, y + first_row) for x, y in CORNERS), strict=True)
    return np.array(warp.transform(crs, "EPSG:4326", xs, ys))


def corners(path, first_row=0):
    with rasterio.open(path) as dataset:
        points, crs = dataset.gcps
        transform = rasterio.transform.from_gcps(points) if points else dataset.transform
        return in_degrees(crs or dataset.crs, transform, first_row)


def assert_products_lie_at(expected, info, out):
    for geotiff in False, True:
        image, _ = write(info, out / str(geotiff), geotiff)
        np.testing.assert_allclose(corners(image), expected, 0, 1e-8)


@pytest.mark.parametrize("geotiff", [False, True])
@pytest.mark.parametrize("name", PLACES)
def test_a_product_a_cut_and_a_product_s_product_keep_their_place(tmp_path, name, geotiff):
    source = write_geotiff(tmp_path / "a.tif", CUBE, **PLACES[name])
    info = read(source)[1].info
    for row in 1000 if name != "rotated pole" else 50, 0:
        cut = replace(info, georeference=georeference.moved(info.georeference, row))
        image, notes = write(cut, tmp_path / str(row), geotiff)
        np.testing.assert_allclose(corners(image), corners(source, row), 0, 1e-8)
    assert bool(notes) == (not geotiff and name in ("oblong", "sheared", "rotated pole"))
    again, _ = write(read(image)[1].info, tmp_path / "again", not geotiff)
    np.testing.assert_allclose(corners(again), corners(source), 0, 1e-8)


@pytest.mark.parametrize("rotation", ["", ", rotation=27", ", rotation=180"])
def test_envi_s_keys_alone_as_from_an_older_sender(tmp_path, rotation):
    extra = f"map info = {{UTM, 2.5, 3, 500000, 4100000, 10, 25, 11, North, WGS-84{rotation}}}"
    info = read(write_envi(tmp_path / "a.img", CUBE, extra=extra))[1].info
    cut = replace(info, georeference=georeference.moved(info.georeference, 400))
    assert_products_lie_at(corners(tmp_path / "a.img", 400), cut, tmp_path)


def test_an_older_processor_finds_envi_s_keys(tmp_path):
    source = write_geotiff(tmp_path / "a.tif", CUBE, transform=OBLONG)
    info = read(source)[1].info
    known = {"geo points": info.georeference["geo points"]}
    image, _ = write(replace(info, georeference=known), tmp_path, True)
    np.testing.assert_allclose(corners(image), corners(source), 0, 1e-7)


@pytest.mark.parametrize("geotiff", [False, True])
def test_many_points_and_rational_polynomials(tmp_path, geotiff):
    random = np.random.default_rng(0)
    points = [Point(y, x, 9 + x / 99, 45 - y / 99, 120) for x, y in random.uniform(0, 7, (900, 2))]
    names = [
        f"{x}_{y}" for x in ("line", "samp", "lat", "long", "height") for y in ("off", "scale")
    ]
    numbers = {name: index + 1.5 for index, name in enumerate(names)}
    for name in "line_num", "line_den", "samp_num", "samp_den":
        numbers[f"{name}_coeff"] = random.random(20).round(6).tolist()
    place = {"transform": None, "crs": "EPSG:4326", "gcps": points}
    source = write_geotiff(tmp_path / "a.tif", CUBE, rpcs=rasterio.rpc.RPC(**numbers), **place)
    cube = read(source)[1]
    assert cube.notes == ["Of 900 control points, one in 2 is kept."]
    assert len(json.dumps(cube.info.georeference)) < 100_000
    with rasterio.open(write(cube.info, tmp_path, geotiff)[0]) as product:
        assert {name: getattr(product.rpcs, name) for name in numbers} == numbers
        assert [x.z for x in product.gcps[0]] == [120] * 450
        assert product.descriptions == ("endmember 1", "endmember 2")


UTM_11 = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": -117.0,
    "latitude_of_projection_origin": 0.0,
    "scale_factor_at_central_meridian": 0.9996,
    "false_easting": 500000.0,
    "false_northing": 0.0,
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
}
WKT = rasterio.CRS.from_epsg(32611).to_wkt


@pytest.mark.parametrize(
    ("axes", "mapping", "unit"),
    [
        ("yxb", {"spatial_ref": WKT()}, "m"),
        ("bxy", {"crs_wkt": WKT(version="WKT2_2019")}, "m"),
        ("xby", UTM_11, "km"),
        ("byx", {"epsg_code": "EPSG:32611"}, "metre"),
    ],
)
def test_a_cf_grid_in_any_order(tmp_path, axes, mapping, unit):
    scale, stored = 1000 if unit == "km" else 1, CUBE.transpose(["yxb".index(x) for x in axes])
    arrays = {
        "a": (stored, {"grid_mapping": "utm: x y"}, [x.replace("b", "band") for x in axes]),
        "x": ((500015 + 30 * np.arange(7)) / scale, {"units": unit}),
        "y": ((4099985 - 30 * np.arange(9)) / scale, {"units": unit}),
        "utm": (0, mapping),
    }
    values, cube = read(write_hdf5(tmp_path / "a.nc", arrays))
    np.testing.assert_array_equal(values, CUBE)
    assert_products_lie_at(in_degrees("EPSG:32611", NORTH_UP), cube.info, tmp_path)


@pytest.mark.parametrize("form", ["lists", "planes", "date line", "stated", "without GDAL"])
def test_other_ways_in_which_named_arrays_are_placed(tmp_path, form, monkeypatch):
    grid = Affine(0.25, 0, 179 if form == "date line" else 9, 0, 0.5, 40)
    lon, lat = grid @ (np.indices((9, 7))[::-1] + 0.5)
    arrays = {
        "a": (CUBE.transpose(1, 0, 2), {}, ("lon", "lat", "band")),
        "lon": lon[0],
        "lat": lat[:, 0],
    }
    if form in ("planes", "date line"):
        arrays |= {"lon": (lon.T + 180) % 360 - 180, "lat": lat.T}
    elif form == "stated":
        text = " ".join(map(str, grid.to_gdal()))
        arrays = {"a": arrays["a"], "crs": (0, {"epsg": 4326, "GeoTransform": text})}
    with monkeypatch.context() as patch:
        if form == "without GDAL":
            patch.setitem(sys.modules, "rasterio", None)
        info = read(write_hdf5(tmp_path / "a.nc", arrays))[1].info
    assert_products_lie_at(in_degrees("EPSG:4326", grid), info, tmp_path)


def test_what_is_no_grid_is_noted(tmp_path):
    cube = CUBE, {}, ("lat", "lon", "band")
    path = write_hdf5(tmp_path / "a.nc", {"a": cube, "lon": np.arange(7), "lat": np.arange(9) ** 2})
    uneven = read(path)[1]
    assert georeference.points_of(uneven.info.georeference)[-1] == [6.5, 8.5, 6, 64, 0]
    assert "not evenly spaced" in uneven.notes[-1]
    path = write_hdf5(tmp_path / "a.nc", {"a": cube, "lat": np.ones((3, 3))})
    assert "will have none" in read(path)[1].notes[-1]


@pytest.mark.parametrize("geotiff", [False, True])
def test_a_sender_s_nonsense_costs_a_note_and_not_the_product(tmp_path, geotiff):
    info = read(write_geotiff(tmp_path / "a.tif", CUBE))[1].info
    grid = {TRANSFORM: info.georeference[TRANSFORM]}
    for place in (
        {TRANSFORM: "1, 2, nan, 4, 5, 6"},
        {POINTS: "1, 2"},
        grid | {CRS: str(tmp_path / "a.tif")},
        grid | {CRS: 'PROJCS["<&>"]'},
        grid | {CRS: "EPSG:999999"},
    ):
        image, notes = write(replace(info, georeference=place), tmp_path, geotiff)
        with rasterio.open(image) as product:
            assert notes and not (product.crs or product.gcps[1])


@settings(max_examples=100, derandomize=True, database=None)
@given(st.floats(-180, 180), st.floats(0.01, 1000), st.sampled_from([1, -1]), st.integers(0, 10**5))
def test_map_info_reads_back_and_moves_with_its_transform(angle, size, mirror, rows):
    grid = ORIGIN @ Affine.rotation(angle) @ Affine.scale(size, mirror * size)
    text = georeference.map_info(grid.to_gdal(), ["Arbitrary"])
    moved = georeference.parse_map_info(georeference.moved({"map info": text}, rows)["map info"])
    assert moved == pytest.approx((grid @ Affine.translation(0, rows)).to_gdal(), 1e-9, 1e-3)
