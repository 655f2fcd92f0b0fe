import sys
from pathlib import Path
from typing import Annotated

import pandas as pd
import typer
from typer import Option

from schurcast.cli.options import text
from schurcast.cli.terminal import backend_in_words, deliver, progress, say, show
from schurcast.data.checks import real_number
from schurcast.files.output import check_writable, table_format
from schurcast.plotting.figures import check_plot_path
from schurcast.plotting.speed import plot_speed_ups
from schurcast.spectral.benchmark import BINS, SAMPLES, TOLERANCE, time_backends


def run(
    seconds: Annotated[float, Option(metavar="S", help="About how long to measure for.")] = 45,
    output: Annotated[Path | None, text("FILE", "Write the table too.", "--output", "-o")] = None,
    plot: Annotated[Path | None, text("FILE", "Draw the speed-ups, as .png, .svg or .pdf.")] = None,
) -> None:
    """Check each back end against least squares, and measure its speed-up over one thread.

    The exit status is 1 if a back end gives a wrong answer.

    \b
    Example:
      schurcast bench --plot speed-up.png
    """
    real_number(seconds, "--seconds", 0, 3600, above=True)
    if output is not None:
        table_format(check_writable(output))
    if plot is not None:
        check_plot_path(plot)
    say(
        f"Searching seeded light curves of {SAMPLES} samples at {BINS:,} frequencies each, on "
        f"{backend_in_words('numpy')}."
    )
    with progress("Measuring"):
        timings = list(time_backends(seconds))
    names = [
        f"{own.workers} {'CPU thread' if own.device == 'cpu' else 'GPU'}{'s' * (own.workers > 1)}"
        for own in timings
    ]
    rates = [own.series_per_second for own in timings]
    table = pd.DataFrame(
        {
            "on": names,
            "series_per_second": [round(rate) for rate in rates],
            "speed_up": [round(rate / rates[0], 2) for rate in rates],
            "error": [float(f"{own.error:.0e}") for own in timings],
            "check": ["ok" if own.error < TOLERANCE else "WRONG" for own in timings],
        }
    )
    show(table)
    if timings[-1].device == "cpu":
        say("No GPU was measured; schurcast doctor says why.")
    if output is not None:
        deliver(table, output)
    if plot is not None:
        plot_speed_ups(names, table["speed_up"].to_numpy(), plot)
        say(f"Drew {plot}.")
    elif sys.stdout.isatty():
        for name, rate in zip(names, rates, strict=True):
            print(f"{name:>16} {'#' * max(1, round(40 * rate / max(rates)))}")
    if (table["check"] != "ok").any():
        raise typer.Exit(1)
