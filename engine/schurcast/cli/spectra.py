"""What the commands scan and extract share."""

from typing import Annotated

import numpy as np
import pandas as pd

from schurcast.cli.options import Input, text
from schurcast.cli.terminal import say
from schurcast.data.reading import Reading
from schurcast.data.units import frequency_unit, natural_period
from schurcast.errors import InputError
from schurcast.spectral.core.regressors import TRENDS
from schurcast.spectral.extraction.fit import Fit
from schurcast.spectral.scan import Scan
from schurcast.types import Array, Floats

Given = Annotated[
    list[str] | None,
    text(
        "WHAT",
        "Fitted with the mean: linear, quadratic, cubic, or a column (of labels: an offset "
        "each), or none.",
    ),
]


def read_one(source: Input, given: list[str] | None) -> tuple[Reading, list[str | Array]]:
    """The series, and what is given."""
    trends = [name for name in given or () if name in TRENDS]
    reading = source.read([name for name in given or () if name not in TRENDS])
    if reading.ids is not None and (count := len(set(reading.ids.tolist()))) > 1:
        raise InputError(
            f"The data hold {count:,} series. Use schurcast search, or --id none to take them as "
            "one."
        )
    columns = list(reading.given.values())
    if reading.offsets is not None:
        say("Each instrument gets its own offset (--given none fits one mean).")
        columns.append(reading.offsets.astype(str))
    return reading, [*trends, *columns]


def with_periods(frame: pd.DataFrame, unit: str | None) -> pd.DataFrame:
    frame.insert(
        frame.columns.get_loc("period") + 1,
        "natural_period",
        [natural_period(p, unit) for p in frame["period"]],
    )
    return frame


def report(
    result: Scan | Fit,
    frequency: Floats,
    alias: Floats,
    span: float,
    unit: str | None,
    given: list[str | Array],
) -> None:
    say(
        f"Searched {result.fmin:.6g} to {result.fmax:.6g} {frequency_unit(unit)}, on "
        f"{result.backend}."
    )
    if (
        len(frequency)
        and frequency[0] * span < 1.5
        and not any(isinstance(part, str) for part in given)
    ):
        say(
            "The first frequency is slower than the data can show, so it is a trend: try --given "
            "linear or --given quadratic."
        )
    if not np.isnan(alias).all():
        say(
            "A frequency with an alias lies above the Nyquist frequency; its twin below fits "
            "nearly as well."
        )
