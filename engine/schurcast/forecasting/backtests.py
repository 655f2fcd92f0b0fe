"""Forecasts from rolling origins, scored beside a seasonal naive baseline."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..backend import BackendRequest, Floats
from ..backend.executors import Runner
from ..data.checks import whole_number
from ..data.series import Columns, Series, SeriesSource
from ..errors import InputError
from ..methods.baselines import SeasonalNaive
from ..models.groups import OK, with_seasons
from ..models.result import (
    Answers,
    Roster,
    joined_stamps,
    parse_horizon,
    parse_levels,
    warn_of_failures,
)
from ..models.seasons import parse_seasons
from . import metrics
from .forecasts import Job, parse_method, run_in_batches

if TYPE_CHECKING:
    import pandas as pd

BASELINE = "seasonal_naive"


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """`mean`, `actual`, `lower[level]` and `upper[level]`: (windows, h), or (series, windows, h).

    Windows run from the earliest to the latest. `baseline` is the seasonal naive forecast's own
    `Backtest`. `status` is that of each series' first window that was not "ok".
    """

    mean: Floats
    actual: Floats
    lower: dict[float, Floats]
    upper: dict[float, Floats]
    status: Any
    ids: list[Any]
    method: str
    backend: str
    baseline: "Backtest | None"
    _scale: Floats = field(kw_only=True)  # (series, windows)
    _steps: Floats = field(
        kw_only=True
    )  # (series, windows, 1 + h): the cut-off, then the forecasts
    _roster: Roster = field(kw_only=True)
    _columns: Columns = field(kw_only=True)

    def __repr__(self) -> str:
        return f"Backtest({len(self.ids):,} series, {self._scale.shape[1]} windows)\n{self.metrics}"

    @property
    def metrics(self) -> "pd.DataFrame":
        """One row for the method and one for the baseline: means over windows, then over series."""
        return self.scores().drop(columns=self._id_col).groupby("method", sort=False).mean()

    def scores(self) -> "pd.DataFrame":
        """The same for each series."""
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

    def to_frame(self) -> "pd.DataFrame":
        """One row a forecast: `unique_id`, `ds`, `cutoff`, `y`, `forecast`, bounds and baseline."""
        import pandas as pd

        columns = {self._columns.value or "y": self.actual, "forecast": self.mean}
        for level in self.lower:
            columns |= {f"lower_{level}": self.lower[level], f"upper_{level}": self.upper[level]}
        if self.baseline is not None:
            columns[BASELINE] = self.baseline.mean
        rows = np.flatnonzero(~np.isnan(self.mean).reshape(len(self.ids), -1).all(axis=1))
        horizon = self.mean.shape[-1]

        def stamps(steps: Floats) -> Any:
            exact = (own.astype(np.int64) if (own % 1 == 0).all() else own for own in steps[rows])
            parts = [
                self._roster.calendars[r].stamps(own.ravel())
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

    def plot(self, path: Any = None, *, title: str | None = None) -> Any:
        """Draws each window's forecast over the data, of at most 12 series. Returns the figure."""
        from ..plotting import plot_backtest

        return plot_backtest(self, path, title)

    @property
    def _id_col(self) -> str:
        return self._columns.id or "unique_id"


class _Outcome(NamedTuple):
    """With one row for each window of each series."""

    answers: Answers
    baseline: Answers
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
            pasts += [replace(series, problem=str(error))] * windows
            continue
        for past in own:
            row, origin = len(pasts), len(past.values)
            actual[row] = series.values[origin : origin + horizon]
            steps[row] = series.steps()[origin - 1 : origin + horizon]
            scale[row] = metrics.naive_error(past.values, min(past.seasons or (1,)))
            pasts.append(past)
    plain = [replace(p, given=None, future=None, uneven_time=None, future_time=None) for p in pasts]
    baseline = replace(job, method=SeasonalNaive()).run(plain, request)
    return _Outcome(job.run(pasts, request), baseline, actual, scale, steps)


def _pasts(series: Series, job: Job, windows: int, step: int) -> list[Series]:
    if series.problem is not None:
        raise InputError(series.problem)
    first = len(series.values) - job.horizon - step * (windows - 1)
    if first < 1 or np.isnan(series.values[:first]).all():
        raise InputError(
            f"{windows} window(s) of {job.horizon} steps, {step} apart, leave nothing of the "
            f"{len(series.values)} samples to fit. Use fewer windows, or a shorter horizon or step."
        )
    method = job.method if job.method._own_seasons else None
    pasts = (series.before(first + window * step, job.horizon) for window in range(windows))
    return [with_seasons(past, method, job.seasons) for past in pasts]


def backtest(
    data: Any,
    h: int,
    *,
    method: Any = "auto",
    windows: int = 3,
    step: int | None = None,
    season_length: Any = None,
    level: Any = None,
    t: Any = None,
    given: Any = None,
    id_col: str | None = None,
    time_col: str | None = None,
    value_col: str | None = None,
    progress: Callable[[float], None] | None = None,
    executor: Any = None,
    backend: str = "auto",
    threads: int | None = None,
) -> Backtest:
    """Forecasts the end of each series from its past, `windows` times.

    The last window ends with the series, and each starts `step` (by default `h`) after the one
    before. Regressors are taken as known ahead. The other arguments are those of `forecast`.
    """
    runner, columns = Runner(executor, backend, threads), Columns(id_col, time_col, value_col)
    settings = (
        parse_method(method),
        parse_seasons(season_length),
        parse_horizon(h),
        parse_levels(level),
    )
    windows, step = (
        whole_number(windows, "windows", most=100_000),
        whole_number(h if step is None else step, "step"),
    )
    source, roster = SeriesSource(data, t, given, None, columns), Roster()
    job = Job(*settings, source.is_single, source.on_device)
    sized = replace(job, horizon=job.horizon * windows)
    outcomes, rows = [], np.empty(0, dtype=np.int64)
    for results, order in run_in_batches(
        partial(_run, job, windows, step), map(roster.add, source), sized, runner, progress
    ):
        outcomes += results
        rows = np.append(rows, len(rows) + order[:, None] * windows + np.arange(windows))
    own, naive, *arrays = zip(*outcomes, strict=True)
    actual, scale, steps = (
        np.concatenate(a)[rows].reshape(-1, windows, *a[0].shape[1:]) for a in arrays
    )
    pick: Any = 0 if source.is_single else slice(None)

    def result(answers: Answers, name: str, baseline: Backtest | None) -> Backtest:
        mean, *limits = answers.values.reshape(-1, *actual.shape)[:, pick]
        status = [
            next((s for s in own if s != OK), OK)
            for own in np.array(answers.status, dtype=object).reshape(-1, windows)
        ]
        bounds = (dict(zip(job.levels, limits[side::2], strict=True)) for side in (0, 1))
        return Backtest(
            mean,
            actual[pick],
            next(bounds),
            next(bounds),
            np.array(status, dtype=object)[pick],
            roster.ids,
            name,
            answers.backend,
            baseline,
            _scale=scale,
            _steps=steps,
            _roster=roster,
            _columns=columns,
        )

    answers, baseline = Answers.join(own).take(rows), Answers.join(naive).take(rows)
    baseline.values[:, np.isnan(answers.values[0])] = np.nan  # both are scored on the same windows
    test = result(answers, job.method.name, result(baseline, BASELINE, None))
    warn_of_failures(
        roster.ids,
        np.atleast_1d(test.status).tolist(),
        np.isnan(test.mean).reshape(len(roster.ids), -1).any(axis=1),
        "backtested",
    )
    return test
