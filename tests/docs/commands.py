"""Checking a command line of the manual without running it."""

import re
import shlex
from itertools import pairwise

import click

from streamer.cli import COMMANDS, streamer
from tests.docs.pages import ROOT

# Every other line of a block is run. These are checked, as is each command within a sentence.
NOT_RUN = {
    "make ": "installs packages, or runs these very tests",
    "pip install ": "needs a package index; .ci/check-installs does it",
    "source .venv/bin/activate": "needs the environment that make creates",
    "python -m venv ": "make does the same",
    "python -X utf8 -m pytest ": "runs these very tests",
    "docker ": "needs an engine",
    "streamer camera": "broadcasts; test_camera.py runs it in a network namespace",
    "streamer bench": "takes minutes",
    "python -m benchmarks.": "takes minutes",
    "python benchmarks/": "takes minutes",
    'eval "$(_STREAMER_COMPLETE=': "changes the calling shell; test_help.py runs it in one",
}


def command_named(name):
    assert name in COMMANDS, f"there is no command {name}"
    return streamer.get_command(click.Context(streamer), name)


def words_of(line):
    """Without a comment, or the variables that are set for it."""
    words = shlex.split(line, comments=True)
    while words and re.match(r"[A-Z_]+=", words[0]):
        del words[0]
    return words


def check(line, whole=True):
    """A sentence may name a command without all that it needs, and then is not whole."""
    program, *arguments = words_of(line)
    if program == "streamer":
        _streamer(arguments, whole)
    else:
        CHECKS[program](arguments)


def _streamer(arguments, whole):
    if not arguments or arguments[0] in ("--help", "--version"):
        return
    command = command_named(arguments[0])
    if whole:
        command.make_context(arguments[0], arguments[1:])
    else:
        known = {"--help", "--help-all", *flags_of(command)}
        assert {word for word in arguments if re.match(r"--?[a-z]", word)} <= known, arguments


def flags_of(command):
    return {flag for option in command.params for flag in (*option.opts, *option.secondary_opts)}


def _make(arguments):
    targets = re.search(r"^\.PHONY:(.*)", _text("Makefile"), re.MULTILINE)[1].split()
    assert {word for word in arguments if "=" not in word} <= set(targets), arguments


def _pip(arguments):
    for extras in re.findall(r"\[(.*?)\]", " ".join(arguments)):
        for extra in extras.split(","):
            assert f"\n{extra} = [" in _text("pyproject.toml"), extra


def _python(arguments):
    if {"venv", "pytest"} & set(arguments):  # modules of others
        return
    if arguments[0] == "-c":
        compile(arguments[1], "-c", "exec")
        return
    name = arguments[1].replace(".", "/") if arguments[0] == "-m" else arguments[0]
    files = [ROOT / f"{name}{end}" for end in ("", ".py", "/__main__.py")]
    sources = [file.read_text("utf-8") for file in files if file.is_file()]
    assert sources, f"there is no {name}"
    for flag in re.findall(r"(?<= )--[\w-]+", " ".join(arguments)):
        assert f'"{flag}"' in sources[0] or flag == "--help", f"{name} takes no {flag}"


def _docker(arguments):
    values = dict(pairwise(arguments))
    if "-f" in values:
        assert (ROOT / values["-f"]).is_file()
    if "--target" in values:
        assert f" AS {values['--target']}\n" in _text("docker/Dockerfile")
    if "--profile" in values:
        assert re.search(rf"profiles:.*\b{values['--profile']}\b", _text("docker/compose.yaml"))
    if arguments[0] == "run":
        image = next(n for n, word in enumerate(arguments) if word.startswith("hsi-streamer:"))
        _streamer(arguments[image + 1 :], whole=True)


def _source(arguments):
    assert f"VENV ?= {arguments[0].removesuffix('/bin/activate')}\n" in _text("Makefile")


def _text(name):
    return (ROOT / name).read_text("utf-8")


CHECKS = {"make": _make, "pip": _pip, "python": _python, "docker": _docker, "source": _source}
