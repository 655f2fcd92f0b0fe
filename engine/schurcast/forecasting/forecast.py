"""Forecasts of any number of series, in batches."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import BackendRequest, select_backend
from schurcast.backend.arrays import on_device_of_input
from schurcast.backend.executors import Runner
from schurcast.data.series import Columns, Series, SeriesSource
from schurcast.errors import InputError
from schurcast.forecasting.methods.auto import Auto
from schurcast.forecasting.methods.base import DampedTrend, Method, Naive, SeasonalNaive
from schurcast.forecasting.methods.baselines import ExponentialSmoothing, MovingAverage
from schurcast.forecasting.methods.esprit import Esprit
from schurcast.forecasting.methods.harmonic.method import Harmonic
from schurcast.forecasting.methods.nullspace import NullSpace
from schurcast.forecasting.methods.periodic.method import Periodic
from schurcast.forecasting.methods.skeleton.method import Skeleton
from schurcast.forecasting.pipeline.fitting import fit_groups
from schurcast.forecasting.pipeline.result import (
    Forecast,
    ForecastBatch,
    SeriesIndex,
    check_result_fits,
    forecast_batch,
    make_forecast,
    parse_horizon,
    parse_levels,
)
from schurcast.forecasting.preparation.options import SeriesOptions
from schurcast.types import (
    BackendName,
    Bounds,
    Covariates,
    Executor,
    Frame,
    Holidays,
    Levels,
    Progress,
    Seasons,
    SeriesCollection,
    Times,
)

_PAPERS: tuple[Any, ...] = (Harmonic, Periodic, NullSpace, Skeleton, Esprit)
_BASELINES = (Naive, SeasonalNaive, MovingAverage, ExponentialSmoothing, DampedTrend)
METHODS: dict[str, Callable[..., Method]] = {
    **{kind.__name__.lower(): kind for kind in (Auto, *_PAPERS, *_BASELINES)},
    **{f"{kind.__name__.lower()}.paper": kind.paper for kind in _PAPERS},
}

# Series are sorted by length within a window, so that equal ones share a task. Neither depends on
# the number of workers, or the rounding would.
_SERIES_PER_WINDOW, _SAMPLES_PER_WINDOW = 16_384, 1 << 23
_SERIES_PER_TASK, _SAMPLES_PER_TASK = 256, 1 << 15
_GPU_TASK_FACTOR = 8


def method_maker(name: object) -> Callable[..., Method]:
    plain = re.sub(r"[-_.]", "", name.lower()) if isinstance(name, str) else None
    for known, make in METHODS.items():
        if known.replace(".", "") == plain or make is name:
            return make
    raise InputError(f"method is {name!r}; give a method object, or one of {', '.join(METHODS)}.")


def parse_method(method: Method | str) -> Method:
    return method if isinstance(method, Method) else method_maker(method)()


@dataclass(frozen=True)
class Job:
    method: Method
    options: SeriesOptions
    horizon: int
    levels: tuple[float, ...]
    is_single: bool
    on_device: bool

    def run(self, batch: list[Series], request: BackendRequest) -> ForecastBatch:
        backend = select_backend(request, 0, self.on_device)
        strict, raises = self.method._is_published, self.is_single
        fitted = fit_groups(batch, self.method, self.options, backend, strict=strict, raises=raises)
        return forecast_batch(batch, fitted, self.horizon, self.levels, backend, raises)


def _windows(series: Iterable[Series]) -> Iterator[list[Series]]:
    stream = iter(series)
    while True:
        window, samples = [], 0
        for item in islice(stream, _SERIES_PER_WINDOW):
            window.append(item)
            if (samples := samples + len(item.values)) >= _SAMPLES_PER_WINDOW:
                break
        if not window:
            return
        yield window


def _tasks(ordered: Iterable[Series], horizon: int, factor: int) -> Iterator[list[Series]]:
    task: list[Series] = []
    for series in ordered:
        task.append(series)
        if (
            len(task) >= factor * _SERIES_PER_TASK
            or len(task) * (len(series.values) + horizon) >= factor * _SAMPLES_PER_TASK
        ):
            yield task
            task = []
    if task:
        yield task


def run_in_batches(
    function: Callable[[list[Series], BackendRequest], Any],
    series: Iterable[Series],
    job: Job,
    runner: Runner,
    progress: Progress | None,
) -> Iterator[tuple[list[Any], Any]]:
    """For each window, the tasks' results and the order that puts their rows back."""
    factor = _GPU_TASK_FACTOR if job.on_device or runner.request.name == "cupy" else 1
    count = 0
    for window in _windows(series):
        check_result_fits(count := count + len(window), job.horizon, job.levels)
        order = np.argsort([len(item.values) for item in window], kind="stable")
        tasks = list(_tasks((window[row] for row in order), job.horizon, factor))
        results = []
        for task, result in zip(tasks, runner.map(function, tasks), strict=True):
            results.append(result)
            if progress is not None:
                progress(len(task))
        yield results, np.argsort(order)
    if count == 0:
        raise InputError("There are no series; give at least one.")


@on_device_of_input
def forecast(
    data: SeriesCollection,
    h: int,
    *,
    method: Method | str = "auto",
    season_length: Seasons | None = None,
    level: Levels | None = None,
    t: Times | None = None,
    given: Covariates | None = None,
    future: ArrayLike | Frame | None = None,
    holidays: Holidays | None = None,
    bounds: Bounds | None = None,
    id_col: str | None = None,
    time_col: str | None = None,
    value_col: str | None = None,
    progress: Progress | None = None,
    executor: Executor | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
) -> Forecast:
    """Forecasts the `h` steps after each series' last time stamp.

    A series that is too short gets a simpler method, unless the method is a published form. Of
    several series, one that fails gets a status and NaN, and the others finish.

    Args:
        data: One series, a 2-D array with one series per row, a list or mapping of series, a long
            frame, or a `Reading`. NaN is a missing value. A pandas series brings its date index.
        h: The horizon, in steps.
        method: A `Method`, or its lower-case name, such as "periodic" or "harmonic.paper".
        season_length: One season or several, in steps, or 1 for none. By default they are found.
        level: The coverage of each prediction interval in per cent, such as [80, 95].
        t: The times of series that bring none: numbers or dates, evenly spaced or not.
        given: Regressors of shape (N, k), or the names of a frame's columns.
        future: The regressors' coming values, of shape (h, k), or a frame with their columns.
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
        The forecasts, with their intervals.

    Example:
        ```python
        import schurcast as sc

        result = sc.forecast(sc.read("examples/airline.csv"), 12, level=[80, 95])
        print(result.to_frame())
        ```
    """
    runner, columns = Runner(executor, backend, threads), Columns(id_col, time_col, value_col)
    settings = (
        parse_method(method),
        SeriesOptions.parse(season_length, holidays, bounds),
        parse_horizon(h),
        parse_levels(level),
    )
    source, series_index = SeriesSource(data, t, given, future, columns), SeriesIndex()
    job = Job(*settings, source.is_single, source.on_device)
    windows = run_in_batches(
        partial(Job.run, job), map(series_index.add, source), job, runner, progress
    )
    forecasts = ForecastBatch.join(
        [ForecastBatch.join(results).take(order) for results, order in windows]
    )
    xp = select_backend(runner.request, 0, True).xp if source.on_device else np
    return make_forecast(
        forecasts, series_index, job.levels, job.method.name, source.is_single, xp, columns
    )
