"""What a user stored with the release d16abc4 opens whole. stored.py says how it was made."""

import csv
import json
import signal
import tarfile

import numpy as np
import pytest
from click.testing import CliRunner

import streamer
from deadlines import DeadlineReport, LineTimings
from streamer.cli import streamer as commands
from tests.promises import stored
from tests.promises.checkouts import TODAY
from tests.promises.stored import CUT, SENT
from tests.promises.streams import scenes
from tests.system.processes import abundances_of, image_of, report_of

BELT = scenes.belt()
REFLECTANCES = BELT.counts / scenes.SCALE
PRODUCT = "out/belt_000000000"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    with tarfile.open(stored.RELEASED / "d16abc4.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def printed(*arguments):
    result = CliRunner().invoke(commands, arguments, obj={}, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_a_products_report_and_timings_are_read_and_its_pictures_drawn(folder):
    report = report_of(folder / PRODUCT)
    assert json.loads(printed("report", PRODUCT, "--json")) == report
    assert report.items() >= json.loads(json.dumps(_known_in(report))).items()
    timings = LineTimings.from_csv((folder / PRODUCT / "timings.csv").read_text())
    assert 1e3 * timings.latency.max() == pytest.approx(report["latency_ms"]["max"], abs=0.01)
    exported = csv.DictReader(printed("report", PRODUCT, "--csv=-").splitlines())
    assert [int(line["row"]) for line in exported] == list(range(CUT))

    assert "deadline MET" in printed("report", PRODUCT)
    page = (folder / PRODUCT / "report.html").read_text(encoding="utf-8")
    assert all(name in page for name in BELT.names)
    assert (folder / PRODUCT / "quicklook.png").read_bytes().startswith(b"\x89PNG")


def _known_in(report):
    """The deadline's keys that the release wrote, as they are read today."""
    read = DeadlineReport.from_json(report).to_json()
    return {key: read[key] for key in ("verdict", "lines", "latency_ms", "parts_ms", "busy_ms")}


@pytest.mark.parametrize("name", ["endmembers.csv", "endmembers.sli"])
def test_a_products_endmembers_unmix_another_scene(folder, name):
    result = streamer.unmix(
        REFLECTANCES, fixed_endmembers=folder / PRODUCT / name, abundances="fcls"
    )
    assert tuple(result.names) == BELT.names
    np.testing.assert_array_equal(result.abundances.argmax(axis=2), BELT.shares.argmax(axis=2))


def test_the_taught_file_gives_the_classes_that_it_gave(folder):
    result = streamer.unmix(
        REFLECTANCES[:CUT], materials="taught.csv", wavelengths=scenes.WAVELENGTHS_NM
    )
    assert tuple(result.names) == BELT.names
    np.testing.assert_array_equal(result.classes, image_of(folder / PRODUCT, "classes"))
    np.testing.assert_allclose(result.abundances, abundances_of(folder / PRODUCT), atol=1e-3)


@pytest.mark.parametrize(("start", "stop"), [(0, CUT), (CUT, SENT)], ids=["whole", "cut off"])
def test_a_recording_holds_its_lines_and_references(folder, start, stop):
    (header,) = folder.glob(f"recordings/belt_{start:09d}-*.hdr")
    references = {kind: header.with_suffix(f".{kind}.npy") for kind in ("dark", "white")}
    result = streamer.unmix(header, fixed_endmembers=BELT.spectra, **references)
    wanted = streamer.unmix(REFLECTANCES[start:stop], fixed_endmembers=BELT.spectra)
    np.testing.assert_allclose(result.abundances, wanted.abundances, atol=1e-3)


def test_a_processor_finishes_the_journal_and_leaves_the_rest_alone(folder):
    before = {x: x.read_bytes() for x in folder.glob("[or]*/**/[!.]*") if x.is_file()}
    with TODAY.processor(folder, *stored.FLAGS) as processor:
        processor.wait_for("belt_000000024.incomplete")
        processor.process.send_signal(signal.SIGTERM)
        assert processor.wait() == 0, processor.output
    product = folder / "out/belt_000000024.incomplete"
    stored.assert_holds_rows(product, CUT, SENT)
    assert not list(folder.glob("out/.streamer-journal-*"))
    assert [path for path, data in before.items() if path.read_bytes() != data] == []
