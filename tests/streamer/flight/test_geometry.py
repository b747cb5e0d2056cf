"""From poses to places, against hand-computed cases and a plain statement in float64."""

import math

import numpy as np
import pyproj
import pytest
import rasterio
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

from streamer.errors import InputError
from streamer.flight.geometry import Geometry
from streamer.flight.track import Track

WGS84 = pyproj.Geod(ellps="WGS84")
TO_SPACE = pyproj.Transformer.from_crs(4979, 4978)
TAN_10 = 17.633  # metres aside, from 100 m


def seen(geometry, pose, sample, width=101):
    return [x.item() for x in geometry.places(np.array([pose], float), np.array([sample]), width)]


def north_and_east(origin, place):
    bearing, _, distance = WGS84.inv(origin[1], origin[0], place[1], place[0])
    return distance * math.cos(math.radians(bearing)), distance * math.sin(math.radians(bearing))


def stated(pose, sample, fov, height_at, width=101, boresight=(0, 0, 0)):
    """The ray in the Earth's own axes, followed until PROJ says that it is on the ground."""
    right = ((sample + 0.5) / width * 2 - 1) * math.tan(math.radians(fov / 2))
    turns = (Rotation.from_euler("ZYX", x[::-1], degrees=True) for x in (pose[3:], boresight))
    north, east, down = (next(turns) * next(turns)).apply([0, right, 1])
    to_space = Rotation.from_euler("ZY", [pose[1], -pose[0]], degrees=True)
    ray = to_space.apply([-down, east, north])
    origin = np.array(TO_SPACE.transform(*pose[:3]))

    def place(length):
        return TO_SPACE.transform(*(origin + length * ray), direction="INVERSE")

    return place(brentq(lambda x: place(x)[2] - height_at(*place(x)[:2]), 0, 3 * pose[2]))


@pytest.mark.parametrize(
    ("attitude", "sample", "options", "north", "east"),
    [
        ((0, 0, 0), 50, {}, 0, 0),
        ((0, 0, 0), -0.5, {}, 0, -100),  # sample 0 is on the left
        ((0, 0, 0), -0.5, {"flip_samples": True}, 0, 100),
        ((10, 0, 0), 50, {}, 0, -TAN_10),  # with the right wing down, the belly looks left
        ((0, 10, 0), 50, {}, TAN_10, 0),  # with the nose up, it looks ahead
        ((0, 0, 90), -0.5, {}, 100, 0),  # flying east, north is on the left
        ((0, 10, 90), 50, {}, 0, TAN_10),
        ((45, 45, 0), 50, {}, 100, -141.421),  # pitch comes before roll
        ((0, 0, 90), 50, {"boresight": "10,0,0"}, TAN_10, 0),  # the mounting turns with the body
        ((0, -10, 0), 50, {"boresight": (0, 10, 0)}, 0, 0),
    ],
)
def test_the_sign_of_each_angle(attitude, sample, options, north, east):
    place = seen(Geometry(90, 0.0, **options), (48, 11, 100, *attitude), sample)
    assert north_and_east((48, 11), place) == pytest.approx((north, east), abs=0.01)


@pytest.mark.parametrize(
    "where",
    [(48, 11), (-33.9, 151.2), (-12, -77), (0, 0), (65, 179.9999), (-17, -180), (89.999, 5)],
)
@pytest.mark.parametrize(("altitude", "metres"), [(620, 0.002), (20_000, 0.3)])
def test_it_equals_the_plain_statement_anywhere(where, altitude, metres):
    rng = np.random.default_rng(0)
    for _ in range(5):
        pose = *where, altitude, *rng.uniform(-10, 10, 2), rng.uniform(0, 360)
        sample, boresight = rng.uniform(0, 100), rng.uniform(-2, 2, 3)
        ours = seen(Geometry(40, 500.0, boresight=boresight), pose, sample)
        theirs = stated(pose, sample, 40, lambda *_: 500, boresight=boresight)
        assert math.hypot(*north_and_east(theirs, ours)) < metres
        assert -180 <= ours[1] < 180


def test_a_ray_that_meets_no_ground_has_no_place():
    assert np.isnan(seen(Geometry(30, 0.0), (48, 11, 100, 88, 0, 0), 50)).all()
    assert np.isnan(seen(Geometry(30, 200.0), (48, 11, 100, 0, 0, 0), 50)).all()


def write_dem(path, crs, where, cell, heights, **more):
    """With its middle at a latitude and longitude."""
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(*where[::-1])
    half = len(heights) / 2 * cell
    place = rasterio.Affine(cell, 0, x - half, 0, -cell, y + half)
    with rasterio.open(path, "w", "GTiff", *heights.shape, 1, crs, place, "float32", **more) as dem:
        dem.write(heights.astype("f4"), 1)
    return place


@pytest.mark.parametrize(
    ("where", "crs", "cell", "metres"),
    [
        ((48, 11), "EPSG:25832", 2, 1),
        ((-17, 179.9999), "EPSG:4326", 2e-5, 1),
        ((37.5, -122), "EPSG:2227+6360", 6, 0.3048006),  # in feet, and so are its heights
    ],
)
def test_a_dem_in_any_system(tmp_path, where, crs, cell, metres):
    def hills(column, row):
        return 500 + 20 * np.sin(column / 25) + 15 * np.cos(row / 30)

    centres = np.arange(200) + 0.5
    place = write_dem(
        tmp_path / "d.tif", crs, where, cell, hills(centres, centres[:, None]) / metres
    )
    project = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform

    def height_at(latitude, longitude):
        x, y = project(longitude, latitude)
        x = x % 360 if cell < 1 else x
        return hills((x - place.c) / cell, (place.f - y) / cell)

    geometry, pose = Geometry(60, tmp_path / "d.tif"), (*where, 650, 5, -4, 20)
    for sample in 0, 30, 100:
        ours, theirs = seen(geometry, pose, sample), stated(pose, sample, 60, height_at)
        assert math.hypot(*north_and_east(theirs, ours)) < 0.02
        assert ours[2] == pytest.approx(theirs[2], abs=0.02)


def test_a_ridge_hides_what_is_behind_it_and_a_void_has_no_place(tmp_path):
    heights = np.zeros((200, 200))
    heights[:, 140:150] = 60  # from 40 to 50 m east
    heights[:, :60] = -32768
    write_dem(tmp_path / "d.tif", "EPSG:32632", (48, 9), 1, heights)
    geometry, pose = Geometry(90, tmp_path / "d.tif"), (48, 9, 100, 0, 0, 0)
    place = seen(geometry, pose, 90.4)  # over flat ground, 80 m east
    assert north_and_east(pose, place)[1] == pytest.approx(40, abs=0.7)
    assert np.isnan(seen(geometry, pose, 9.6)).all()
    assert np.isnan(seen(geometry, (49, 9, 100, 0, 0, 0), 50)).all()


def test_what_is_no_dem_is_refused(tmp_path):
    (tmp_path / "d.txt").write_text("520")
    for name in "d.txt", "absent.tif":
        with pytest.raises(InputError, match="raster"):
            Geometry(30, tmp_path / name)


def track_of(meta_at, rows=1000):
    track = Track()
    for row in range(rows):
        track.add(row, 100 + row / 100, meta_at(row))
    return track


def flown(row):
    """Over 180 degrees of longitude, while the yaw turns through north."""
    longitude = (179.9995 + row * 1e-6 + 180) % 360 - 180
    pose = -17 + row * 1e-6, longitude, 100 + row / 50, row / 100, -1, (355 + row / 50) % 360
    return dict(
        zip(("latitude", "longitude", "altitude", "roll", "pitch", "yaw"), pose, strict=True)
    )


def held(row):
    return flown(row) | {x: flown(row - row % 20)[x] for x in ("latitude", "longitude", "altitude")}


def aged(row):
    return flown(row - 7 - row % 20) | dict.fromkeys(
        ("position_age", "attitude_age"), (7 + row % 20) / 100
    )


@pytest.mark.parametrize(
    "meta_at",
    [
        flown,
        lambda row: flown(row) if row % 100 == 30 else {},
        lambda row: {"latitude": 0, "longitude": 0} if 400 < row < 700 else flown(row),
        held,
        aged,
    ],
    ids=["each line", "1 Hz", "an outage", "repeated", "with ages"],
)
def test_poses_are_interpolated(meta_at):
    rows = np.arange(0, 999, 0.5)
    error = track_of(meta_at).poses(rows) - [list(flown(row).values()) for row in rows]
    assert np.abs((error + 180) % 360 - 180).max() < 1e-8


def test_no_pose_is_made_up_far_from_a_fix():
    track = track_of(lambda row: flown(row) if row < 100 or 700 < row < 800 else {})
    assert np.isnan(track.poses(np.array([50.0, 400, 900, 990]))[:, 0]).tolist() == [0, 1, 0, 1]


def test_without_an_attitude_the_platform_is_level_and_looks_ahead():
    track = track_of(lambda row: {"latitude": 60 - row * 1e-6, "longitude": row * 2e-6})
    assert not track.has_attitude
    assert track.poses(np.array([500.0]))[0, 3:] == pytest.approx([0, 0, 135], abs=0.01)


@pytest.mark.parametrize("wrong", [{"latitude": 481000000}, {"longitude": 1130.0}, {"yaw": 35500}])
def test_other_units_are_counted_and_left_out(wrong):
    track = track_of(lambda row: flown(row) | wrong, 5)
    assert (track.impossible, track.has_position) == (5, False)
    assert track.first_impossible.startswith("Row 0")
    assert "must be degrees" in track.first_impossible
