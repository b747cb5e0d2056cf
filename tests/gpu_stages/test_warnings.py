"""Each warning is raised by its fault, and by no good result."""

import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import streamer
from benchmarks import accuracy
from gpu_stages.core import blocked_scene
from streamer.cli.unmix import command
from tests import real_data
from tests.reference import small_scene
from tests.townscape import townscape

LINEAR = small_scene(lines=48, bands=60, snr_db=45)
STRANGER = 5000 + 4500 * np.sin(np.linspace(0, 9, 60))
ROOT = Path(__file__).parents[2]


@cache
def town():
    spectra = small_scene(bands=60, endmembers=4, seed=5).spectra
    return townscape(spectra, size=56, variability=0.02).cube


@cache
def mixed():
    return real_data.mixtures(LINEAR.spectra, purity=0.6, snr_db=50, size=48).cube


def changed(place, value):
    cube = LINEAR.cube().astype(np.float32)
    cube[place] = value
    return cube


def spiked():
    return changed(np.s_[20, 11, 7], 200_000)


def varied():
    """Four materials that vary much, one of them dark."""
    spectra = 1 + 0.8 * np.cos(np.outer(np.arange(1, 5), np.linspace(0, np.pi, 60)))
    return townscape(spectra * [[1], [1], [0.1], [1]], size=56, variability=0.08).cube


def warned(cube, count=None, **options):
    return {x.code: x.text for x in streamer.unmix(cube, count, **options).warnings}


FAULTS = {
    "spike_endmember": (lambda: warned(spiked(), 5), "line 20, sample 11.*--preset accurate"),
    "impossible_endmember": (lambda: warned(changed(np.s_[3:9, :9, :9], -5000), 5), "zero.*--mask"),
    "too_many_endmembers": (lambda: warned(LINEAR.cube(), 8), "a smaller -p"),
    "duplicate_endmembers": (lambda: warned(town(), 8), r"Endmembers \d and \d"),
    "too_few_endmembers": (lambda: warned(LINEAR.cube(), 3), "a larger -p"),
    "no_pure_pixels": (lambda: warned(mixed(), 5), "--extract minvol"),
    "scene_not_linear": (lambda: warned(town(), 4, extract="minvol"), "--preset accurate"),
    "untypical_endmembers": (lambda: warned(varied(), 4), "--preset accurate"),
    "impossible_abundances": (lambda: warned(town(), 8), r"\d+% of .*--preset accurate"),
    "unexplained_region": (
        lambda: warned(changed(np.s_[30:39, :9], STRANGER), fixed_endmembers=LINEAR.spectra),
        r"line 3\d, sample \d;",
    ),
    "fixed_spectra_misfit": (
        lambda: warned(LINEAR.cube(), fixed_endmembers=LINEAR.spectra[:3, ::-1]),
        "wavelengths and units",
    ),
}


@pytest.mark.parametrize("code", FAULTS)
def test_a_fault_gives_its_warning_with_advice(code):
    run, advice = FAULTS[code]
    assert re.search(advice, run()[code])


def test_every_code_is_tested_and_in_the_manual():
    source = (ROOT / "gpu_stages/final/checks.py").read_text(encoding="utf-8")
    assert set(re.findall(r'ResultWarning\(\s+"(\w+)"', source)) == FAULTS.keys()
    page = (ROOT / "docs/products.md").read_text(encoding="utf-8")
    assert [code for code in FAULTS if f"| `{code}` |" not in page] == []


def test_good_results_and_the_advice_give_none():
    assert warned(LINEAR.cube(), 5) == {}
    assert warned(LINEAR.cube(), fixed_endmembers=LINEAR.spectra) == {}
    assert warned(LINEAR.abundances(0, 48) @ LINEAR.spectra, 5) == {}  # no noise
    assert warned(town(), 4, preset="accurate") == {}
    assert warned(spiked(), 5, preset="accurate") == {}
    assert warned(mixed(), 5, extract="minvol") == {}


def test_a_small_object_is_no_spike_and_a_spike_is_told_alone():
    assert "spike_endmember" not in warned(changed(np.s_[30, 9], STRANGER), 6)
    assert warned(spiked(), 5).keys() <= {"spike_endmember", "impossible_abundances"}


def test_a_long_scene_with_many_bands_is_checked_on_a_part(monkeypatch):
    cube = small_scene(lines=70, samples=16, bands=410, endmembers=4).cube()
    monkeypatch.setattr(blocked_scene, "BLOCK_VALUES", cube[0].size)
    for count, codes in (4, set()), (2, {"too_few_endmembers"}):
        assert warned(cube, count).keys() - {"impossible_abundances"} == codes


def test_the_terminal_and_both_reports_tell(tmp_path):
    np.save(tmp_path / "a.npy", spiked())
    done = CliRunner().invoke(command, [str(tmp_path / "a.npy"), "-p", "5", "--out", str(tmp_path)])
    assert done.exit_code == 0
    assert re.search(r"WARNING +Endmember \d is a spike", done.output)
    entry = json.loads((tmp_path / "a/report.json").read_text())["warnings"][0]
    assert entry == {"code": "spike_endmember", "text": warned(spiked(), 5)["spike_endmember"]}
    assert entry["text"] in (tmp_path / "a/report.html").read_text(encoding="utf-8")


def test_the_default_scene_gives_none():
    assert warned(accuracy.preset_scene.__wrapped__("cuprite-sim").cube, 19) == {}


def test_on_real_scenes_the_default_warns_and_accurate_does_not(data_dir):
    for scene in accuracy.real_scenes(data_dir).values():
        assert "--preset accurate" in warned(scene.cube)["impossible_abundances"]
        assert warned(scene.cube, len(scene.endmembers), preset="accurate") == {}
