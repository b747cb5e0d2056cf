"""Writes the reference part of docs/options.md: python -m tests.docs.option_reference"""

import inspect
import re
import textwrap
from collections import Counter

import click

from streamer.cli import COMMANDS
from streamer.job.flags import GROUPS
from tests.docs.commands import command_named
from tests.docs.pages import ROOT, anchor

PAGE = ROOT / "docs/options.md"
OTHER = "Other options"
MARK = "<!-- From here on, the page is written by: python -m tests.docs.option_reference -->\n"


def page():
    """An option stands once: under its only command, or else under its topic in --help-all."""
    users = {}
    for name in COMMANDS:
        for option in _options(command_named(name)):
            users.setdefault(option, []).append(name)
    shared = {title: {} for title in [*GROUPS.values(), OTHER]}
    for (title, row), names in users.items():
        if len(names) > 1:
            shared[title][row] = tuple(names)
    parts = []
    for name in COMMANDS:
        parts += _introduction(name)
        own = [row for (_, row), names in users.items() if names == [name]]
        if own:
            parts.append(_table(own))
        titles = [x for x, rows in shared.items() if any(name in y for y in rows.values())]
        if titles:
            parts.append(_links(titles))
    parts.append("## Shared options")
    for title, rows in shared.items():
        if rows:
            parts += [f"### {title}", *_topic(rows)]
    return PAGE.read_text("utf-8").partition(MARK)[0] + MARK + "\n" + "\n\n".join(parts) + "\n"


def _topic(users):
    """A sentence with the commands that take most of these options, and their table."""
    usual = Counter(users.values()).most_common(1)[0][0]
    rows = []
    for (flags, meaning, default), names in users.items():
        if names != usual:
            meaning += f" *Of {_listed(names)}.*"
        rows.append((flags, meaning, default))
    exception = ", unless a row names others" if len(set(users.values())) > 1 else ""
    return [f"Of {_listed(usual)}{exception}.", _table(rows)]


def _introduction(name):
    command, context = command_named(name), click.Context(command_named(name))
    usage = " ".join([name, *command.collect_usage_pieces(context)])
    description = inspect.cleandoc(command.help).partition("\b")[0].strip()
    return [f"## streamer {name}", f"`streamer {usage}`", _marked(description)]


def _options(command):
    """Each option's topic, and the cells of its row."""
    context = click.Context(command)
    for option in command.params:
        if isinstance(option, click.Option) and (record := option.get_help_record(context)):
            flags, text = record
            text, _, remarks = text.partition("  [")
            default = re.search(r"default: ([^;\]]*)", remarks)
            cells = f"`{flags}`", _marked(text), _marked(default[1]) if default else ""
            yield getattr(option, "title", OTHER), cells


def _marked(text):
    return re.sub(r"(?<![\w-])(--[a-z][a-z-]*|-p)\b", r"`\1`", text)


def _table(rows):
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows]
    return "\n".join(["| option | meaning | default |", "|---|---|---|", *lines])


def _listed(names):
    return f"{', '.join(names[:-1])} and {names[-1]}"


def _links(titles):
    each = [f"[{title.lower()}](#{anchor(title)})" for title in titles]
    how = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.fill(f"Shared options: {'; '.join(each)}.", 100, **how)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
