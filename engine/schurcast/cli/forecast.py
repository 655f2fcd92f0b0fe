from collections import Counter
from collections.abc import Hashable
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd

from schurcast.cli.options import (
    Compute,
    Forecasting,
    Input,
    Output,
    Scheduler,
    cluster,
    numbers,
    text,
    with_groups,
)
from schurcast.cli.predict import predictions, steps_ahead
from schurcast.cli.terminal import backend_in_words, deliver, progress, say
from schurcast.data.calendar import Calendar
from schurcast.data.reading import Reading
from schurcast.data.units import natural_period
from schurcast.errors import InputError
from schurcast.files.archive import is_archive
from schurcast.forecasting.backtest import Backtest
from schurcast.forecasting.forecast import forecast
from schurcast.forecasting.pipeline.fitting import OK
from schurcast.forecasting.pipeline.result import Forecast, parse_horizon
from schurcast.reading.reader import read_files
from schurcast.spectral.extraction.fit import Fit
from schurcast.storage import load

_MAX_STATUSES = 10


@with_groups
def run(
    *,
    task: Forecasting,
    future: Annotated[
        str | None, text("FILE", "The times and --given columns of the steps ahead.")
    ] = None,
    save: Annotated[
        Path | None,
        text("FILE", "Save the fitted model. Give that file later in place of the data."),
    ] = None,
    scheduler: Scheduler = None,
    target: Output,
    source: Input,
    compute: Compute,
) -> None:
    """Forecast one series or many.

    \b
    Examples:
      schurcast forecast examples/airline.csv --horizon 24 --level 80,95 --plot airline.png
      schurcast forecast load.csv --horizon 48 --season-length 24,168 --output ahead.parquet
      schurcast forecast sales.csv --horizon 7 --given price --future prices.csv
    """
    target.check(Input([*source.files, *[future] * bool(future)]), save)  # type: ignore[list-item]
    parse_horizon(task.horizon)
    if len(source.files) == 1 and is_archive(source.files[0]):
        model = load(source.files[0])
        unused = {
            "--method": task.method != "auto",
            "--setting": task.setting,
            "--season-length": task.season_length,
            "--given": task.given,
            "--holidays": task.holidays,
            "--bounds": task.bounds,
            "--save": save,
            "--scheduler": scheduler,
        }
        unused |= (
            {"--level": task.level, "--future": future, "--plot": target.plot}
            if isinstance(model, Fit)
            else {}
        )
        unused |= {
            f"--{name.replace('_', '-')}": own
            for name, own in vars(source).items()
            if name != "files" and future is None
        }
        if names := [name for name, is_given in unused.items() if is_given]:
            say(
                f"warning: {source.files[0]} is already fitted, so these have no effect: "
                f"{', '.join(names)}."
            )
        if isinstance(model, Fit):
            deliver(
                predictions(model, steps_ahead(model, task.horizon), None).rename(
                    columns={"t": "ds", "prediction": "forecast"}
                ),
                target.output,
            )
            return
        ahead = _future(future, source, list(model._given_names or ()))
        result, is_single = (
            model.predict(task.horizon, numbers(task.level, "--level"), future=ahead),
            model._is_single,
        )
    else:
        reading = source.read(task.given)
        arguments, ahead = task.arguments(reading), _future(future, source, list(reading.given))
        with (
            cluster(scheduler) as client,
            progress("Forecasting", count_series(reading)) as advance,
        ):
            if save is None:
                result = forecast(
                    reading,
                    task.horizon,
                    future=ahead,
                    progress=advance,
                    executor=client,
                    **arguments,
                    **vars(compute),
                )
            else:
                method, level = arguments.pop("method"), arguments.pop("level")
                model = method.fit(reading, **arguments, **vars(compute))
                result = model.predict(task.horizon, level, future=ahead)
                model.save(save)
                say(f"Saved the model to {save}.")
        is_single = reading.ids is None
        _report_calendar(result, reading)
    report_status(result)
    _report_model(result)
    _report_notes(result)
    deliver(result.to_frame().drop(columns=["unique_id"] * is_single), target.output)
    if target.plot is not None:
        result.plot(target.plot, title=target.title or source.title)
        say(f"Drew {target.plot}.")


def _future(path: str | None, source: Input, names: list[str]) -> pd.DataFrame | None:
    if bool(names) != (path is not None):
        raise InputError(
            "--given names the regressors and --future holds their values ahead; give both, or "
            "neither."
        )
    if path is None:
        return None
    options = source.options(names)
    options.value, options.error, options.without_values = names[0], "none", True
    reading = read_files(path, options)
    return reading.to_frame().drop(columns=["ds"] * (reading.t is None))


def count_series(reading: Reading) -> int | None:
    return None if reading.ids is None else len(set(reading.ids.tolist()))


def report_status(result: Forecast | Backtest) -> None:
    remarks = [
        (name, status)
        for name, status in zip(result.ids, np.atleast_1d(result.status), strict=True)
        if status != OK
    ]
    if np.isnan(result.mean).all():
        raise InputError(f"No series could be forecast. {remarks[0][1]}")
    for name, status in remarks[:_MAX_STATUSES]:
        say(f"{name}: {status}" if len(result.ids) > 1 else f"{status[0].upper()}{status[1:]}.")
    if len(remarks) > _MAX_STATUSES:
        say(f"... and {len(remarks) - _MAX_STATUSES:,} more series with a remark.")


def _report_notes(result: Forecast) -> None:
    if isinstance(result.notes, tuple):
        lines = list(result.notes)
    else:
        named: dict[str, list[Hashable]] = {}
        for name, notes in zip(result.ids, result.notes, strict=True):
            for note in notes:
                named.setdefault(note, []).append(name)
        lines = [
            f"{names[0] if len(names) == 1 else f'{len(names):,} series'}: {note}"
            for note, names in sorted(named.items(), key=lambda item: -len(item[1]))
        ]
    for line in lines[:_MAX_STATUSES]:
        say(line)
    if len(lines) > _MAX_STATUSES:
        say(f"... and {len(lines) - _MAX_STATUSES:,} more.")


def _report_calendar(result: Forecast, reading: Reading) -> None:
    if reading.ids is not None or reading.t is None:
        return
    series = result._history[0]
    repeated = len(reading.t) - len(np.unique(getattr(reading.t, "asi8", reading.t)))
    if series.uneven_time is not None:
        say(
            "The times are uneven; the forecast goes on in their median step, "
            f"{_duration(1, series.calendar)}."
        )
    elif (gaps := int(np.isnan(series.values).sum())) or repeated:
        say(
            f"Of {len(series.values):,} steps, {gaps:,} had no value and were filled; "
            f"{repeated:,} repeated time(s) were averaged."
        )


def _duration(steps: float, calendar: Calendar) -> str:
    return natural_period(steps * calendar.step, None if calendar.resolution is None else "d")


def _report_model(result: Forecast) -> None:
    each = (
        result.season_length if isinstance(result.season_length, list) else [result.season_length]
    )

    def in_words(seasons: tuple[float, ...], calendar: Calendar) -> str:
        is_dated = calendar.resolution is not None
        return (
            " and ".join(
                f"{s:g} steps" + f" ({_duration(s, calendar)})" * is_dated for s in seasons
            )
            or "none"
        )

    kinds = [calendar.resolution is None or calendar.rule for calendar in result._calendars]
    calendars = dict(zip(kinds, result._calendars, strict=True))
    listed = "; ".join(
        in_words(seasons, calendars[kind]) + f" in {count:,} series" * (len(each) > 1)
        for (seasons, kind), count in Counter(zip(each, kinds, strict=True)).most_common(4)
    )
    say(f"Forecast by {result.method}, on {backend_in_words(result.backend)}. Seasons: {listed}.")
