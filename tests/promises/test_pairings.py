"""Real daemons and clients of each release with today's, in both directions."""

import json
import signal
from contextlib import ExitStack

import numpy as np
import pytest

import streamer
from tests.promises import stored
from tests.promises.checkouts import LIVE, RELEASES, TODAY, WIRE, unpacked
from tests.promises.streams import scenes
from tests.system.processes import PATIENCE_S, abundances_of, report_of

pytestmark = pytest.mark.releases

FIELD = scenes.field()
LINES, CUT = 40, 20
# Both use only what the first release offered.
SENDER = f"""
import numpy as np, streamer
cube = np.load("field.npy")
with streamer.Sender("{WIRE}", keys=streamer.Keys.load("site.key")) as sender:
    sender.start_scene(
        "sent", samples=cube.shape[1], bands=cube.shape[2], dtype=cube.dtype, lines=len(cube),
        line_period_s=60,
    )
    for line in cube:
        sender.send_line(line)
    sender.end_scene()
    assert sender.wait_acknowledged({PATIENCE_S}) and not sender.failures
"""
SUBSCRIBER = f"""
import json, streamer
finished, keys = [], streamer.Keys.load("site.key")
with streamer.Subscriber("{LIVE}", keys=keys, on_finished=finished.append) as subscriber:
    assert subscriber.wait_for_processor({PATIENCE_S})
    print("listening", flush=True)
    lines = [[x.scene, x.row, x.model, x.names, x.abundances.tolist()] for x in subscriber]
print(json.dumps([lines, [[x.scene, str(x.folder), x.final_index] for x in finished]]))
"""


@pytest.fixture(scope="module")
def checkouts(tmp_path_factory):
    return {commit: unpacked(commit, tmp_path_factory.mktemp(commit)) for commit in RELEASES}


@pytest.fixture
def folder(tmp_path):
    np.save(tmp_path / "field.npy", FIELD.counts[:LINES])
    table = np.column_stack([np.arange(scenes.BANDS), scenes.SCALE * FIELD.spectra.T])
    header = ",".join(["band", *FIELD.names])
    np.savetxt(tmp_path / "spectra.csv", table, "%g", ",", header=header, comments="")
    return tmp_path


@pytest.mark.parametrize("commit", RELEASES)
@pytest.mark.parametrize("old_part", ["processor", "clients"])
def test_sensors_and_listeners_work_with_the_other_versions_processor(
    checkouts, folder, commit, old_part
):
    processors, clients = checkouts[commit], TODAY
    if old_part == "clients":
        processors, clients = clients, processors
    checkouts[commit].run(folder, "keygen", "site")
    key = "--key=site.key"
    flags = key, "--fixed-endmembers=spectra.csv", f"--scene-lines={CUT}", "--scenes=4"
    with ExitStack() as stack:
        processor = stack.enter_context(processors.processor(folder, *flags))
        subscriber = stack.enter_context(clients.python(folder, "-c", SUBSCRIBER))
        top = stack.enter_context(
            clients.command(folder, "top", "--json", key, f"--connect={LIVE}")
        )
        subscriber.wait_for("listening")
        top.wait_for('"attached"')
        with clients.python(folder, "-c", SENDER) as sender:
            assert sender.wait() == 0, sender.output
        clients.run(folder, "simulate", "field.npy", key, f"--bind={WIRE}", "--line-rate=100")
        assert processor.wait() in (0, 3), processor.output  # under load, lines may be late
        assert subscriber.wait() == 0, subscriber.output
        top.wait_for('"finished"', times=4)
        top.process.send_signal(signal.SIGTERM)
        top.wait()

    cuts = [(f"{name}_{row:09d}", row) for name in ("sent", "field") for row in (0, CUT)]
    lines, finished = json.loads(subscriber.output.splitlines()[-1])
    assert [x[:4] for x in lines] == [
        [name, row, 1, list(FIELD.names)] for name, _ in cuts for row in range(CUT)
    ]
    truth = FIELD.shares[:LINES]
    np.testing.assert_allclose([x[4] for x in lines], [*truth, *truth], atol=0.02)
    assert finished == [[name, f"out/{name}", [0, 1, 2, 3]] for name, _ in cuts]
    told = [json.loads(line) for line in top.output.splitlines()]
    assert [x["scene"] for x in told if x["event"] == "finished"] == [name for name, _ in cuts]
    for name, row in cuts:
        product = folder / "out" / name
        assert report_of(product)["lines"]["lost"] == 0
        np.testing.assert_allclose(abundances_of(product), truth[row : row + CUT], atol=0.02)


def test_todays_processor_takes_over_from_one_of_the_release_that_was_killed(checkouts, tmp_path):
    """It needs the release's journal, stamps, events, recording, and the carry at the sensor."""
    release, total = checkouts["d16abc4"], 2 * stored.CUT
    stored.teach(release, tmp_path)
    with streamer.Sender(f"ipc://{tmp_path}/wire") as sender:
        stored.cut_the_power(release, tmp_path, sender)
        with TODAY.processor(tmp_path, *stored.FLAGS, "--sensor-scenes=1") as processor:
            stored.send_rows(sender, stored.SENT, total)
            sender.end_scene()
            assert sender.wait_acknowledged(PATIENCE_S)
            assert processor.wait() == 0, processor.output

    products = sorted(path for path in (tmp_path / "out").glob("*") if path.is_dir())
    assert [path.name for path in products] == ["belt_000000000", "belt_000000024"]
    stored.assert_holds_rows(products[1], stored.CUT, total)
    recordings = [np.fromfile(path, "<i2") for path in sorted(tmp_path.glob("recordings/*.img"))]
    np.testing.assert_array_equal(np.concatenate(recordings), scenes.belt().counts[:total].ravel())
    events = map(json.loads, (tmp_path / "out/events.jsonl").read_text().splitlines())
    told = sorted((x["first_row"], x["state"]) for x in events)
    # The object from row 20 lies across the cut, so that only the carry knows where it began.
    assert told == [(row, x) for row in (8, 12, 20, 33, 37, 45) for x in ("began", "ended")]


@pytest.mark.parametrize(
    ("commit", "flags"),
    [
        ("ff7bfa8", "--preset=accurate --library=spectra.csv"),
        ("ff7bfa8", "--fixed-endmembers=spectra.csv --classify --bands=2-20"),
        ("d16abc4", "--materials=spectra.csv --objects --background=calcite"),
        ("d16abc4", "-p 4 --target=spectra.csv --anomaly --format=geotiff"),
    ],
)
def test_resume_skips_what_the_release_unmixed(checkouts, folder, commit, flags):
    command = "unmix", "field.npy", "--backend=cpu", *flags.split()
    checkouts[commit].run(folder, *command)
    TODAY.run(folder, *command, "--resume")
    assert [path.name for path in (folder / "out").glob("*/")] == ["field"]
    assert report_of(folder / "out/field")["version"] != streamer.__version__
