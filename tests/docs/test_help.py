"""--help, --version and shell completion."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from streamer import __version__
from streamer.cli import COMMANDS, streamer
from tests.docs.commands import check, command_named
from tests.docs.pages import ROOT, blocks
from tests.streamer.cli.commands import refusal, run
from tests.system.processes import PATIENCE_S


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_has_an_example_that_parses(command):
    done = run(*command.split(), "--help")
    examples = done.out.partition("Example")[2].partition("\n\n")[0].splitlines()[1:]
    assert done.code == 0 and examples
    for example in examples:
        assert example.strip().startswith(f"streamer {command}")
        check(example)


LONG = ["run", "process", "unmix", "simulate", "bench"]
TWO_SCREENS = 80  # lines, at a width of 80


def flags_in(text):
    return sorted(re.findall(r"^  (?:-\w, )?(--[\w-]+)", text, re.M))


@pytest.mark.parametrize("name", LONG)
def test_help_all_shows_each_option_once(name):
    options = [x for x in command_named(name).params if not getattr(x, "hidden", True)]
    wanted = sorted(["--help", "--help-all", *(max(x.opts, key=len) for x in options)])
    assert flags_in(run(name, "--help-all").out) == wanted


@pytest.mark.parametrize("name", LONG)
def test_help_is_short_and_leads_to_the_rest(name, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    text = run(name, "--help").out
    assert len(text.splitlines()) <= TWO_SCREENS
    assert {"--help-all", "--config"} < set(flags_in(text))
    assert set(flags_in(text)) < set(flags_in(run(name, "--help-all").out))


def test_no_help_imports_anything_heavy():
    code = (
        "import sys\n"
        "from streamer.cli import COMMANDS, streamer\n"
        "for words in [[], *zip(COMMANDS)]:\n"
        "    streamer.main([*words, '--help'], standalone_mode=False)\n"
        "sys.exit(' '.join({'numpy', 'zmq', 'rich', 'textual', 'dask'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, timeout=PATIENCE_S)
    assert done.returncode == 0, done.stderr


def test_version():
    assert run("--version") == (0, f"hsi-streamer, version {__version__}\n", "")


def test_a_mistyped_command_gets_a_hint():
    assert "did you mean 'unmix'?" in refusal("unmx")
    assert "--help" in refusal("flight.hdr")


def test_the_manuals_line_makes_bash_complete():
    scripts = str(Path(sys.executable).parent)
    if not (shutil.which("bash") and shutil.which("streamer", path=scripts)):
        pytest.skip("needs bash, and the streamer command beside this Python")
    [line] = [text for _, text in blocks(ROOT / "docs/options.md") if text.startswith("eval")]
    tab = "COMP_WORDS=(streamer run --abundances f); COMP_CWORD=3; _streamer_completion streamer"
    done = subprocess.run(
        ["bash", "-c", f'{line}{tab}; echo "${{COMPREPLY[@]}}"'],
        env={**os.environ, "PATH": scripts + os.pathsep + os.environ["PATH"]},
        capture_output=True,
        text=True,
        timeout=PATIENCE_S,
    )
    assert done.stdout == "fcls\n", done.stderr


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("un", "plain,unmix"),
        ("process --scene-", "plain,--scene-lines"),
        ("run --library mi", "file,mi"),
        *((f"{name} fl", "file,fl") for name in ("run", "simulate", "unmix", "info", "report")),
    ],
)
def test_completion(typed, offered, monkeypatch, capfd):
    monkeypatch.setenv("_STREAMER_COMPLETE", "bash_complete")
    monkeypatch.setenv("COMP_WORDS", f"streamer {typed}")
    monkeypatch.setenv("COMP_CWORD", str(len(typed.split())))
    with pytest.raises(SystemExit):
        streamer.main(prog_name="streamer")
    assert capfd.readouterr().out.split() == [offered]
