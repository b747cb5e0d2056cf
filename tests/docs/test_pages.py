"""What the manual names exists."""

import re
from importlib import import_module

import pytest

from streamer.cli import COMMANDS
from tests.docs import option_reference
from tests.docs.commands import CHECKS, check, command_named, flags_of
from tests.docs.pages import PAGES, ROOT, anchors, blocks, each_page, links, spans

PACKAGES = ("streamer", "gpu_stages", "sensor_sim", "deadlines")
FOLDERS = (*PACKAGES, "tests", "benchmarks", "docker", "examples", "docs", ".ci")
OF_OTHER_PROGRAMS = {"--build-arg", "--profile", "--nthreads", "--nworkers", "--memory-limit"}


@each_page
def test_links_resolve(page):
    for link in links(page):
        if not link.startswith("https://"):
            name, _, anchor = link.partition("#")
            target = (page.parent / name).resolve() if name else page
            assert target.exists(), link
            assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= set(links(PAGES[0]))


@each_page
def test_commands_options_and_files_in_sentences_exist(page):
    known = {flag for name in COMMANDS for flag in flags_of(command_named(name))}
    known |= {"--help", "--help-all", "--version", *OF_OTHER_PROGRAMS}
    for span in spans(page):
        if re.match(rf"([A-Z_]+=\S+ )*(streamer|{'|'.join(CHECKS)}) ", span):
            check(span, whole=False)
        elif flag := re.match(r"--[\w-]+", span):
            assert flag[0] in known, span
        elif span.partition("/")[0] in FOLDERS and re.fullmatch(r"[\w.]+/[\w./-]*", span):
            assert (ROOT / span).exists(), span


def test_the_option_reference_is_current():
    found = option_reference.PAGE.read_text("utf-8")
    assert found == option_reference.page(), "run python -m tests.docs.option_reference"


@pytest.mark.parametrize("package", PACKAGES)
def test_the_public_names_are_documented_and_typed(package):
    module = import_module(package)
    assert set(module.__all__) <= set(spans(ROOT / "docs/python.md"))
    assert all(hasattr(module, name) for name in module.__all__)
    assert (ROOT / package / "py.typed").exists()


def test_examples_import_from_the_packages_alone():
    code = [text for page in PAGES for kind, text in blocks(page) if kind == "python"]
    code += [script.read_text("utf-8") for script in (ROOT / "examples").glob("*.py")]
    assert not re.findall(rf"(?:from|import) (?:{'|'.join(PACKAGES)})\.\w+", "\n".join(code))
