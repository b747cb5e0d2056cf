"""Giving a command its shared options, showing them in two lengths, and passing their values on."""

from collections.abc import Callable, Iterable
from typing import Any

import click
from click.core import ParameterSource

from streamer.job.flags import GROUPS, Flag

_OWN = "Options"  # the title of those that are shown outside the groups
_FLAG_COLUMNS = 24


class LongCommand(click.Command):
    """A command with many options. --help shows its own and the common ones, --help-all all."""

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        return [*super().get_params(ctx), _HELP_ALL]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        show_all = ctx.meta.get("help_all")
        groups: dict[str, list[tuple[str, str]]] = {title: [] for title in (_OWN, *GROUPS.values())}
        for option in self.get_params(ctx):
            record = option.get_help_record(ctx)
            if not (isinstance(option, click.Option) and record):
                continue
            if isinstance(option, Flag) and show_all:
                groups[option.title].append(record)
            elif not isinstance(option, Flag) or option.common:
                groups[_OWN].append(record)
        for title, records in groups.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records, col_max=_FLAG_COLUMNS)


def _show_all(context: click.Context, _: click.Parameter, asked: bool) -> None:
    if asked and not context.resilient_parsing:
        context.meta["help_all"] = True
        click.echo(context.get_help())
        context.exit()


_HELP_ALL = click.Option(
    ["--help-all"],
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_all,
    help="Show every option, by group.",
)


def with_options(*options: click.Option) -> Callable[[click.Command], click.Command]:
    """Decorates a command. An option that is in several of the lists is added once."""

    def add(command: click.Command) -> click.Command:
        command.params.extend(dict.fromkeys(options))
        return command

    return add


def taken(values: dict[str, Any], options: Iterable[click.Option]) -> dict[str, Any]:
    """The values of these options, by name; None for a repeatable one that was not given."""
    names = [str(option.name) for option in options]
    return {name: None if values[name] == () else values[name] for name in names}


def as_arguments(context: click.Context, options: Iterable[click.Option]) -> list[str]:
    """Those of the options that the user set, as arguments for a child process."""
    arguments = []
    for option in options:
        name = str(option.name)
        if context.get_parameter_source(name) == ParameterSource.DEFAULT:
            continue
        value = context.params[name]
        if option.is_flag:
            arguments += option.opts[:1] if value else option.secondary_opts[:1]
        elif option.multiple:
            arguments += [f"{option.opts[0]}={each}" for each in value]
        else:
            arguments.append(f"{option.opts[0]}={value}")
    return arguments
