"""Each kind of log gives a cube's lines the poses and times at which they were flown."""

import math
import re
import socket
import time
from datetime import UTC, datetime
from functools import reduce

import numpy as np
import pytest
from pymavlink import mavutil

from streamer.errors import InputError
from streamer.flight.mavlink import Autopilot, Fixes
from streamer.flight.track import Track
from streamer.formats.envi_header import format_header
from streamer.formats.geo.navigation_files import read_log
from streamer.formats.geo.navigation_log import POSE
from streamer.job.flight import Flight

LINES, PERIOD_S = 300, 0.02
START = datetime(2026, 5, 1, 23, 59, 57, 250_000, UTC).timestamp()  # so that midnight comes
TIMES = START + np.arange(LINES) * PERIOD_S
FIXES = np.arange(START - 1.25, START + 8, 0.2)
GPS_S = 18 - 315_964_800  # from Unix seconds to GPS seconds
TIMED = {"acquisition time": "2026-05-01T23:59:57.25Z", "fps": 50}
DATED = {"acquisition date": "2026-05-01"}


def pose_at(time):
    s = time - START
    return -33.5 + 1e-4 * s, -70.25 - 2e-4 * s, 900 + s, 2 - s, 0.5 * s, (357 + s) % 360


def write_rows(path, rows, heading="", delimiter=" "):
    path.write_text(heading + "".join(delimiter.join(map(str, row)) + "\n" for row in rows))
    return path


def table(folder, times=FIXES):
    rows = [(x, *pose_at(x)) for x in times]
    return write_rows(folder / "log.csv", rows, f"time,{','.join(POSE)}\n", ",")


def spreadsheet(folder):
    """Other names, units and order, with ISO times, decimal commas and a torn end."""
    text = "Flight 7\r\nHeading [rad];Lon (deg);Lat (deg);Alt_ft;roll_rate;Roll;Pitch;UTC\r\n"
    for time_s in FIXES:
        latitude, longitude, altitude, roll, pitch, yaw = pose_at(time_s)
        numbers = math.radians(yaw), longitude, latitude, altitude / 0.3048, 9, roll, pitch
        text += ";".join(map(str, numbers)).replace(".", ",")
        text += f";{datetime.fromtimestamp(time_s, UTC).isoformat()}\r\n"
    (folder / "log.csv").write_text(text + "0,1;-70", encoding="utf-16", newline="")
    return folder / "log.csv"


def by_row(folder):
    rows = [(row, TIMES[row], *pose_at(TIMES[row])) for row in range(0, LINES, 10)]
    return write_rows(folder / "log.txt", rows, f"# row time {' '.join(POSE)}\n")


def hyspex(folder):
    rows = []
    for line, time_s in enumerate(TIMES, 1):
        latitude, longitude, *rest = pose_at(time_s)
        rows.append((line, longitude, latitude, *rest, (time_s + GPS_S) % 604_800))
    return write_rows(folder / "c.txt", rows, delimiter="\t")


def resonon(folder):
    write_rows(folder / "c.img.times", (812.5 + TIMES - START)[:, None])
    rows = []
    for time_s in np.arange(START, START + 7, 0.1):
        latitude, longitude, altitude, *angles = pose_at(time_s)
        rows.append(
            (time_s + GPS_S, *np.radians(angles), longitude, latitude, altitude, 0, 0, 0, 0)
        )
    return write_rows(folder / "c.lcf", rows, delimiter="\t")


def sbet(folder):
    records = np.zeros((len(FIXES), 17))
    poses = np.array([pose_at(x) for x in FIXES])
    records[:, 0] = (FIXES + GPS_S) % 604_800
    records[:, [1, 2, 7, 8, 9]] = np.radians(poses[:, [0, 1, 3, 4, 5]])
    records[:, 3] = poses[:, 2]
    records[:, 9:11] += 0.3
    records.tofile(folder / "sbet_7.out")
    return folder / "sbet_7.out"


def specim(folder, attitude="PASHR"):
    bodies = []
    for time_s in FIXES.round(1):
        latitude, longitude, altitude, roll, pitch, yaw = pose_at(time_s)
        moment = datetime.fromtimestamp(time_s, UTC)
        clock = moment.strftime("%H%M%S.%f")[:9]
        south, west = (int(-x) * 100 + -x % 1 * 60 for x in (latitude, longitude))
        bodies.append(f"GPGGA,{clock},{south:.7f},S,0{west:.7f},W,4,12,0.8,{altitude},M,47,M,,")
        if attitude == "PASHR":
            bodies.append(f"PASHR,{clock},{yaw},T,{roll},{pitch},0,0,0,0,2,1")
        else:
            bodies += [f"PRDID,{pitch},{roll},{yaw}", "PRDID,9,9,9"]
        if not moment.microsecond and time_s > START:
            row = int(np.searchsorted(TIMES, time_s).clip(max=LINES - 1))
            delay = round((TIMES[row] - time_s) * 1e4)
            bodies += [f"GPZDA,{clock},{moment:%d,%m,%Y},,"] + [f"SPTSMP,{delay},{row + 1},0"] * (
                delay >= 0
            )
    lines = [f"${x}*{reduce(lambda a, b: a ^ b, x.encode()):02X}" for x in bodies]
    lines[14] = lines[14][:30]  # cut short
    (folder / "c.nav").write_text("\r\n".join(lines))
    return folder / "c.nav"


def navigation(folder, log, header=None, **options):
    (folder / "c.img").write_bytes(bytes(LINES))
    (folder / "c.hdr").write_bytes(format_header((LINES, 1, 1), np.dtype("u1"), header or {}))
    return Flight(navigation=log, **options).navigation_of(str(folder / "c.hdr"), LINES)


def assert_flown(found):
    assert not found.warning
    track = Track()
    for row in range(LINES):
        track.add(row, *found.at(row))
    np.testing.assert_allclose([found.at(row)[0] for row in range(LINES)], TIMES, 0, 1e-3)
    error = track.poses(np.arange(LINES, dtype=float)) - [pose_at(x) for x in TIMES]
    assert np.all(np.abs((error + 180) % 360 - 180) < [1e-7] * 2 + [1e-3] * 4)


@pytest.mark.parametrize(
    ("write", "header"),
    [
        (table, TIMED),
        (lambda folder: table(folder, TIMES), {}),
        (spreadsheet, TIMED),
        (by_row, {}),
        (hyspex, DATED),
        (resonon, {}),
        (sbet, TIMED),
        (lambda folder: specim(folder) and sbet(folder), {}),  # the times are those of the .nav
        (specim, {}),
        (lambda folder: specim(folder, "PRDID"), {}),
    ],
)
def test_a_log_gives_each_lines_time_and_pose(tmp_path, write, header):
    assert_flown(navigation(tmp_path, write(tmp_path), header))


@pytest.mark.parametrize("write", [hyspex, resonon, specim])
def test_a_cameras_own_log_is_found_beside_its_cube(tmp_path, write):
    write(tmp_path)
    assert_flown(navigation(tmp_path, None, DATED))


def test_the_offset_is_added_to_the_logs_times(tmp_path):
    log = write_rows(
        tmp_path / "l", [(x + 18, *pose_at(x)) for x in FIXES], f"t {' '.join(POSE)}\n"
    )
    assert_flown(navigation(tmp_path, log, TIMED, navigation_offset=-18))


def test_a_log_without_a_date_gives_poses_and_no_time(tmp_path):
    time_s, meta = navigation(tmp_path, hyspex(tmp_path)).at(0)
    assert (time_s, meta["latitude"]) == (None, -33.5)


def test_frame_numbers_wrap(tmp_path):
    text = ""
    for second in range(4):
        text += f"$GPGGA,12000{second},480{second}.0,N,01100.0,E,1,9,1,500,M,47,M,,\n"
        text += f"$SPTSMP,0,{(1 + 4000 * second) % 10_000},0\n"
    (tmp_path / "c.nav").write_text(text)
    found = Flight(navigation=tmp_path / "c.nav").navigation_of("c", 12_000)
    assert found.at(11_000)[1]["latitude"] == pytest.approx(48 + 2.75 / 60)


@pytest.mark.parametrize(
    ("write", "header", "words"),
    [
        (table, TIMED | {"acquisition time": "2026-05-03T10:00:00Z"}, "2026-05-01 .* 2026-05-03"),
        (sbet, TIMED | {"acquisition time": "2026-05-03T10:00:00Z"}, "another flight"),
        (resonon, {"acquisition date": "2026-04-20"}, "2026-05-01 .* 2026-04-20"),
        (table, {}, "nothing says which belongs to which"),
    ],
)
def test_a_log_that_does_not_fit_gives_a_warning_and_no_pose(tmp_path, write, header, words):
    found = navigation(tmp_path, write(tmp_path), header)
    assert re.search(words, found.warning)
    assert not any(found.at(row)[1] for row in range(LINES))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Roll\tPitch\tYaw\tLat\tLon\tAlt\tTimestamp\tGps_UTC_Date&Time\n", "Headwall"),
        ("time,lat,lon\n1,481000000,115000000\n", "must be degrees"),
        ("time,lat,lon\n1777627800000,48,11\n", "Unix seconds"),
        ("time,lat,lon\n1,48,11\n2,north,11\n", "'north' on line 3"),
        ("time,lat,lon\n", "no position"),
        ("400 0.1\n410 0.2\n", "no navigation log"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused(tmp_path, text, words):
    (tmp_path / "log.txt").write_text(text)
    with pytest.raises(InputError, match=words):
        Flight(navigation=tmp_path / "log.txt")


def position(mav, booted_s, pose):
    whole = (round(x) for x in np.multiply(pose[:3], (1e7, 1e7, 1e3)))
    return mav.global_position_int_encode(round(booted_s * 1e3), *whole, 0, 0, 0, 0, 65535)


def attitude(mav, booted_s, pose):
    return mav.attitude_encode(round(booted_s * 1e3), *np.radians(pose[3:]), 0, 0, 0)


def test_an_autopilots_late_and_slow_fixes_are_interpolated_on_its_own_clock():
    vehicle, gimbal = (mavutil.mavlink.MAVLink(None, 1, component) for component in (1, 154))
    fixes, track, rng = Fixes(), Track(), np.random.default_rng(0)
    coming = []
    for number, time_s in enumerate(FIXES):
        arrived = time_s + rng.uniform(0, 0.15) * (number > 0)
        for mav, make in (vehicle, position), (vehicle, attitude), (gimbal, attitude):
            message = make(
                mav, time_s - START + 500, pose_at(time_s) if mav is vehicle else [0] * 6
            )
            message.pack(mav)
            coming.append((arrived, message))
    for row, time_s in enumerate(TIMES):
        while coming[0][0] <= time_s:
            fixes.take(*coming.pop(0)[::-1])
        track.add(row, time_s, fixes.meta_at(row, time_s))
    error = track.poses(np.arange(LINES, dtype=float)) - [pose_at(x) for x in TIMES]
    assert np.all(np.abs((error + 180) % 360 - 180) < [2e-7] * 2 + [2e-3] * 4)
    assert fixes.meta_at(0, TIMES[-1] + 10) == {}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.mark.parametrize(("ours", "theirs"), [("udpin", "udpout"), ("tcp", "tcpin")])
def test_poses_come_from_pymavlinks_own_sender(ours, theirs):
    address = f"127.0.0.1:{free_port()}"
    vehicle = mavutil.mavlink_connection(f"{theirs}:{address}", source_system=1, source_component=1)
    autopilot = Autopilot(f"{ours}:{address}")
    began, asked, meta = time.monotonic(), set(), {}
    try:
        while (now := time.monotonic() - began) < 20 and not (len(asked) == 2 and "roll" in meta):
            vehicle.mav.heartbeat_send(2, mavutil.mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA, 0, 0, 0)
            for make in position, attitude:
                vehicle.mav.send(make(vehicle.mav, now, pose_at(START)))
            if wish := vehicle.recv_match(type="COMMAND_LONG", blocking=True, timeout=0.02):
                asked.add(wish.param1)
            meta = autopilot.meta_at(0, time.time())
    finally:
        vehicle.close()
        autopilot.close()
    assert [meta[key] for key in POSE] == pytest.approx(pose_at(START))
    assert asked == {30, 33}


@pytest.mark.parametrize("url", ["mqtt://127.0.0.1", "udpin:14550", "udpin:127.0.0.1:99999"])
def test_a_wrong_address_is_refused(url):
    with pytest.raises(InputError, match=url):
        Autopilot(url)


@pytest.mark.parametrize("row", ["48,125;11,5;1.120", "48.125;11.5;1,120", "48,125;11,5;1 120,0"])
def test_a_thousands_separator_is_no_decimal_mark(tmp_path, row):
    (path := tmp_path / "log.csv").write_text(f"lat;lon;alt\n{row}\n")
    assert read_log(path).poses[0, :3].tolist() == [48.125, 11.5, 1120]
