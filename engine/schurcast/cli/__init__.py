"""The command line: one module a command, with argument parsing and printing only."""

import os
import sys
import warnings
from contextlib import ExitStack
from typing import Annotated

import typer

from schurcast import __version__
from schurcast.cli import (
    backtest,
    bench,
    doctor,
    extract,
    fit,
    forecast,
    modes,
    papers,
    periods,
    predict,
    scan,
    search,
    spectrogram,
)
from schurcast.cli.options import HELD
from schurcast.cli.terminal import say
from schurcast.errors import BackendError, FailedSeriesWarning, InputError
from schurcast.notes import COMMAND, worded

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help"], "max_content_width": 100},
)
_ONE_SERIES = scan, spectrogram, extract, modes, predict
for module in (*_ONE_SERIES, search, periods, fit, forecast, backtest, doctor, bench, papers):
    app.command(module.__name__.rpartition(".")[2])(module.run)


@app.callback(invoke_without_command=True)
def _overview(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Finds the periodic structure of time series, and forecasts them.

    \b
    Examples:
      schurcast scan star.csv --plot spectrum.png
      schurcast forecast sales.csv --horizon 12 --level 95
    """
    if version or context.invoked_subcommand is None:
        typer.echo(f"schurcast {__version__}" if version else context.get_help())
        raise typer.Exit


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    text = message.summary if isinstance(message, FailedSeriesWarning) else message
    say(f"warning: {worded(text, COMMAND)}")


def run(arguments: list[str] | None = None) -> int:
    """The exit status: 1 for bad input, 2 for bad usage, and 130 after Ctrl-C."""
    try:
        with warnings.catch_warnings(), ExitStack() as held:
            HELD.set(held)
            warnings.showwarning = _show_warning
            return int(app(arguments, prog_name="schurcast", standalone_mode=False) or 0)
    except (InputError, BackendError) as error:
        say(f"error: {worded(error, COMMAND)}")
    except MemoryError:
        say(
            "error: The machine ran out of memory. Narrow the grid, or give fewer series at a time."
        )
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        say(f"error: {error}. Check the paths and the free disk space.")
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except Exception as error:
        if hasattr(
            error, "format_message"
        ):  # the base of usage errors moves between Typer's versions
            say(f"error: {error.format_message().rstrip('.')}. See --help.")
            return 2
        if os.environ.get("SCHURCAST_DEBUG"):
            raise
        say(
            f"error: An unexpected {type(error).__name__}: {error}. Please report it, with the "
            "output under SCHURCAST_DEBUG=1."
        )
    return 1


def main() -> None:
    if (status := run()) == 130:  # without waiting for the threads that are still in a kernel
        sys.stdout.flush()
        os._exit(status)
    sys.exit(status)
