import re
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from typer import Option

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
from schurcast.cli.terminal import backend_in_words, deliver, progress, say
from schurcast.data.reading import Reading
from schurcast.errors import InputError
from schurcast.files.archive import is_archive
from schurcast.forecasting.backtest import Backtest
from schurcast.forecasting.forecast import forecast
from schurcast.forecasting.inputs.times import duration
from schurcast.forecasting.pipeline.answers import parse_question
from schurcast.forecasting.pipeline.fitting import OK
from schurcast.forecasting.pipeline.model import Model
from schurcast.forecasting.pipeline.result import Forecast
from schurcast.notes import COMMAND, Note, worded
from schurcast.reading.options import NONE
from schurcast.reading.reader import read_files
from schurcast.spectral.extraction.fit import Fit
from schurcast.spectral.extraction.prediction import predictions, steps_ahead
from schurcast.storage import load

_MAX_LINES = 10  # of statuses, and of notes

Quantiles = Annotated[list[str] | None, text("SHARE", "Quantiles, such as 0.1,0.5,0.9.")]


@dataclass
class Rows:
    absent: Annotated[
        str | None, text("MEANING", "A step without a row is missing, the default, or zero.")
    ] = None
    repeated: Annotated[
        str | None, text("RULE", "Rows of one time give their mean, the default, or their sum.")
    ] = None


@with_groups
def run(
    *,
    task: Forecasting,
    quantiles: Quantiles = None,
    future: Annotated[
        str | None, text("FILE", "The times and --given columns of the steps ahead.")
    ] = None,
    components: Annotated[
        bool,
        Option(
            "--components",
            help="Add a column for each effect, which --plot draws for the first series.",
        ),
    ] = False,
    paths: Annotated[int | None, text("N", "Add so many simulated paths, a column each.")] = None,
    seed: Annotated[int | None, text("N", "That of the paths; by default 0.")] = None,
    save: Annotated[
        Path | None,
        text("FILE", "Save the fitted model. Give that file later in place of the data."),
    ] = None,
    rows: Rows,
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
      schurcast forecast sales.csv --horizon 7 --given price --future prices.csv --components
    """
    target.check(Input([*source.files, *[future] * bool(future)]), save)  # type: ignore[list-item]
    level, shares = numbers(task.level, "--level"), numbers(quantiles, "--quantiles")
    parse_question(task.horizon, level, shares)
    if seed is not None and paths is None:
        say("warning: --seed has no effect without --paths.")
    model: Model | None = None
    if len(source.files) == 1 and is_archive(source.files[0]):
        loaded = load(source.files[0])
        idle = vars(task) | vars(rows) | {"save": save, "scheduler": scheduler}
        idle |= {"horizon": None, "method": task.method != "auto"}
        idle |= {} if future else vars(source) | {"files": None}
        if isinstance(loaded, Fit):
            idle |= {"future": future, "plot": target.plot, "quantiles": quantiles}
            _warn_of_idle(source, idle | {"components": components, "paths": paths})
            table = predictions(loaded, steps_ahead(loaded, task.horizon), None)
            deliver(table.rename(columns={"t": "ds", "prediction": "forecast"}), target.output)
            return
        model = loaded
        _warn_of_idle(source, idle | {"level": None})
        ahead = _future(future, source, list(model._given_names or ()))
    else:
        reading = read_series(source, task)
        ahead = _future(future, source, list(reading.given))
        arguments = task.arguments(reading) | vars(rows) | vars(compute)
        if save is None and paths is None:
            with (
                cluster(scheduler) as client,
                progress("Forecasting", count_series(reading)) as advance,
            ):
                arguments |= {"quantiles": shares, "progress": advance, "executor": client}
                result = forecast(reading, task.horizon, future=ahead, **arguments)
        else:
            if scheduler is not None:
                say("warning: --scheduler has no effect with --save or --paths.")
            del arguments["level"]
            model = arguments.pop("method").fit(reading, **arguments)
    if model is not None:
        result = model.predict(task.horizon, level, future=ahead, quantiles=shares)
    report_status(result)
    _report_model(result)
    _report_notes(result)

    table = result.to_frame()
    if components:
        parts = result.components().iloc[:, 2:]
        table = table.join(parts.rename(columns=lambda name: name + "_effect" * (name in table)))
    if model is not None and paths is not None:
        drawn = model.simulate(task.horizon, paths, seed or 0, future=ahead)
        columns = pd.DataFrame(drawn.swapaxes(-1, -2).reshape(-1, paths)).dropna(ignore_index=True)
        table = table.join(columns.rename(columns=lambda path: f"path_{path + 1}"))
    table = with_given_names(table, source, result._index.id_col, result._index.time_col)
    deliver(table.drop(columns=["unique_id"] * (result.mean.ndim == 1)), target.output)
    if model is not None and save is not None and not is_archive(source.files[0]):
        model.save(save)
        say(f"Saved the model to {save}.")
    if target.plot is not None:
        draw = result.plot_components if components else result.plot
        draw(target.plot, title=target.title or source.title)
        say(f"Drew {target.plot}.")


def _warn_of_idle(source: Input, options: dict[str, Any]) -> None:
    if flags := [f"--{name.replace('_', '-')}" for name, value in options.items() if value]:
        file = source.files[0]
        say(f"warning: {file} is already fitted, so these have no effect: {', '.join(flags)}.")


def read_series(source: Input, task: Forecasting) -> Reading:
    """A comma parts the names of regressors, unless a blank follows it, as in "Price, USD"."""
    return source.read([name for names in task.given or () for name in re.split(r",(?! )", names)])


def with_given_names(
    table: pd.DataFrame, source: Input, id_col: str = "unique_id", time_col: str = "ds"
) -> pd.DataFrame:
    """A command's table always has `unique_id` and `ds`. The caller's names for them come last."""
    table = table.rename(columns={id_col: "unique_id", time_col: "ds"})
    time = source.time[0] if source.time and len(source.time) == 1 else time_col
    for usual, name in (("unique_id", source.id or id_col), ("ds", time)):
        is_name = name != NONE and not re.fullmatch(r"[\d,]+", name)
        if is_name and usual in table and name not in table:
            table[name] = table[usual]
    return table


def _future(path: str | None, source: Input, names: list[str]) -> Reading | None:
    if names and path is None:
        raise InputError(f"--future must give the coming values of {', '.join(names)}.")
    if path is not None and not names:
        raise InputError("--future holds regressors; name them with --given, or drop it.")
    if path is None:
        return None
    options = source.options(names)
    options.value = names[0]
    options.error = NONE
    options.without_values = True
    return read_files(path, options)


def count_series(reading: Reading) -> int | None:
    return None if reading.ids is None else len(pd.unique(reading.ids))


def report_status(result: Forecast | Backtest) -> None:
    statuses = [result.status] if isinstance(result.status, str) else result.status
    remarks = [pair for pair in zip(result.ids, statuses, strict=True) if pair[1] != OK]
    if np.isnan(result.mean).all():
        raise InputError(Note("No series could be forecast. {reason}", reason=remarks[0][1]))
    for name, status in remarks[:_MAX_LINES]:
        said = worded(status, COMMAND)
        say(f"{name}: {said}" if len(result.ids) > 1 else f"{said[0].upper()}{said[1:]}.")
    if len(remarks) > _MAX_LINES:
        say(f"... and {len(remarks) - _MAX_LINES:,} more series with a remark.")


def _report_notes(result: Forecast) -> None:
    """The commonest first. Those that warn have been printed already."""
    named: dict[str, list[Hashable]] = {}
    each = [result.notes] if isinstance(result.notes, tuple) else result.notes
    for name, notes in zip(result.ids, each, strict=True):
        for note in notes:
            if not (isinstance(note, Note) and note.warns):
                named.setdefault(worded(note, COMMAND), []).append(name)
    for note, names in sorted(named.items(), key=lambda item: -len(item[1]))[:_MAX_LINES]:
        who = names[0] if len(names) == 1 else f"{len(names):,} series"
        say(note if isinstance(result.notes, tuple) else f"{who}: {note}")
    if len(named) > _MAX_LINES:
        say(f"... and {len(named) - _MAX_LINES:,} more.")


def _report_model(result: Forecast) -> None:
    found = result.season_length
    each = found if isinstance(found, list) else [found]
    counts = Counter[str]()
    for (seasons, number), count in Counter(
        zip(each, result._index.calendar_of.tolist(), strict=True)
    ).items():
        calendar = result._index.calendars[number]
        is_dated = calendar.resolution is not None
        words = [f"{s:g} steps" + f" ({duration(s, calendar)})" * is_dated for s in seasons]
        counts[" and ".join(words) or "none"] += count
    listed = "; ".join(
        words + f" in {count:,} series" * (len(each) > 1) for words, count in counts.most_common(4)
    )
    say(f"Forecast by {result.method}, on {backend_in_words(result.backend)}. Seasons: {listed}.")
