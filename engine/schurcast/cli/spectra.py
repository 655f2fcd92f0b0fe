"""What the commands scan and extract share."""

from typing import Annotated, Any

import numpy as np

from ..data.reading import Reading
from ..data.units import frequency_unit, natural_period
from ..errors import InputError
from ..spectral.regressors import TRENDS
from .options import Input, text
from .terminal import say

Given = Annotated[
    list[str] | None,
    text(
        "WHAT",
        "Fitted with the mean: linear, quadratic, cubic, or a column (of labels: an offset "
        "each), or none.",
    ),
]


def read_one(source: Input, given: list[str] | None) -> tuple[Reading, list[Any]]:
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


def with_periods(frame: Any, unit: str | None) -> Any:
    frame.insert(
        frame.columns.get_loc("period") + 1,
        "natural_period",
        [natural_period(p, unit) for p in frame["period"]],
    )
    return frame


def report(
    result: Any, frequency: Any, alias: Any, span: float, unit: str | None, given: list[Any]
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
