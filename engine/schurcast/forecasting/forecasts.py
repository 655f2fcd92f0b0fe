"""Forecasts of any number of series, in batches."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from ..backend import BackendRequest, select_backend
from ..backend.executors import Runner
from ..data.series import Columns, Series, SeriesSource
from ..errors import InputError
from ..methods.baselines import (
    DampedTrend,
    ExponentialSmoothing,
    MovingAverage,
    Naive,
    SeasonalNaive,
)
from ..methods.esprit import Esprit
from ..methods.harmonic import Harmonic
from ..methods.nullspace import NullSpace
from ..methods.periodic import Periodic
from ..methods.skeleton import Skeleton
from ..models.groups import fit_groups
from ..models.method import Method
from ..models.result import (
    Answers,
    Forecast,
    Roster,
    answer,
    check_result_fits,
    make_forecast,
    parse_horizon,
    parse_levels,
)
from ..models.seasons import parse_seasons
from .auto import Auto

_PAPERS: tuple[Any, ...] = (Harmonic, Periodic, NullSpace, Skeleton, Esprit)
_BASELINES = (Naive, SeasonalNaive, MovingAverage, ExponentialSmoothing, DampedTrend)
METHODS: dict[str, Callable[..., Method]] = {
    **{kind.__name__.lower(): kind for kind in (Auto, *_PAPERS, *_BASELINES)},
    **{f"{kind.__name__.lower()}.paper": kind.paper for kind in _PAPERS},
}

# Series are sorted by length within a window, so that equal ones share a task. Neither depends on
# the number of workers, or the rounding would.
_SERIES_A_WINDOW, _SAMPLES_A_WINDOW = 16_384, 1 << 23
_SERIES_A_TASK, _SAMPLES_A_TASK = 256, 1 << 15
_LARGER_ON_A_GPU = 8


def method_maker(name: Any) -> Callable[..., Method]:
    plain = re.sub(r"[-_.]", "", name.lower()) if isinstance(name, str) else None
    for known, make in METHODS.items():
        if known.replace(".", "") == plain or make is name:
            return make
    raise InputError(f"method is {name!r}; give a method object, or one of {', '.join(METHODS)}.")


def parse_method(method: Any) -> Method:
    return method if isinstance(method, Method) else method_maker(method)()


@dataclass(frozen=True)
class Job:
    method: Method
    seasons: tuple[float, ...] | None
    horizon: int
    levels: tuple[float, ...]
    is_single: bool
    on_device: bool

    def run(self, batch: list[Series], request: BackendRequest) -> Answers:
        backend = select_backend(request, 0, self.on_device)
        strict, raises = self.method._is_published, self.is_single
        fitted = fit_groups(batch, self.method, self.seasons, backend, strict=strict, raises=raises)
        return answer(batch, fitted, self.horizon, self.levels, backend, raises)


def _windows(series: Iterable[Series]) -> Iterator[list[Series]]:
    stream = iter(series)
    while True:
        window, samples = [], 0
        for item in islice(stream, _SERIES_A_WINDOW):
            window.append(item)
            if (samples := samples + len(item.values)) >= _SAMPLES_A_WINDOW:
                break
        if not window:
            return
        yield window


def _tasks(ordered: Iterable[Series], horizon: int, factor: int) -> Iterator[list[Series]]:
    task: list[Series] = []
    for series in ordered:
        task.append(series)
        if (
            len(task) >= factor * _SERIES_A_TASK
            or len(task) * (len(series.values) + horizon) >= factor * _SAMPLES_A_TASK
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
    progress: Callable[[float], None] | None,
) -> Iterator[tuple[list[Any], Any]]:
    """For each window, the tasks' results and the order that puts their rows back."""
    factor = _LARGER_ON_A_GPU if job.on_device or runner.request.name == "cupy" else 1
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


def forecast(
    data: Any,
    h: int,
    *,
    method: Any = "auto",
    season_length: Any = None,
    level: Any = None,
    t: Any = None,
    given: Any = None,
    future: Any = None,
    id_col: str | None = None,
    time_col: str | None = None,
    value_col: str | None = None,
    progress: Callable[[float], None] | None = None,
    executor: Any = None,
    backend: str = "auto",
    threads: int | None = None,
) -> Forecast:
    """Forecasts the `h` steps after each series' last time stamp.

    Args:
        data: One series, a 2-D array with one series a row, a list or mapping of series, or a
            long frame. NaN is a missing value, and a pandas series brings its date index.
        h: The horizon, in steps.
        method: A method object, or its lower-case name such as "periodic" or "harmonic.paper".
        season_length: One season or several, in steps, or 1 for none. By default they are found.
        level: The percentages of the prediction intervals, such as [80, 95].
        t: The times of series that bring none: numbers or dates, even or not.
        given: Outside regressors, (N, k), or the names of a frame's columns.
        future: Their values ahead, (h, k), or a frame with the same columns.
        id_col, time_col, value_col: A frame's columns, if they are not `unique_id`, `ds` and `y`.
        progress, executor, backend, threads: As in `search`.

    A series that is too short gets a simpler method, unless the method is a published form. Of
    several series, one that fails gets a status and NaN, and the others finish.
    """
    runner, columns = Runner(executor, backend, threads), Columns(id_col, time_col, value_col)
    settings = (
        parse_method(method),
        parse_seasons(season_length),
        parse_horizon(h),
        parse_levels(level),
    )
    source, roster = SeriesSource(data, t, given, future, columns), Roster()
    job = Job(*settings, source.is_single, source.on_device)
    windows = run_in_batches(partial(Job.run, job), map(roster.add, source), job, runner, progress)
    answers = Answers.join([Answers.join(results).take(order) for results, order in windows])
    xp = select_backend(runner.request, 0, True).xp if source.on_device else np
    return make_forecast(
        answers, roster, job.levels, job.method.name, source.is_single, xp, columns
    )
