"""Folders, patterns, bad files and --resume."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import streamer
from streamer.campaign.inputs import find_inputs
from streamer.products.event_records import collect_events, events_in
from streamer.runtime.rotating_log import ROTATE_BYTES, json_lines
from tests.streamer.campaign.flights import CUBE, CUTS, products, unmix, write_flights
from tests.streamer.cli.commands import refusal
from tests.system.processes import assert_product_is
from tests.systems import needs_posix


def scenes(*arguments, **how):
    return [source.scene for source in find_inputs(arguments, **how).scenes]


def test_each_scene_is_taken_once_however_it_is_named():
    write_flights()
    headers = [f"flights/{name}.hdr" for name in CUTS]
    assert scenes("flights") == scenes("flights/*") == scenes("**/*.hdr") == headers
    assert scenes("fl*/[ab].img") == ["flights/a.img", "flights/b.img"]
    absolute = str(Path("flights/c.hdr").resolve())
    assert scenes("flights/c.img", absolute, "flights") == ["flights/c.img", *headers[:2]]


@needs_posix("mkfifo")
def test_a_folder_yields_only_its_cubes():
    others = {"white": CUBE, "a_obs_ort": CUBE, "rgb": CUBE[..., :3], "._a": CUBE}
    write_flights("flights", {"a": CUBE, **others})
    write_flights("flights/day [2]", {"b": CUBE})
    np.save("flights/c.npy", CUBE)
    np.save("flights/mask.npy", CUBE[..., 0])
    Image.new("L", (9, 9)).save("flights/a.png")
    Path("flights/log.txt").write_text("clear sky")
    Path("flights/loop").symlink_to(".")
    os.mkfifo("flights/pipe")
    unmix("flights/a.hdr", "--out", "flights/out")
    found = scenes("flights", reserved=[Path("flights/white.img")])
    assert found == ["flights/a.hdr", "flights/c.npy", "flights/day [2]/b.hdr"]
    assert scenes("flights/day [2]/b.hdr") == ["flights/day [2]/b.hdr"]
    for nothing in "flights/out", "flights/out/*/*.hdr", "*.tif":
        assert f"no spectral cube in {nothing}" in refusal("unmix", nothing)


def test_namesakes_stay_apart():
    write_flights("may/raw", {"line": CUTS["a"], "other": CUTS["a"]})
    write_flights("june/raw", {"line": CUTS["c"]})
    np.save("may/raw/other.npy", CUBE)
    unmix("may", "june")
    assert products() == ["june_raw_line", "may_raw_line", "other_img", "other_npy"]
    assert_product_is(Path("out/june_raw_line"), streamer.unmix(CUTS["c"], 5))


@pytest.mark.parametrize("joint", [[], ["--joint"]])
def test_bad_files_are_listed_at_the_end_and_the_others_are_unmixed(joint):
    write_flights()
    os.truncate("flights/a.img", 100)
    Path("flights/broken.hdr").write_text("ENVI\nsamples = many")
    done = unmix("flights", "absent.hdr", *joint, code=2)
    assert products() == ["b", "c"]
    assert "[5/5]" in done.out and done.out.endswith("5 scenes: 2 unmixed, 3 failed\n")
    failures = done.err.splitlines()
    assert len(failures) == 3
    assert all(any(x in line for line in failures) for x in ("a.img", "broken.hdr", "absent.hdr"))


def test_resume_makes_only_what_is_missing_changed_or_damaged():
    write_flights()
    unmix("flights/a.img")
    Path("out/a/quicklook.png").unlink()
    assert "2 unmixed, 1 already done" in unmix(Path("flights").resolve(), "--resume").out
    assert products() == ["a", "b", "c"] and Path("out/a/quicklook.png").exists()
    assert "3 already done" in unmix("flights", "--resume", "--abundances", "ucls").out
    os.utime("flights/b.img", ns=(0, 0))
    os.truncate("out/c/abundances.img", 100)
    unmix("flights", "--resume")
    assert products() == ["a", "b", "b-2", "c", "c-2"]


@pytest.mark.parametrize(
    "option", ["-p4", "--classify", "--bands=2-", "--mask=mask.npy", "--joint"]
)
def test_resume_takes_no_product_of_other_options(option):
    write_flights(cubes={"a": CUBE})
    np.save("mask.npy", np.ones(CUBE.shape[:2]))
    unmix("flights")
    for _ in range(2):
        unmix("flights", "--resume", option)
    assert products() == ["a", "a-2"]


def test_nothing_imports_dask_without_a_scheduler():
    write_flights()
    command = [sys.executable, "-X", "importtime", "-m", "streamer", "unmix", "flights", "--joint"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "streamer.campaign.joint_run" in imported
    assert imported.isdisjoint({"dask", "distributed", "xarray"})


def test_resume_collects_the_events_that_an_interrupted_run_did_not():
    write_flights(cubes={"a": CUBE[:25], "b": CUBE[25:]})
    unmix("flights/a.hdr", "--objects")
    Path("out/events.jsonl").unlink()
    for _ in range(2):
        unmix("flights", "--objects", "--resume")
        assert events_in(Path("out")) == events_in(Path("out/a")) + events_in(Path("out/b")) != []


def test_a_campaign_keeps_more_events_than_a_rotating_log_would():
    products = [Path(f"scene-{number}") for number in range(6)]
    for product in products:
        product.mkdir()
        (product / "events.jsonl").write_bytes(json_lines([{product.name: "x" * ROTATE_BYTES}]))
    collect_events(products, Path())
    assert len(events_in(Path())) == 6


def test_files_of_one_name_share_no_event_ids():
    for month, lines in ("may", 25), ("june", 24):
        write_flights(month, {"line": CUBE[:lines]})
        unmix(month, "--objects")
    first, second = ({x["id"] for x in events_in(Path("out", name))} for name in ("line", "line-2"))
    assert first and second and not first & second
