import hashlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from typer import Option

from schurcast.cli.options import Compute, Input, Noise, Output, split_commas, text, with_groups
from schurcast.cli.survey import RunOptions, run_survey
from schurcast.cli.terminal import say, show
from schurcast.data.durations import Duration
from schurcast.errors import InputError
from schurcast.files.output import read_table
from schurcast.spectral.known.fit import FitJob
from schurcast.spectral.known.given import SeriesPeriods, SharedPeriods, by_id
from schurcast.spectral.known.result import PeriodFits, q_values


@with_groups
def run(
    *,
    period: Annotated[
        list[str] | None,
        text(
            "P",
            "In the unit of the times (days for dates), or such as 24h or 1yr. Several may be "
            "listed with commas.",
            "--period",
            "--periods",
        ),
    ] = None,
    periods_from: Annotated[
        Path | None,
        text("FILE", "A table of each unique_id's period, as periods and search write it."),
    ] = None,
    nterms: Annotated[int, Option(metavar="N", help="The harmonics of each period.")] = 1,
    given: Annotated[
        str, Option(metavar="TREND", help="mean, linear, quadratic or cubic.")
    ] = "mean",
    noise: Noise = "stated",
    run_options: RunOptions,
    target: Output,
    source: Input,
    compute: Compute,
) -> None:
    """Fit the amplitude and phase of many series at periods that you know.

    peak_time counts from t = 0, or from the midnight before the first date. q_value is the false
    discovery rate among all series. The plot of a cube is a map.

    \b
    Examples:
      schurcast fit sst.nc --period 1yr --given linear --output fit.nc --plot maps.png
      schurcast fit genes.txt --period 24 --output genes.csv
      schurcast fit stars/ --periods-from periods.csv --nterms 4
    """
    listed = split_commas(period)
    if bool(listed) == (periods_from is not None):
        raise InputError("Give either --period, such as --period 24, or --periods-from.")
    periods: SharedPeriods | SeriesPeriods
    digest = None
    if periods_from is None:
        periods = SharedPeriods(tuple(Duration.of(entry, "period") for entry in listed))
    else:
        periods = _periods_in(periods_from, target)
        digest = hashlib.sha256(periods_from.read_bytes()).hexdigest()[:12]
    recorded = {"command": "fit", "period": listed, "periods_from": digest}
    settings = {"nterms": nterms, "given": given, "noise": noise}
    job = FitJob(periods, nterms, given, noise)
    done = run_survey(
        job, recorded | settings, run_options, target, source, compute, _show, _with_q_values
    )
    if done is not None and target.plot is not None:
        done.first._draw(done.best, target.plot, target.title or source.title)
        say(f"Drew {target.plot}.")


def _periods_in(path: Path, target: Output) -> SeriesPeriods:
    if target.output is not None and target.output.resolve() == path.resolve():
        raise InputError(f"{path} is an input, and would be overwritten. Choose another path.")
    table = read_table(path)
    if not {"unique_id", "period"} <= set(table.columns):
        raise InputError(f"{path} needs the columns unique_id and period.")
    return by_id(table["unique_id"], table["period"])


def _with_q_values(rows: Callable[[], Iterable[pd.DataFrame]]) -> Iterator[pd.DataFrame]:
    """They depend on all series, so a first pass gathers the p-values."""
    p_values = [some["p_value"][some["term"] == 1].to_numpy(float) for some in rows()]
    q_value = q_values(np.concatenate(p_values))
    series = np.array([-1])
    for some in rows():
        series = series[-1] + np.cumsum(some["term"].to_numpy() == 1)
        yield some.assign(q_value=q_value[series])


def _show(rows: pd.DataFrame, result: PeriodFits) -> None:
    """The surest first."""
    hidden = [
        "phase",
        "phase_err",
        "power",
        *["term", "term_p_value"] * bool(rows["term"].max() == 1),
    ]
    show(rows.sort_values("p_value", kind="stable").drop(columns=hidden))
