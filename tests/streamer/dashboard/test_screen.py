"""The dashboard under Textual's pilot, listening to a real publisher."""

import asyncio
import functools
import re
import time
from contextlib import asynccontextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from rich.cells import cell_len

from gpu_stages import Event
from streamer.dashboard.app import Dashboard
from streamer.dashboard.layout import PAGES, arrange
from streamer.dashboard.legend import NEW_FOR_S
from streamer.dashboard.verdict import verdict_of
from streamer.products.event_records import record_of
from streamer.runtime.system import private_endpoint
from streamer.telemetry.listener import Listener
from streamer.telemetry.messages import FRAME, HISTORY
from tests.reference import small_scene
from tests.stages_of_users import Brightness
from tests.streamer.telemetry.rig import PATIENCE_S, Rig

SMALL, LARGE = (80, 24), (160, 48)


def piloted(test):
    return functools.wraps(test)(lambda **fixtures: asyncio.run(test(**fixtures)))


class Operator:
    def __init__(self, rig):
        self.rig, self.now, self.pilot, self.more_rigs = rig, 0.0, None, []

    @property
    def strips(self):
        return self.pilot.app.screen._compositor.render_strips()

    @property
    def word(self):
        return verdict_of(self.pilot.app.state).word

    async def look(self):
        for rig in filter(None, (self.rig, *self.more_rigs)):
            rig.tick()
        await asyncio.sleep(0.01)
        for _ in range(4):  # a whole round of the panels
            self.pilot.app.tick()
        await self.pilot.pause(0)
        return "\n".join(strip.text for strip in self.strips)

    async def sees(self, *texts):
        deadline = time.monotonic() + PATIENCE_S
        while True:
            screen = await self.look()
            if all(text in re.sub(" +", " ", screen) for text in texts):
                return screen
            assert time.monotonic() < deadline, screen

    def picture(self):
        x, y, width, height = self.pilot.app.query_one("#waterfall").region
        return [strip.crop(x, x + width) for strip in self.strips[y + 1 : y + height]]


@asynccontextmanager
async def watching(rig, size=SMALL, endpoint=None, others=()):
    operator = Operator(rig)
    with Listener(endpoint or rig.endpoint, [HISTORY, FRAME]) as listener:
        app = Dashboard(listener, *others, clock=lambda: operator.now)
        async with app.run_test(size=size) as operator.pilot:
            await operator.sees("waiting for a scene" if rig else "Waiting for a processor")
            yield operator


@pytest.mark.parametrize("size", [SMALL, LARGE])
@piloted
async def test_a_good_scene_from_start_to_verdict(rig, size):
    async with watching(rig, size) as operator:
        rig.publisher.notice("connected", "The sensor is connected.")
        rig.start("field")
        rig.feed(range(20))
        screen = await operator.sees(
            *("field · cpu back end", "20 of 40, ends in 2.0 s", "3% used, heading for 6%"),
            *("p50 7.00 ms p99 7.00 ms max 7.00 ms", "late 0 lost 0 queue 0", "100 ms ╌"),
            *("transport 1.00 ms", "statistics 4.00 ms", "endmember ", "sensor is connected"),
        )
        assert operator.word == "ON TIME" and "◀" not in screen
        assert "█▀█ █▄ █   ▀█▀ █ █▄ ▄█ █▀▀" in screen
        rig.feed(range(20, 40))
        rig.end()
        await operator.sees("final pass", "40 of 40")
        report = rig.finish()
        figures = f"busy {report.busy_ms:.0f} of 4000 ms", f"tail {report.tail_ms:.0f} ms"
        await operator.sees("✓ met field", "product written", "1 met", *figures)
        assert operator.word == "MET"


@pytest.mark.parametrize(
    ("times", "culprit", "sentence", "queue"),
    [
        ({"stages": {"clean": 0.01, "abundances": 0.2}}, "abundances", "stage takes 200 ms", 31),
        ({"sensor_s": 0.25}, "sensor lateness", "leave the sensor 250 ms behind", 0),
        ({"queue_s": 2}, "queue", "Lines queue for 2.0 s", 20),
        ({"transport_s": 0.25}, "transport", "250 ms in transport", 2),
    ],
)
@piloted
async def test_the_culprit_is_named(rig, times, culprit, sentence, queue):
    async with watching(rig) as operator:
        rig.start()
        rig.feed(range(30), **times)
        screen = await operator.sees(sentence, f"late 30 lost 0 queue {queue}")
        marked = [row for row in screen.splitlines() if "◀" in row]
        assert operator.word == "BEHIND" and len(marked) == 1 and marked[0].startswith(culprit)
        rig.end()
        await operator.sees(sentence, "queue 0 ", "◀")


@piloted
async def test_lost_and_skipped_lines_a_stall_and_a_failure_show(rig):
    async with watching(rig, LARGE) as operator:
        rig.start()
        rig.feed([*range(10), *range(13, 20)])
        rig.feed(range(20, 30), skip=True)
        await operator.sees("3 of the lines never came", "lost 3", "skipped 10", "░░")
        operator.now += 5
        await operator.sees("No line has had a result for 5 s")
        report = rig.finish()
        await operator.sees("✗ missed", report.explanation[:60])
        rig.start("second")
        rig.finish(error="the disk is full")
        await operator.sees("No product: the disk is full", "✗ failed second", "1 missed, 1 failed")


@piloted
async def test_the_picture_shows_the_abundances_where_they_are(endpoint, monkeypatch):
    monkeypatch.setenv("NO_COLOR", "1")
    spectra = np.random.default_rng(1).uniform(1, 2, (2, 36)).astype(np.float32)
    cube = np.empty((12, 40, 36), np.float32)
    cube[:, :20], cube[:, 20:], cube[10:, 30:] = spectra[0], spectra[1], np.nan
    with Rig(endpoint, endmembers=None, fixed_endmembers=spectra) as rig:
        async with watching(rig, (81, 24)) as operator:
            rig.start(cube=cube)
            rig.feed(range(12))
            await operator.sees("12 of 12", "main material")
            rows = [row.text for row in operator.picture()]
            assert len(rows) >= 13 and all(map(str.strip, rows))  # a short scene fills it
            assert re.fullmatch("1{19}2{19}", rows[-3]) and re.fullmatch("1+2+/{9}", rows[-1])
            await operator.pilot.press("right", "right")
            await operator.sees("spectrum 2 ─")
            assert operator.picture()[-3].text == " " * 19 + "█" * 19
            styles = [segment.style for strip in operator.strips for segment in strip]
            colours = [each for style in styles if style for each in (style.color, style.bgcolor)]
            assert all(colour is None or colour.is_default for colour in colours)


@pytest.mark.parametrize("size", [SMALL, LARGE])
@piloted
async def test_outputs_and_objects_are_shown(endpoint, monkeypatch, size):
    monkeypatch.setenv("NO_COLOR", "1")
    cube = np.random.default_rng(1).uniform(1, 1.1, (12, 40, 36)).astype(np.float32)
    cube[:, 20:, 0] = 10
    with Rig(endpoint, stages=[Brightness], classify=True) as rig:
        async with watching(rig, size) as operator:
            rig.start(cube=cube)
            rig.feed(range(12))
            event = Event("a", "ended", "material", "[b]PET\x1b", 3, 9, 120, 160, 50, 1.0)
            began = replace(event, id="b", state="began", name="wood")
            rig.publisher.events([record_of(x, "field", "") for x in (event, began)])
            await operator.sees("12 of 12", "Objects", "[b]PET", "wood columns 120-160 rows 3-…")
            for title in "classes ─", "brightness ─", "ends: first ─":
                await operator.pilot.press("o")
                await operator.sees(title)
            assert re.fullmatch("[ ░]{15,}█{15,}", operator.picture()[-1].text)


@piloted
async def test_cuts_differ_and_slow_lines_spread_over_the_histogram(rig):
    async with watching(rig, LARGE) as operator:
        for row in 0, 100:
            rig.start(f"{'a long name ' * 5}_{row:09d}", period_s=0.2)
            rig.feed(range(10), {"abundances": 1e-4}, transport_s=1e-4)
            rig.feed(range(10, 20), {"abundances": 1e-3}, transport_s=1e-4)
            screen = await operator.sees("20 of 40")
            rig.finish()
        _, y, width, height = operator.pilot.app.query_one("#distribution").region
        assert len(screen.splitlines()[y + height - 2][: width + 1].split()) == 2
        await operator.sees("…_000000000 busy", "…_000000100 busy")


@piloted
async def test_keys_choose_the_picture_page_and_help(rig):
    async with watching(rig) as operator:
        rig.start()
        rig.feed(range(16))
        pictures = []
        for key, title in (
            ("m", "false colour"),
            ("right", "endmember 1 ─"),
            ("left", "endmember 5 ─"),
            ("e", "Error (RMSE)"),
        ):
            await operator.pilot.press(key)
            await operator.sees(title, "16 of 40")
            pictures.append(tuple(tuple(row) for row in operator.picture()))
        assert len(set(pictures)) == 4
        for key, title in ("tab", "Spectrum of"), ("?", "Terms"), ("escape", "Latency"):
            await operator.pilot.press(key)
            assert (title == "Latency") == ("Latency" in await operator.sees(title))
        await operator.pilot.press("q")
    assert operator.pilot.app.return_code == 0


@piloted
async def test_a_paused_screen_stands_still_and_follows_a_resize(rig):
    async with watching(rig) as operator:
        rig.start()
        rig.feed(range(10))
        await operator.sees("10 of 40")
        await operator.pilot.press("space")
        paused = await operator.sees("PAUSED")
        rig.feed(range(10, 30))
        while operator.pilot.app.state.scene.progress.lines.received < 30:
            assert await operator.look() == paused
        await operator.pilot.resize_terminal(*LARGE)
        await operator.sees("Spectrum of", "10 of 40")
        await operator.pilot.press("space")
        await operator.sees("30 of 40")
        for size in (1, 1), (12, 7), (40, 40), (75, 12), (300, 80):
            await operator.pilot.resize_terminal(*size)
            for _ in PAGES:
                operator.pilot.app.action_page(1)
        await operator.pilot.resize_terminal(*SMALL)
        assert "Spectrum" not in await operator.sees("30 of 40", "q quit")


@piloted
async def test_an_index_with_another_material_is_marked_for_a_while_and_told_of(rig):
    async with watching(rig, LARGE) as operator:
        rig.start()
        rig.feed(range(2))
        assert "↻" not in await operator.sees("2 of 40", "endmember 5")
        before = rig.unmixer.model.material_ids
        rig.feed(range(2, 40))
        replaced = np.flatnonzero(np.not_equal(rig.unmixer.model.material_ids, before))
        marked = re.findall(r"endmember (\d) .*↻", await operator.sees("40 of 40"))
        assert marked and marked == [str(index + 1) for index in replaced]
        screen = await operator.sees(f"{len(replaced)} changes of material since")
        assert screen.count("is now") <= 1
        operator.now += NEW_FOR_S + 0.1
        assert "↻" not in await operator.sees("40 of 40")


@pytest.mark.parametrize("size", [SMALL, LARGE])
@piloted
async def test_costs_show_under_their_methods_and_the_largest_is_blamed(rig, size):
    async with watching(rig, size) as operator:
        rig.start()
        rig.costs_s = {"reduction": 4.5, "abundances": 0.3, "publish": 0.03}
        rig.feed(range(30), queue_s=2)
        blame = "A line costs 161 ms, and one comes every 100 ms"
        await operator.sees("Cost of a line", "PCA 150 ms", "UCLS 10.0 ms", blame)


@piloted
async def test_latencies_leave_the_chart_by_the_clock_and_with_their_processor(rig):
    async with watching(rig, LARGE) as operator:
        rig.start()
        rig.feed(range(20), transport_s=0.368)
        await operator.sees("p99 374 ms")
        operator.now += 30
        rig.feed(range(30, 32))
        await operator.sees("p99 7.00 ms max 7.00 ms")
        state = operator.pilot.app.state
        state.take(HISTORY, {"started": 1, "totals": {}, "scenes": [], "events": [], "goodbye": 0})
        assert not len(state.latencies_ms)


@piloted
async def test_two_processors_are_both_shown(rig, tmp_path):
    with (
        Rig(private_endpoint(tmp_path.parent, "swir")) as swir,
        Listener(swir.endpoint, [HISTORY, FRAME]) as listener,
    ):
        async with watching(rig, LARGE, others=[listener]) as operator:
            operator.more_rigs = [swir]
            rig.start("vnir")
            rig.feed(range(10))
            swir.start("swir")
            swir.feed(range(30), queue_s=2)
            screen = await operator.sees("vnir · late 0", "swir · late 30", "10 of 40")
            assert re.search(r"▶ ON TIME.*vnir.*\n +BEHIND.*swir", screen)
            await operator.pilot.press("n")
            await operator.sees("▶ BEHIND", "30 of 40")


@piloted
async def test_names_stay_text(endpoint, tmp_path):
    library = tmp_path / "minerals.csv"
    values = small_scene().cube()[0, 0]
    library.write_text(
        "band,[@click=quit]\x1b[5m鉄\n" + "".join(f"{n},{v}\n" for n, v in enumerate(values))
    )
    with Rig(endpoint, library=library) as rig:
        async with watching(rig, (240, 48)) as operator:
            rig.start("[b]x[/] \x1b[2J\u202e\n\udcff")
            rig.feed(range(40))
            shown = r"[b]x[/] \x1b[2J\u202e\n?"
            screens = [await operator.sees(f"{shown} · ", "[@click=quit]", "[5m鉄")]
            rig.finish()
            written = f"written to {Path('out', shown)}"
            screens += [await operator.sees(f"✓ met {shown}", written)]
    for screen in screens:
        assert all(row.isprintable() and cell_len(row) == 240 for row in screen.split("\n"))


@piloted
async def test_it_says_when_the_processor_is_away_and_comes_back_with_it(endpoint):
    async with watching(None, endpoint=endpoint) as operator:
        with Rig(endpoint) as operator.rig:
            operator.rig.start("first")
            operator.rig.feed(range(40))
            operator.rig.finish()
            await operator.sees("✓ met first")
            operator.rig = None
            while operator.word != "OFFLINE":  # frames that were on their way count as news
                operator.now += 10
                await operator.look()
            await operator.sees("has said nothing for")
        await operator.sees("The processor has gone; waiting for it to come back")
        with Rig(endpoint) as operator.rig:
            operator.rig.start("second")
            operator.rig.feed(range(5))
            assert "first" not in await operator.sees("second began", "5 of 40")
            rig, operator.rig = operator.rig, None
            rig.publisher.say_goodbye()
        await operator.sees("The processor has stopped")


@pytest.mark.parametrize("page", [*PAGES, "help"])
@pytest.mark.parametrize(
    ("bars", "processors"), [({"parts": 10}, 1), ({"costs": 9, "parts": 10}, 3)]
)
def test_panels_never_overlap_or_leave_the_screen(page, bars, processors):
    for width in 30, 71, 72, 80, 81, 129, 130, 200:
        for height in range(1, 60):
            regions = list(arrange(width, height, page, bars, processors=processors).values())
            for index, region in enumerate(regions):
                assert region.right <= width and region.bottom <= height
                assert not any(region.overlaps(other) for other in regions[:index])
