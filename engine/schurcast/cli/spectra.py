"""What the commands scan and extract share."""

from dataclasses import replace
from typing import Annotated, cast

import numpy as np

from schurcast.cli.options import Input, text
from schurcast.cli.terminal import backend_in_words, say
from schurcast.data.reading import Reading
from schurcast.data.units import frequency_unit
from schurcast.errors import InputError
from schurcast.notes import COMMAND, worded
from schurcast.spectral.core.regressors import TRENDS
from schurcast.spectral.extraction.fit import Fit
from schurcast.spectral.periodogram import Scan
from schurcast.types import Floats, TrendName

Given = Annotated[
    list[str] | None,
    text(
        "WHAT",
        "Fitted with the mean: linear, quadratic, cubic, or a column (of labels: an offset "
        "each), or none. Several may be listed with commas.",
    ),
]


def read_one(
    source: Input, given: list[str] | None, unit: str | None
) -> tuple[Reading, list[TrendName]]:
    """The series with its unit of time, and the trends that are given."""
    names = [name.strip() for entry in given or () for name in entry.split(",") if name.strip()]
    trends = [cast(TrendName, name) for name in names if name in TRENDS]
    try:
        reading = source.read([name for name in names if name not in TRENDS], unit)
    except InputError as error:
        # A column's name may itself hold a comma.
        if names == (given or []):
            raise
        try:
            reading = source.read([name for name in given or () if name not in TRENDS], unit)
        except InputError:
            raise error from None
    if reading.ids is not None and (count := len(set(reading.ids.tolist()))) > 1:
        raise InputError(
            f"The data hold {count:,} series. Use schurcast search, or --id none to take them as "
            "one."
        )
    if reading.offsets is not None:
        say("Each band gets its own offset (--band none fits one mean).")
    return replace(reading, unit="sample") if reading.t is None else reading, trends


def report(result: Scan | Fit, alias: Floats, unit: str | None, has_searched: bool = True) -> None:
    if has_searched:
        top = result._top if isinstance(result, Scan) else result.fmax
        say(
            f"Searched {result.fmin:.6g} to {top:.6g} {frequency_unit(unit)}, on "
            f"{backend_in_words(result.backend)}."
        )
    if not np.isnan(alias).all():
        say(
            "A frequency with an alias lies above the Nyquist frequency; its twin below fits "
            "nearly as well."
        )
    for note in result.notes:
        if not getattr(note, "warns", False):
            say(worded(note, COMMAND))
