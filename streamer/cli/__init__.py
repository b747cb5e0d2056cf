"""The `streamer` command. Each command is a module that imports its work only when it is run."""

import errno
import io
import os
import signal
import sys
from contextlib import suppress
from importlib import import_module
from typing import Any

import click

from gpu_stages.core.blas import start_on_one_thread
from gpu_stages.errors import UnmixingError
from streamer.errors import ExitCode, InputError, StreamerError, suggestion
from streamer.runtime.system import WINDOWS, use_fine_clock
from streamer.version import __version__

COMMANDS = (
    "run",
    "simulate",
    "camera",
    "process",
    "top",
    "events",
    "unmix",
    "teach",
    "report",
    "score",
    "info",
    "doctor",
    "bench",
    "keygen",
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return import_module(f"{__name__}.{cmd_name}").command

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name = args[0]
        if name not in COMMANDS and not name.startswith("-") and not ctx.resilient_parsing:
            close = suggestion(name, COMMANDS).removesuffix(".")
            ctx.fail(f"There is no command {name!r}{close or '; streamer --help lists them.'}")
        return super().resolve_command(ctx, args)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit codes: 0 done, 1 failed, 2 bad input, 3 a budget missed or lines lost.",
)
@click.version_option(__version__, prog_name="hsi-streamer")
def streamer() -> None:
    """Unmix a push-broom spectrometer's lines while it is still scanning.

    \b
    Example:
      streamer run
    """


def main() -> None:
    use_fine_clock()
    start_on_one_thread()
    # A command sets at_once if it leaves nothing to tidy up. A program that calls us may have.
    ending = {"at_once": False}
    is_whole_process = "numpy" not in sys.modules
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may have letters that the locale lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    for stream in sys.stdout, sys.stderr:
        # Windows would write to a file or a pipe in a code page of 256 letters.
        if WINDOWS and isinstance(stream, io.TextIOWrapper) and not os.getenv("PYTHONIOENCODING"):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        code = streamer.main(prog_name="streamer", standalone_mode=False, obj=ending)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        code = ExitCode.BAD_INPUT
    except click.ClickException as error:
        code = complain(InputError(error.format_message()))
    except (StreamerError, UnmixingError) as error:
        code = complain(error)
    except OSError as error:
        kind = InputError if error.errno == errno.ENAMETOOLONG else StreamerError
        code = complain(kind(f"{error.strerror or error}."), error.filename)
    except MemoryError:
        code = complain(StreamerError("There is not enough memory for this input."))
    except click.Abort:
        code = 130
    # The interpreter drops its handlers as it ends, and a late request to stop would hide the code.
    if callable(signal.getsignal(signal.SIGTERM)):
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if ending["at_once"] and is_whole_process:
        with suppress(OSError):  # which the usual way out then reports
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(int(code or 0))  # freeing the modules one by one takes 25 ms
    sys.exit(int(code or 0))


def complain(error: Exception, about: str | None = None) -> ExitCode:
    """Print the error's one sentence, and give its exit code."""
    from deadlines import printable

    click.echo(printable(f"error: {about}: {error}" if about else f"error: {error}"), err=True)
    return exit_code_of(error)


def exit_code_of(error: Exception) -> ExitCode:
    return ExitCode.BAD_INPUT if isinstance(error, InputError | UnmixingError) else ExitCode.FAILED
