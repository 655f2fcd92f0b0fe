from pathlib import Path
from typing import Annotated, cast

import numpy as np
import pandas as pd
from typer import Option

from schurcast.cli.options import Compute, Frequencies, Input, Output, Unit, text, with_groups
from schurcast.cli.spectra import read_one
from schurcast.cli.terminal import backend_in_words, deliver, progress, say, say_notes, with_periods
from schurcast.data.units import frequency_unit, natural_period
from schurcast.files.output import table_format, write_tables
from schurcast.spectral.spectrogram import spectrogram
from schurcast.types import TrendName


@with_groups
def run(
    *,
    window: Annotated[
        str | None,
        text("T", "A window's length, in the unit of the times (days for dates), or such as 10s."),
    ] = None,
    step: Annotated[
        str | None, text("T", "The time from one window to the next; by default a quarter of it.")
    ] = None,
    grid: Frequencies,
    given: Annotated[
        str, Option(metavar="TREND", help="mean, linear, quadratic or cubic, in each window.")
    ] = "mean",
    spectrum: Annotated[
        Path | None, text("FILE", "Write the power at each time and frequency too.")
    ] = None,
    unit: Unit = None,
    target: Output,
    source: Input,
    compute: Compute,
) -> None:
    """Follow the highest peak of a series through time, in overlapping windows.

    \b
    Examples:
      schurcast spectrogram hum.wav --window 10 --plot hum.png
      schurcast spectrogram star.csv --window 200 --fmin 1 --fmax 3 --output ridge.csv
    """
    target.check(source, spectrum)
    if spectrum is not None:
        table_format(spectrum)
    reading, _ = read_one(source, None, unit)
    with progress("Scanning"):
        result = spectrogram(
            reading,
            window=window,
            step=step,
            given=cast(TrendName, given),
            **vars(grid),
            **vars(compute),
        )
    unit = result._unit
    say(
        f"Searched {result.frequency[0]:.6g} to {result.frequency[-1]:.6g} {frequency_unit(unit)} "
        f"in {len(result.time):,} windows of {natural_period(result.window, unit)}, on "
        f"{backend_in_words(result.backend)}."
    )
    say_notes(note for note in result.notes if not getattr(note, "warns", False))
    deliver(with_periods(result.to_frame(), unit), target.output)
    if spectrum is not None:
        bins = len(result.frequency)
        frames = (
            pd.DataFrame({"time": np.full(bins, time), "frequency": result.frequency, "power": row})
            for time, row in zip(result.time, result.power, strict=True)
        )
        write_tables(frames, spectrum)
        say(f"Wrote the spectra to {spectrum}.")
    if target.plot is not None:
        result.plot(target.plot, title=target.title or source.title)
        say(f"Drew {target.plot}.")
