from pathlib import Path
from typing import Annotated, cast

import pandas as pd
from typer import Option

from schurcast.cli.options import Input, Output, Unit, text, with_groups
from schurcast.cli.spectra import read_one
from schurcast.cli.terminal import deliver, say
from schurcast.data.units import DAYS_PER_UNIT, frequency_unit
from schurcast.errors import InputError
from schurcast.forecasting.methods.esprit import Esprit


@with_groups
def run(
    *,
    order: Annotated[
        int | None, Option(metavar="N", help="The most poles, two for each mode.")
    ] = None,
    save: Annotated[Path | None, text("FILE", "Save the model, for schurcast.load.")] = None,
    unit: Unit = None,
    target: Output,
    source: Input,
) -> None:
    """Find the damped modes of a ring-down, with their uncertainties.

    Each is amplitude * exp(-damping t) * cos(2 pi frequency t + phase), with t from the start.

    \b
    Example:
      schurcast modes bell.wav --plot modes.png
    """
    target.check(source, save)
    reading, _ = read_one(source, None, unit)
    if reading.offsets is not None:
        raise InputError("Modes come from one channel; give its rows alone, or --band none.")
    model = Esprit(order).fit(reading.y, t=reading.t)
    modes = cast(pd.DataFrame, model.modes)
    if reading.t is not None and reading.t.dtype.kind not in "fiu":
        # The model counts dates in days.
        rates = ["frequency", "frequency_err", "damping", "damping_err"]
        modes[rates] *= DAYS_PER_UNIT[reading.unit or "d"]
    say(f"Found {len(modes)} mode(s). Frequencies are in {frequency_unit(reading.unit)}.")
    deliver(modes, target.output)
    if save is not None:
        model.save(save)
        say(f"Saved the model to {save}.")
    if target.plot is not None:
        model.plot(target.plot, title=target.title or source.title)
        say(f"Drew {target.plot}.")
