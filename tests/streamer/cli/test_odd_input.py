"""No input gives a traceback or reaches the terminal as an escape code."""

import os
import random
from contextlib import suppress

import pytest

from streamer.cli.config import read_config
from streamer.errors import InputError
from streamer.job.description import describe
from streamer.job.labels import read_rectangles
from streamer.products.line_table import heading
from tests.streamer.cli.commands import refusal
from tests.streamer.formats.samples import header_text, random_cube, write_envi

CUBE = random_cube((6, 5, 9))
FIELDS = (
    "wavelength = {1,2,3,4,5,6,7,8,9.5}\ntint = 4\nautodarkstartline = 4\ndata gain values = {2}\n"
    "map info = {UTM, 1, 1, 5, 4, 30, 30, 11, North, WGS-84}\ndata ignore value = 7"
)
SAMPLES = {
    "a.hdr": header_text(CUBE, extra=FIELDS),
    "rows.csv": "class,fat,NIR.900 nm,NIR.950 nm,NIR.990 nm\na,1.5,.1,.2,.3\nb,2,.3,.2,.5\n",
    "columns.csv": "May\n1/cm;a absorbance;b (%)\n7000;0,1;20\n6000;0,2;30\n5000;0,4;35\n",
    "regions.csv": "name,first_row,last_row,first_sample,last_sample\na,1,2,1,2\nb,3,4,3,4\n",
    "c.toml": 'endmembers = 3\nbands = ["1-4", "6"]\n[unmix]\nclassify = true\n',
}
JUNK = [*',;\t\n\r"{}[]=.-# \0\x1b', "", "nan", "inf", "1e308", "1e999", "9" * 30, "0", "é", "%"]
MUTATIONS = int(os.environ.get("HSI_MUTATIONS", 150))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAMPLES)
def test_a_mutated_file_gives_a_result_or_a_sentence(tmp_path, name):
    write_envi(tmp_path / "a.img", CUBE)
    readers = {"c.toml": read_config, "regions.csv": lambda path: read_rectangles(path, [])}
    read, draw, results = readers.get(name, lambda x: describe(str(x))), random.Random(0), 0
    for _ in range(MUTATIONS):
        text = SAMPLES[name]
        for _ in range(draw.randint(1, 3)):
            start = draw.randrange(len(text) + 1)
            text = text[:start] + draw.choice(JUNK) + text[start + draw.choice([0, 1, 1, 4, 20]) :]
        (tmp_path / name).write_text(text, "utf-8")
        with suppress(InputError):
            read(tmp_path / name)
            results += 1
    assert 0 < results < MUTATIONS


@pytest.mark.parametrize("text", ["a = " + "[" * 2000, "a." * 3000 + "a = 1", "a = " + "9" * 5000])
def test_an_option_file_that_is_too_deep_or_long(tmp_path, text):
    (tmp_path / "c.toml").write_text(text)
    assert "c.toml" in refusal("info", "cuprite-sim", "--config", tmp_path / "c.toml")


@pytest.mark.parametrize("command", [["info"], ["keygen"], ["unmix", "cuprite-sim", "--library"]])
def test_a_name_that_is_too_long_or_holds_an_escape(command):
    said = refusal(*command, "\x1b]0;x\x07" + "n" * 300)
    assert "too long" in said and "\x1b" not in said


def test_no_two_columns_of_a_line_table_get_one_heading():
    assert len(set(heading(["row", "meta.row", "a b", "a\nb"]))) == 7
