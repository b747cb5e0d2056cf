"""streamer teach -o FILE.model"""

import json

import numpy as np
import pytest

import streamer
from sensor_sim import BeltRecipe, BeltScene
from tests.belt import mismatches
from tests.streamer.cli.commands import refusal, run
from tests.streamer.formats.samples import listed, write_envi
from tests.taught import CENTRES, MOISTURES, laid, powder


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def record(folder, stem, names, moistures=None, **options):
    """STEM.img, and STEM.csv with its rectangles."""
    cube, bounds = laid(names, moistures, **options)
    grid = "wavelength units = nm\n" + listed("wavelength", options.get("centres", CENTRES))
    rows = ["name,first_row,last_row,first_sample,last_sample,Moisture (%)"]
    for place, (name, box) in enumerate(zip(names, bounds, strict=True)):
        rows.append(",".join(map(str, (name, *box, "" if moistures is None else moistures[place]))))
    (folder / f"{stem}.csv").write_text("\n".join(rows))
    return write_envi(folder / f"{stem}.img", cube, extra=grid)


def table(path, heading, rows):
    lines = [",".join(map(str, (*cells, *spectrum))) for cells, spectrum in rows]
    path.write_text("\n".join([",".join([heading, *(f"{x:g} nm" for x in CENTRES)]), *lines]))
    return path


def teach(*arguments):
    done = run("teach", *arguments, "-o", "m.model", "--json")
    assert done.code == 0, done
    return json.loads(done.out)


def sorted_as(cube, **options):
    options.setdefault("wavelengths", CENTRES)
    result = streamer.unmix(cube, model="m.model", objects=True, **options)
    return [event for event in result.events if event.state == "ended"]


def names_of(pixels):
    result = streamer.unmix(np.array([pixels]), model="m.model", wavelengths=CENTRES)
    return np.array([*result.names, "unknown"])[result.classes[0] - 1]


def test_rectangles_with_belt_in_their_corners_teach_one_event_for_each_object(tmp_path):
    belt = BeltScene(BeltRecipe(lines=160, samples=160, bands=32, stretch_lines=80))
    dark, white, _, regions = belt.save_references(tmp_path)
    cube = write_envi(tmp_path / "a.img", belt.cube())
    given = cube, "--dark", dark, "--white", white, "--regions", regions, "--rest", "belt"
    report = teach(*given)
    assert (report["objects"], report["right"], report["lost"]) == (len(belt.objects()), 1, 0)
    events = sorted_as(belt.read(0, 320), dark=dark, white=white, wavelengths=None)
    assert not mismatches(belt.objects(0, 320), map(vars, events))
    assert "cannot be told apart" not in run("teach", *given, "-o", "m.csv").out


@pytest.mark.parametrize("noise", [0, 0.0005])
def test_objects_are_found_without_drawing_and_others_are_only_judged(tmp_path, noise):
    for seed, name in enumerate(("sugar", "salt", "chalk")):
        record(tmp_path, name, [name] * 6, seed=seed, noise=noise)
    record(tmp_path, "other", ["salt"] * 3, seed=9, centres=np.linspace(990, 1710, 73))
    tests = "--test=salt=other.img", "--test=chalk=chalk.img", "--test=other.img"
    report = teach("--as=sugar=sugar.img", "--as", "salt=salt.img", *tests)
    assert [(x["name"], x["objects"]) for x in report["classes"]] == [
        ("sugar", 6),
        ("belt", 0),
        ("salt", 6),
    ]
    assert (report["right"], report["foreign_accepted"], report["doubts"]) == (1, 0, [])
    unlabelled, named, foreign = report["tests"]
    assert (named["objects"], named["right"], foreign["foreign_accepted"]) == (3, 1, 0)
    assert unlabelled["found"] == {"salt": 3}
    events = sorted_as(laid(["salt", "chalk", "sugar"], seed=7)[0])
    assert [x.name for x in events] == ["salt", "unknown", "sugar"]


def test_flat_foreign_objects_show_on_a_coloured_belt(tmp_path):
    def on_the_belt(cube):
        colour = 6 + 4 * np.sin(CENTRES / 100)
        belt = np.where(cube.mean(axis=2, keepdims=True) < 0.1, cube.mean(axis=2, keepdims=True), 0)
        return (cube + belt * colour).astype("f4")

    np.save("a.npy", on_the_belt(laid(["salt"] * 5)[0]))
    teach("--as=salt=a.npy", "--axes=lines,samples,bands")
    cube = on_the_belt(laid(["salt"] * 3, seed=1)[0])
    cube[12:18, 3:9], cube[22:28, 3:9] = 0.3, 0.02
    assert [x.name for x in sorted_as(cube)] == ["salt", "unknown", "unknown"]


def test_a_dark_class_is_the_belt_only_if_it_fills_the_recording(tmp_path):
    cube = laid(["salt", "sugar"])[0]
    cube[12:18, 3:9] /= 5
    np.save("a.npy", cube)
    given = "a.npy", "--axes=lines,samples,bands", "--region=salt=2-7,3-8"
    assert teach(*given, "--region=Band=0-19,0-1")["background"] == "Band"
    assert teach(*given, "--region=black=12-17,3-8")["background"] is None
    assert list(names_of(cube[14, :4])) == ["unknown"] * 3 + ["black"]


def test_a_quantity_of_rectangles_is_learnt_and_judged(tmp_path):
    cube = record(tmp_path, "a", ["sugar", "salt"] * 5, MOISTURES)
    other = record(tmp_path, "b", ["salt", "sugar", "salt"], [6, 12, 17], seed=1)
    regions = "--regions=a.csv", "--regions=b.csv", "--rest=belt"
    report = teach(cube, *regions, "--test", other, "--quantity=moisture")
    assert report["quantities"][0]["rmse"] < 0.1
    assert report["tests"][0]["objects"] == 3
    (judged,) = report["tests"][0]["quantities"]
    assert judged["rmse"] < 0.1 and (judged["objects"], judged["without_value"]) == (3, 1)
    (event,) = sorted_as(laid(["salt"], [7.5], seed=2)[0])
    assert event.quantities == {"moisture": pytest.approx(7.5, abs=0.1)}
    page = (tmp_path / "m.model.html").read_text()
    assert page.count("<img") == 1 and "Found against measured moisture" in page


def test_a_table_of_samples_with_a_name_each_teaches_a_quantity_alone(tmp_path):
    rng = np.random.default_rng(0)
    spectra = [
        powder("flour", x) * rng.uniform(0.6, 1) + rng.normal(0, 1e-4, 36) for x in range(20)
    ]
    rows = [((f"s{x}", x), spectrum) for x, spectrum in enumerate(spectra)]
    report = teach(table(tmp_path / "t.csv", "id,water", rows), "--quantity", "water")
    assert [x["name"] for x in report["classes"]] == ["sample"]
    cube = np.array([[powder("flour", x) * 0.8 for x in (2.5, 16.5, 22)]])
    found = streamer.unmix(cube, model="m.model", wavelengths=CENTRES).images["water"]
    np.testing.assert_allclose(found, [[2.5, 16.5, np.nan]], atol=0.1)


def varied(name, count, rng, noise=0.002):
    """Pixels that differ in more ways than a model can spare room for."""
    ripples = rng.normal(0, 0.004, (count, 8)) @ np.cos(np.outer(range(2, 10), CENTRES / 200))
    return powder(name) + ripples + rng.normal(0, noise, (count, 36))


@pytest.mark.parametrize("share", [0, 0.01, 0.1])
def test_unknown_keeps_its_price_on_new_pixels_and_under_noise(tmp_path, share):
    rng = np.random.default_rng(0)
    rows = [((name,), x) for name in ("sugar", "salt") for x in varied(name, 150, rng)]
    teach(table(tmp_path / "t.csv", "class", rows), "--max-unknown", share)
    lost = [np.mean(names_of(varied("salt", 2000, rng, x)) == "unknown") for x in (0.002, 0.02)]
    assert max(lost) <= share and (share < 0.1 or lost[0] > 0.02)
    caught = np.mean(names_of(varied("chalk", 200, rng)) == "unknown")
    assert caught > 0.9 if share else caught == 0
    belt = 0.04 + rng.normal(0, 0.002, (200, 36))
    assert set(names_of([*varied("salt", 20, rng), *belt])[20:]) == {"unknown"}


def test_brightness_and_a_network_are_taken_up_where_the_classes_need_them(tmp_path, monkeypatch):
    monkeypatch.setattr("gpu_stages.taught.network.STEPS", 150)
    rng = np.random.default_rng(0)
    rows = [
        ((name,), x * gain)
        for name, gain in (("pale", 1), ("dim", 0.4))
        for x in varied("salt", 40, rng)
    ]
    report = teach(table(tmp_path / "t.csv", "class", rows))
    assert report["method"] == "a linear discriminant on shape and brightness"
    assert "a column `object`" in report["doubts"][0]
    assert list(names_of([powder("salt") * 0.9, powder("salt") * 0.45])) == ["pale", "dim"]
    classes = {8: "off", 10: "good", 12: "off"}  # which no plane parts
    rows = [((classes[x],), powder("salt", x) + rng.normal(0, 0.002, 36)) for x in [*classes] * 20]
    assert teach(table(tmp_path / "t.csv", "class", rows))["method"].startswith("a neural network")
    assert list(names_of([powder("salt", x) for x in classes])) == ["off", "good", "off"]


def test_the_report_says_why_it_cannot_know_and_names_stay_text(tmp_path):
    cube = record(tmp_path, "a", ["sugar", "salt", "salt"])
    regions = "<b>=2-7,3-8", "Total=12-17,3-8", "Total=22-27,3-8"
    done = run("teach", cube, *(f"--region={x}" for x in regions), "-o", "m.model")
    assert "only one object shows <b>" in done.out and "than 5 objects show Total" in done.out
    page = (tmp_path / "m.model.html").read_text()
    assert "Only one object shows &lt;b&gt;" in page and "<b>," not in page
    assert streamer.read_model("m.model").names == ("<b>", "Total")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "Give a CUBE"),
        ("--as salt", "Write NAME=CUBE"),
        ("--as unknown=a.img", "no material may be called unknown"),
        ("--as salt=a.img --max-unknown 0 -o m.csv", "--max-unknown needs a model"),
        ("--as salt=a.img --quantity fat", "fat has 0 distinct values"),
        ("a.img --regions a.csv --quantity moistur", "no column of numbers 'moistur'"),
        ("a.img --regions a.csv --quantity rmse", "the name rmse is taken"),
        ("a.img a.img --regions a.csv", "once for each CUBE"),
        ("--as salt=a.img --as sugar=far.img", "far lacks too many of the bands of a"),
    ],
)
def test_what_cannot_be_taught_is_refused(tmp_path, arguments, cause):
    record(tmp_path, "a", ["salt"] * 3, [5, 6, 7])
    record(tmp_path, "far", ["sugar"], centres=CENTRES + 500)
    assert cause in refusal("teach", "-o", "m.model", *arguments.split())
    assert not list(tmp_path.glob("m.*"))
