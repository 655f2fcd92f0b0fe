"""Forecasts from rolling origins, scored beside a seasonal naive baseline."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from schurcast.backend import BackendRequest
from schurcast.backend.arrays import on_device_of_input
from schurcast.backend.executors import Runner
from schurcast.data.checks import whole_number
from schurcast.data.series import Columns, Series, SeriesSource
from schurcast.errors import InputError
from schurcast.forecasting import metrics
from schurcast.forecasting.forecast import Job, parse_method, run_in_batches
from schurcast.forecasting.methods.base import Method, SeasonalNaive
from schurcast.forecasting.pipeline.fitting import OK, with_seasons
from schurcast.forecasting.pipeline.result import (
    ForecastBatch,
    SeriesIndex,
    chart,
    forecast_path,
    joined_stamps,
    parse_horizon,
    parse_levels,
    warn_of_failures,
)
from schurcast.forecasting.preparation.options import SeriesOptions
from schurcast.plotting.forecasts import plot_forecasts
from schurcast.types import (
    BackendName,
    Bounds,
    Covariates,
    Executor,
    FilePath,
    Floats,
    Holidays,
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
    _scale: Floats = field(kw_only=True)  # (series, windows)
    _steps: Floats = field(
        kw_only=True
    )  # (series, windows, 1 + h): the cut-off, then the forecasts
    _series_index: SeriesIndex = field(kw_only=True)
    _columns: Columns = field(kw_only=True)

    def __repr__(self) -> str:
        return f"Backtest({len(self.ids):,} series, {self._scale.shape[1]} windows)\n{self.metrics}"

    @property
    def metrics(self) -> pd.DataFrame:
        """One row for the method and one for the baseline: means over windows, then over series."""
        return self.scores().drop(columns=self._id_col).groupby("method", sort=False).mean()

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
        means = {name: pd.DataFrame(values).mean(axis=1) for name, values in scores.items()}
        own = pd.DataFrame({self._id_col: self.ids, "method": self.method} | means)
        return (
            own
            if self.baseline is None
            else pd.concat([own, self.baseline.scores()], ignore_index=True)
        )

    def to_frame(self) -> pd.DataFrame:
        """Returns one row per step, with its cutoff, actual value, forecast and bounds."""
        import pandas as pd

        columns = {self._columns.value or "y": self.actual, "forecast": self.mean}
        for level in self.lower:
            columns |= {f"lower_{level}": self.lower[level], f"upper_{level}": self.upper[level]}
        if self.baseline is not None:
            columns[BASELINE] = self.baseline.mean
        rows = np.flatnonzero(~np.isnan(self.mean).reshape(len(self.ids), -1).all(axis=1))
        horizon = self.mean.shape[-1]

        def stamps(steps: Floats) -> pd.Index:
            exact = (own.astype(np.int64) if (own % 1 == 0).all() else own for own in steps[rows])
            parts = [
                self._series_index.calendars[r].stamps(own.ravel())
                for r, own in zip(rows, exact, strict=True)
            ]
            return joined_stamps(parts or [pd.Index([])])

        head = {
            self._id_col: pd.Index(self.ids, tupleize_cols=False)[rows].repeat(
                self._scale.shape[1] * horizon
            ),
            self._columns.time or "ds": stamps(self._steps[..., 1:]),
            "cutoff": stamps(self._steps[..., 0]).repeat(horizon),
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
        for row, series in enumerate(self._series_index.history):
            paths = []
            for window, steps in enumerate(self._steps[row] if self._steps[row].any() else ()):
                own = forecast_path(
                    self.mean, self.lower, self.upper, row * windows + window, steps[1:]
                )
                paths.append(own._replace(origin=steps[0]))
            tested = int((series.steps() > self._steps[row, 0, 0]).sum())
            charts.append(chart(series, max(2 * tested, 60), paths))
        return plot_forecasts(charts, len(self.ids), self.method, path, title)

    @property
    def _id_col(self) -> str:
        return self._columns.id or "unique_id"


class _Outcome(NamedTuple):
    """With one row for each window of each series."""

    forecasts: ForecastBatch
    baseline: ForecastBatch
    actual: Floats
    scale: Floats
    steps: Floats


def _run(
    job: Job, windows: int, step: int, batch: list[Series], request: BackendRequest
) -> _Outcome:
    """A window sees only its own past, for its seasons and its missing values too."""
    horizon, rows = job.horizon, len(batch) * windows
    actual, scale = np.full((rows, horizon), np.nan), np.full(rows, np.nan)
    steps, pasts = np.zeros((rows, 1 + horizon)), []
    for series in batch:
        try:
            own = _pasts(series, job, windows, step)
        except InputError as error:
            if job.is_single:
                raise
            pasts += [replace(series, failure=str(error))] * windows
            continue
        for past in own:
            row, origin = len(pasts), len(past.values)
            actual[row] = series.values[origin : origin + horizon]
            steps[row] = series.steps()[origin - 1 : origin + horizon]
            scale[row] = metrics.naive_error(past.values, min(past.seasons or (1,)))
            pasts.append(past)
    plain = [replace(p, given=None, future=None, uneven_time=None, future_time=None) for p in pasts]
    options = replace(job.options, holidays=None)
    baseline = replace(job, method=SeasonalNaive(), options=options).run(plain, request)
    return _Outcome(job.run(pasts, request), baseline, actual, scale, steps)


def _pasts(series: Series, job: Job, windows: int, step: int) -> list[Series]:
    if series.failure is not None:
        raise InputError(series.failure)
    first = len(series.values) - job.horizon - step * (windows - 1)
    if first < 1 or np.isnan(series.values[:first]).all():
        raise InputError(
            f"{windows} window(s) of {job.horizon} steps, {step} apart, leave nothing of the "
            f"{len(series.values)} samples to fit. Use fewer windows, or a shorter horizon or step."
        )
    method = job.method if job.method._own_seasons else None
    pasts = (series.before(first + window * step, job.horizon) for window in range(windows))
    return [with_seasons(past, method, job.options.seasons) for past in pasts]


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
    t: Times | None = None,
    given: Covariates | None = None,
    holidays: Holidays | None = None,
    bounds: Bounds | None = None,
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
        t: The times of series that bring none: numbers or dates, evenly spaced or not.
        given: Regressors of shape (N, k), or the names of a frame's columns.
        holidays: A country's code, such as "US" or "AU-VIC", or dates. A code needs the
            `holidays` extra. The series needs dates, at most a day apart.
        bounds: The least and the greatest value that the series can take; None for no limit.
        id_col: A frame's column of series names, if it is not `unique_id` or `id`.
        time_col: A frame's column of times, if it is not `ds`, `t` or `time`.
        value_col: A frame's column of values, if it is not `y`.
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
    runner, columns = Runner(executor, backend, threads), Columns(id_col, time_col, value_col)
    settings = (
        parse_method(method),
        SeriesOptions.parse(season_length, holidays, bounds),
        parse_horizon(h),
        parse_levels(level),
    )
    windows, step = (
        whole_number(windows, "windows", most=100_000),
        whole_number(h if step is None else step, "step"),
    )
    source, series_index = SeriesSource(data, t, given, None, columns), SeriesIndex()
    job = Job(*settings, source.is_single, source.on_device)
    sized = replace(job, horizon=job.horizon * windows)
    outcomes, rows = [], np.empty(0, dtype=np.int64)
    for results, order in run_in_batches(
        partial(_run, job, windows, step), map(series_index.add, source), sized, runner, progress
    ):
        outcomes += results
        rows = np.append(rows, len(rows) + order[:, None] * windows + np.arange(windows))
    own, naive, *arrays = zip(*outcomes, strict=True)
    actual, scale, steps = (
        np.concatenate(a)[rows].reshape(-1, windows, *a[0].shape[1:]) for a in arrays
    )
    pick: int | slice = 0 if source.is_single else slice(None)

    def result(forecasts: ForecastBatch, name: str, baseline: Backtest | None) -> Backtest:
        mean, *limits = forecasts.values.reshape(-1, *actual.shape)[:, pick]
        status = [
            next((s for s in own if s != OK), OK)
            for own in np.array(forecasts.status, dtype=object).reshape(-1, windows)
        ]
        sides = (dict(zip(job.levels, limits[side::2], strict=True)) for side in (0, 1))
        return Backtest(
            mean,
            actual[pick],
            next(sides),
            next(sides),
            np.array(status, dtype=object)[pick],
            series_index.ids,
            name,
            forecasts.backend,
            baseline,
            _scale=scale,
            _steps=steps,
            _series_index=series_index,
            _columns=columns,
        )

    forecasts, baseline = ForecastBatch.join(own).take(rows), ForecastBatch.join(naive).take(rows)
    baseline.values[:, np.isnan(forecasts.values[0])] = (
        np.nan
    )  # both are scored on the same windows
    test = result(forecasts, job.method.name, result(baseline, BASELINE, None))
    warn_of_failures(
        series_index.ids,
        np.atleast_1d(test.status).tolist(),
        np.asarray(np.isnan(test.mean).reshape(len(series_index.ids), -1).any(axis=1)),
        "backtested",
    )
    return test
