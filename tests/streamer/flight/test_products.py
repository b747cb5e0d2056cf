"""A simulated flight from its files to events, positions and maps."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pyproj
import pytest
import rasterio
from scipy import ndimage

from sensor_sim import FLIGHT, FlightScene
from streamer.flight.gridding import nearest_pixels, with_margin
from streamer.formats import open_cube
from streamer.formats.envi_header import format_header
from streamer.products import map_folder
from streamer.products.event_records import events_in
from tests.flights import ended, events_on, metres_from, write_flight
from tests.streamer.cli.commands import refusal, run

# In the south, and over 180 degrees of longitude.
SMALL = replace(
    FLIGHT, lines=220, samples=96, bands=40, objects=2, fov=10, latitude=-17, longitude=179.99985
)
SMALL = replace(SMALL, heading=60, clock_offset_s=18)


@pytest.fixture(scope="module")
def flight(tmp_path_factory):
    scene = FlightScene(SMALL)
    return scene, write_flight(tmp_path_factory.mktemp("flight"), scene)


def unmixed(cube, out, *flags):
    done = run("unmix", cube, "-p", 3, "-o", out, *flags)
    assert done.code == 0, done
    product = next(x for x in out.iterdir() if x.is_dir())
    return product, json.loads((product / "report.json").read_bytes())


def flown(cube, **changed):
    flags = {"fov": 10, "ground": cube.parent / "dem.asc", "navigation-offset": -18}
    flags |= {"navigation": cube.parent / "navigation.csv"} | changed
    return ["--anomaly", "--objects", *(f"--{name}={value}" for name, value in flags.items())]


def test_the_objects_lie_where_they_are_in_events_geojson_and_map(flight, tmp_path, monkeypatch):
    monkeypatch.setattr(map_folder, "BLOCK_PIXELS", 96 * 50)
    scene, cube = flight
    product, report = unmixed(cube, tmp_path, *flown(cube), "--classify")
    assert not {x["code"] for x in report["warnings"]} & {"no_position", "no_ground"}
    events = ended(events_in(product), "anomaly")
    points = json.loads((product / "events.geojson").read_bytes())["features"]
    with rasterio.open(product / "map/anomaly.tif") as image:
        assert image.crs.to_epsg() in (32760, 32701)
        assert (image.transform.b, image.transform.d, image.transform.e < 0) == (0, 0, True)
        project = pyproj.Transformer.from_crs(4326, image.crs).transform
        scores = image.read(1)
        cells = [image.index(*project(x.latitude, x.longitude)) for x in scene.objects]
    for thing, cell in zip(scene.objects, cells, strict=True):
        (event,) = events_on(thing, events)
        position = event["position"]
        assert metres_from(thing, position["latitude"], position["longitude"]) < 0.3
        assert position["altitude"] == pytest.approx(thing.altitude, abs=0.1)
        (point,) = [x for x in points if x["properties"]["event_id"] == event["id"]]
        assert point["geometry"]["coordinates"] == [position["longitude"], position["latitude"]]
        assert point["properties"]["position"] == "ground"
        assert scores[cell] > 6
    swath = np.isfinite(scores)
    assert np.array_equal(ndimage.binary_fill_holes(swath), swath)
    assert 0.2 < swath.mean() < 0.8
    with rasterio.open(product / "map/anomaly_detected.tif") as image:
        assert np.array_equal(image.read_masks(1) > 0, swath)
    with open_cube(product / "anomaly.hdr") as image:
        assert np.isin(scores[swath], image.read(0, 220)).all()  # so nothing is blended
    with open_cube(product / "geolocation.hdr") as image:
        error = image.read(150, 151)[0, :, ::-1] - scene.places(150)
    assert np.abs((error + 180) % 360 - 180).max() < 2e-6
    page = (product / "report.html").read_text()
    assert page.count('<circle class="alarm"') == len(events)
    assert '<polyline class="track"' in page
    assert {x.stem for x in (product / "map").iterdir()} >= {"abundances", "rmse", "classes"}


def test_a_dem_that_misses_the_flight_or_a_log_of_another_day_costs_no_product(flight, tmp_path):
    cube = flight[1]
    FlightScene(replace(SMALL, latitude=-18)).save_references(tmp_path / "other")
    cases = {
        "no_ground": ({"ground": tmp_path / "other/dem.asc"}, "DEM does not cover the flight"),
        "navigation_elsewhere": ({"navigation-offset": 86_400}, "2026-05-02.* 2026-05-01"),
    }
    for code, (changed, words) in cases.items():
        product, report = unmixed(cube, tmp_path / code, *flown(cube, **changed), "--no-pictures")
        (text,) = [x["text"] for x in report["warnings"] if x["code"] == code]
        assert all(word in text for word in words.split(".* "))
        assert not any(event["position"] for event in events_in(product))
        assert (product / "anomaly.img").exists()
        assert not (product / "map").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--fov=30"], "--fov needs --ground"),
        (["--ground=500"], "--ground needs --fov"),
        (["--fov=180", "--ground=0"], "--fov"),
        (["--fov=30", "--ground=0", "--boresight=1,2"], "three angles"),
        (["--navigation=udpin:127.0.0.1:1"], "as a log"),
        (["--atmosphere=in-scene"], "needs spectra"),
    ],
)
def test_options_that_cannot_work_are_refused(flight, tmp_path, flags, words):
    assert words in refusal("unmix", flight[1], "-p", 3, "-o", tmp_path, *flags)


@pytest.mark.parametrize("seed", range(4))
def test_each_cell_within_a_swath_shows_a_pixel_that_is_as_near_as_any(seed):
    rng = np.random.default_rng(seed)
    along = np.cumsum(rng.uniform(-0.5, 4, 30))[:, None]  # at times it even goes back
    across = np.arange(25) * rng.uniform(1, 2)
    swath = (along + 1j * across) * np.exp(1j * rng.uniform(0, 7)) + 200 + 200j
    shown = np.full((400, 400), np.nan, complex)
    for piece in nearest_pixels(with_margin(np.stack([swath.real, swath.imag], axis=-1))):
        shown[piece.rows, piece.columns] = swath[piece.lines, piece.samples]
    covered = np.isfinite(shown)
    assert np.array_equal(ndimage.binary_fill_holes(covered), covered)
    centres = (np.argwhere(covered) + 0.5) @ [1, 1j]
    nearest = np.abs(centres[:, None] - swath.ravel()).min(axis=1)
    assert np.mean(np.abs(centres - shown[covered]) - nearest) < 0.1
    assert nearest.max() < 3


@pytest.mark.parametrize("kind", ["table", "places", "beside"])
def test_a_file_with_its_own_geolocation_gets_a_map(tmp_path, kind):
    rng = np.random.default_rng(0)
    cube = (rng.dirichlet([1] * 3, (20, 16)) @ rng.random((3, 12))).astype("f4")
    lines, samples = np.mgrid[:20, :16]
    longitudes, latitudes = -70 + 1e-3 * lines, -20 + 1e-3 * samples  # it flies east
    path = tmp_path / ("a_rdn_img.hdr" if kind == "beside" else "emit.nc")
    if kind == "beside":
        for name, image in {"img": cube, "loc": np.dstack([longitudes, latitudes, lines])}.items():
            image.tofile(tmp_path / f"a_rdn_{name}")
            (tmp_path / f"a_rdn_{name}.hdr").write_bytes(
                format_header(image.shape, image.dtype, {})
            )
    else:
        with h5py.File(path, "w") as file:
            file["reflectance"], file["sensor_band_parameters/wavelengths"] = cube, range(500, 512)
            file["location/lon"], file["location/lat"] = longitudes, latitudes
            if kind == "table":
                file["location/glt_y"] = np.pad(lines.T[::-1] + 1, 1)
                file["location/glt_x"] = np.pad(samples.T[::-1] + 1, 1)
                file.attrs["geotransform"] = -70.0015, 1e-3, 0, -19.9835, 0, -1e-3
    product, _ = unmixed(path, tmp_path / "out")
    with open_cube(product / "abundances.hdr") as image:
        wanted = image.read(0, 20).reshape(-1, 3)
    with rasterio.open(product / "map/abundances.tif") as image:
        assert image.crs.to_epsg() == (4326 if kind == "table" else 32719)
        project = pyproj.Transformer.from_crs(4326, image.crs, always_xy=True).transform
        found = np.array([*image.sample(zip(*project(longitudes.ravel(), latitudes.ravel())))])  # noqa: B905
    assert np.mean((found == wanted).all(axis=1)) > (0.99 if kind == "table" else 0.9)
    assert 'aria-label="Map"' in (product / "report.html").read_text()
