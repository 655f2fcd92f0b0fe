"""Forecasts from rolling origins, scored beside a seasonal naive baseline."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import BackendRequest
from schurcast.backend.arrays import on_device_of_input
from schurcast.backend.executors import Runner
from schurcast.data.checks import whole_number
from schurcast.data.series import Block
from schurcast.errors import InputError
from schurcast.forecasting import metrics
from schurcast.forecasting.forecast import Job, parse_method, run_in_tasks
from schurcast.forecasting.inputs.options import SeriesOptions
from schurcast.forecasting.inputs.source import RowMeaning, SeriesSource
from schurcast.forecasting.inputs.tables import Columns
from schurcast.forecasting.methods.base import Method, SeasonalNaive
from schurcast.forecasting.pipeline.answers import (
    Answers,
    Limits,
    TaskAnswer,
    check_result_fits,
    parse_question,
    warn_of_failures,
)
from schurcast.forecasting.pipeline.fitting import OK, with_seasons
from schurcast.forecasting.pipeline.result import SeriesIndex, chart, forecast_path
from schurcast.notes import message_of
from schurcast.plotting.forecasts import plot_forecasts
from schurcast.types import (
    BackendName,
    Bounds,
    Covariates,
    Executor,
    FilePath,
    Floats,
    Holidays,
    Integers,
    Levels,
    Objects,
    Progress,
    Seasons,
    SeriesCollection,
    Times,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

BASELINE = "seasonal_naive"


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The result of `backtest`. Windows run from the earliest to the latest.

    Arrays have the shape (windows, h) for one series, and (series, windows, h) for several.

    Attributes:
        mean: The point forecasts.
        actual: The values that were forecast.
        lower: The lower bounds, by level.
        upper: The upper bounds, by level.
        quantile: The quantiles that were asked for.
        status: For each series, "ok" or the status of its first window that was not.
        ids: The names of the series.
        method: The method's name.
        backend: "numpy" for the CPU, or "cupy" for a GPU.
        baseline: The same backtest of the seasonal naive forecast.
    """

    mean: Floats
    actual: Floats
    lower: dict[float, Floats]
    upper: dict[float, Floats]
    status: str | Objects
    ids: list[Hashable]
    method: str
    backend: str
    baseline: Backtest | None
    quantile: dict[float, Floats] = field(default_factory=dict, kw_only=True)
    _scale: Floats = field(kw_only=True)  # (series, windows)
    _steps: Floats = field(kw_only=True)  # (series, windows, 1 + h): the cut-off, then the others
    _index: SeriesIndex = field(kw_only=True)

    def __repr__(self) -> str:
        return f"Backtest({len(self.ids):,} series, {self._scale.shape[1]} windows)\n{self.metrics}"

    @property
    def metrics(self) -> pd.DataFrame:
        """One row for the method and one for the baseline: means over windows, then over series."""
        return self.scores().drop(columns=self._index.id_col).groupby("method", sort=False).mean()

    def scores(self) -> pd.DataFrame:
        """Returns one row of error measures per series and method, as means over the windows."""
        import pandas as pd

        actual, mean = (a.reshape(*self._scale.shape, -1) for a in (self.actual, self.mean))
        scale = np.where(self._scale > 0, self._scale, np.nan)
        scores = {"smape": metrics.smape(actual, mean), "mase": metrics.mase(actual, mean, scale)}
        scores |= {f.__name__: f(actual, mean) for f in (metrics.mape, metrics.mad, metrics.rmse)}
        for level in self.lower:
            band = self.lower[level].reshape(mean.shape), self.upper[level].reshape(mean.shape)
            scores[f"msis_{level}"] = metrics.msis(actual, *band, level, scale)
            scores[f"coverage_{level}"] = metrics.coverage(actual, *band)
        for share, values in self.quantile.items():
            scores[f"pinball_{share}"] = metrics.pinball(actual, values.reshape(mean.shape), share)
        means = {name: pd.DataFrame(values).mean(axis=1) for name, values in scores.items()}
        table = pd.DataFrame({self._index.id_col: self.ids, "method": self.method} | means)
        return (
            table
            if self.baseline is None
            else pd.concat([table, self.baseline.scores()], ignore_index=True)
        )

    def to_frame(self) -> pd.DataFrame:
        """Returns one row per step, with its cutoff, actual value, forecast and bounds."""
        import pandas as pd

        index = self._index
        columns = {index.value_col: self.actual, "forecast": self.mean} | self._limits.columns()
        if self.baseline is not None:
            columns[BASELINE] = self.baseline.mean
        rows = np.flatnonzero(~np.isnan(self.mean).reshape(len(self.ids), -1).all(axis=1))
        horizon = self.mean.shape[-1]
        each = self._scale.shape[1] * horizon
        head = {
            index.id_col: index.names(rows, each),
            index.time_col: index.stamps(rows, self._steps[rows, :, 1:].reshape(-1, each)),
            "cutoff": index.stamps(rows, self._steps[rows, :, 0]).repeat(horizon),
        }
        flat = {
            name: values.reshape(len(self.ids), -1)[rows].ravel()
            for name, values in columns.items()
        }
        return pd.DataFrame(head | flat)

    def plot(self, path: FilePath | None = None, *, title: str | None = None) -> Figure:
        """Draws each window's forecast over the data, for the first 12 series.

        Args:
            path: A `.png`, `.svg` or `.pdf` file to write. Without it, pyplot holds the figure.
            title: The figure's title.

        Returns:
            The matplotlib figure.
        """
        charts, windows = [], self._steps.shape[1]
        for row, series in enumerate(self._index.history):
            paths = []
            for window, steps in enumerate(self._steps[row] if self._steps[row].any() else ()):
                forecast = forecast_path(self.mean, self._limits, row * windows + window, steps[1:])
                paths.append(forecast._replace(origin=steps[0]))
            tested = int((series.steps() > self._steps[row, 0, 0]).sum())
            charts.append(chart(series, max(2 * tested, 60), paths))
        return plot_forecasts(charts, len(self.ids), self.method, path, title)

    @property
    def _limits(self) -> Limits:
        return Limits(self.lower, self.upper, self.quantile)


class _Window(NamedTuple):
    rows: Integers  # series * windows + window
    actual: Floats
    scale: Floats
    steps: Floats


def _run(
    job: Job, windows: int, step: int, blocks: list[Block], request: BackendRequest
) -> tuple[TaskAnswer, TaskAnswer, list[_Window]]:
    """The method's and the baseline's answers. A window sees only its own past."""
    horizon = job.question.horizon
    pasts, truths = [], []
    for block in blocks:
        first = block.samples - horizon - step * (windows - 1)
        is_empty = np.count_nonzero(~np.isnan(block.values[:, : max(first, 0)]), axis=1) == 0
        failure = block.failure or (
            f"{windows} window(s) of {horizon} steps, {step} apart, leave nothing of the "
            f"{block.samples} samples to fit. Use fewer windows, or a shorter horizon or step."
        )
        usable = block.take(~is_empty)
        for window in range(windows if len(usable) else 0):
            origin = first + window * step
            past = replace(usable.before(origin, horizon), rows=usable.rows * windows + window)
            try:
                parts = with_seasons(
                    past, job.method if job.method._own_seasons else None, job.options.seasons
                )
            except InputError as error:
                is_empty[:], failure = True, message_of(error)
                break
            for part in parts:
                order = np.argsort(past.rows)
                positions = order[np.searchsorted(past.rows, part.rows, sorter=order)]
                truth = _Window(
                    rows=part.rows,
                    actual=usable.values[positions, origin : origin + horizon],
                    scale=metrics.naive_error(part.values, min(part.seasons or (1,))),
                    steps=block.steps()[origin - 1 : origin + horizon],
                )
                truths.append(truth)
            pasts += parts
        if is_empty.any():
            if job.is_single:
                raise InputError(failure)
            rows = block.rows[is_empty, None] * windows + np.arange(windows)
            pasts.append(Block.failed(rows.ravel(), failure))
    plain = [replace(p, given=None, future=None, uneven_time=None, future_time=None) for p in pasts]
    baseline = replace(job, method=SeasonalNaive(), options=replace(job.options, holidays=None))
    return job.run(pasts, request), baseline.run(plain, request), truths


@on_device_of_input
def backtest(
    data: SeriesCollection,
    h: int,
    *,
    method: Method | str = "auto",
    windows: int = 3,
    step: int | None = None,
    season_length: Seasons | None = None,
    level: Levels | None = None,
    quantiles: ArrayLike | None = None,
    t: Times | None = None,
    given: Covariates | None = None,
    holidays: Holidays | None = None,
    bounds: Bounds | None = None,
    absent: Literal["missing", "zero"] | None = None,
    repeated: Literal["mean", "sum"] | None = None,
    id_col: str | None = None,
    time_col: str | None = None,
    value_col: str | None = None,
    progress: Progress | None = None,
    executor: Executor | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
) -> Backtest:
    """Scores a method on the end of each series, from several rolling origins.

    Each window is forecast from its own past alone. Regressors are taken as known in advance.

    Args:
        data: One series, a 2-D array with one series per row, a list or mapping of series, a long
            frame, or a `Reading`. NaN is a missing value. A pandas series brings its date index.
        h: The horizon, in steps.
        method: A `Method`, or its lower-case name, such as "periodic" or "harmonic.paper".
        windows: The number of origins. The last window ends with the series.
        step: The steps from one origin to the next; by default `h`.
        season_length: One season or several, in steps, or 1 for none. By default they are found.
        level: The coverage of each prediction interval in per cent, such as [80, 95].
        quantiles: Shares between 0 and 1, such as [0.1, 0.5, 0.9].
        t: The times of series that bring none: numbers or dates, evenly spaced or not.
        given: Regressors of shape (N, k), or the names of a frame's columns.
        holidays: A country's code, such as "US" or "AU-VIC", or dates. A code needs the
            `holidays` extra. The series needs dates, at most a day apart.
        bounds: The least and the greatest value that the series can take; None for no limit.
        absent: What a step without a row means: "missing", the default, or "zero".
        repeated: What is taken of several rows of one time: "mean", the default, or "sum".
        id_col: A frame's column of series names. By default `unique_id` or `id`, or else the
            one that `read` would take, as for the next two.
        time_col: A frame's column of times; by default `ds`, `t` or `time`.
        value_col: A frame's column of values; by default `y`.
        progress: Is called with the number of series that have just been finished.
        executor: A `concurrent.futures` executor or a Dask `Client` to run the work on.
        backend: "cpu", "cuda", or "auto" to choose.
        threads: The number of CPU threads; by default all, or one per task on an executor.

    Returns:
        The forecasts and their errors, beside those of the seasonal naive forecast.

    Example:
        ```python
        import schurcast as sc

        print(sc.backtest(sc.read("examples/airline.csv"), 12, windows=3).metrics)
        ```
    """
    runner = Runner(executor, backend, threads)
    chosen = parse_method(method)
    options = SeriesOptions.parse(season_length, holidays, bounds)
    question = parse_question(h, level, quantiles)
    windows = whole_number(windows, "windows", most=100_000)
    step = whole_number(h if step is None else step, "step")
    source = SeriesSource(
        data, t, given, Columns(id_col, time_col, value_col), RowMeaning(absent, repeated)
    )
    blocks, count = source.blocks(), len(source.ids) * windows
    check_result_fits(2 * count, question)
    job = Job(chosen, options, question, source.is_single, source.on_device)

    forecasts, naive = Answers(count, question), Answers(count, question)
    actual = np.full((count, question.horizon), np.nan)
    scale = np.full(count, np.nan)
    steps = np.zeros((count, 1 + question.horizon))
    run = partial(_run, job, windows, step)
    for answer, naive_answer, truths in run_in_tasks(run, blocks, job, runner, progress, windows):
        forecasts.add(answer)
        naive.add(naive_answer)
        for truth in truths:
            actual[truth.rows], scale[truth.rows], steps[truth.rows] = truth[1:]
    naive.values[:, np.isnan(forecasts.values[0])] = np.nan  # both are scored on the same windows
    index = SeriesIndex(source.ids, blocks, source.columns)
    shape = len(source.ids), windows, question.horizon
    pick: int | slice = 0 if source.is_single else slice(None)

    def result(answers: Answers, name: str, baseline: Backtest | None) -> Backtest:
        mean, *others = answers.values.reshape(-1, *shape)[:, pick]
        limits = Limits.of(others, question)
        status = answers.status.reshape(-1, windows)
        return Backtest(
            mean=mean,
            actual=actual.reshape(shape)[pick],
            lower=limits.lower,
            upper=limits.upper,
            quantile=limits.quantile,
            status=status[np.arange(len(status)), (status != OK).argmax(axis=1)][pick],
            ids=source.ids,
            method=name,
            backend=answers.backend,
            baseline=baseline,
            _scale=scale.reshape(shape[:2]),
            _steps=steps.reshape(*shape[:2], -1),
            _index=index,
        )

    test = result(forecasts, chosen.name, result(naive, BASELINE, None))
    failed = np.isnan(forecasts.values[0]).reshape(len(source.ids), -1).any(axis=1)
    warn_of_failures(source.ids, np.atleast_1d(test.status), failed, "backtested")
    return test
