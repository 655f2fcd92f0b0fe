"""Forecasts of any number of series, in batches."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import BackendRequest, select_backend
from schurcast.backend.arrays import on_device_of_input
from schurcast.backend.executors import Runner
from schurcast.data.reading import Reading
from schurcast.data.series import Block
from schurcast.errors import InputError
from schurcast.forecasting.inputs.continuation import with_future
from schurcast.forecasting.inputs.options import SeriesOptions
from schurcast.forecasting.inputs.source import RowMeaning, SeriesSource
from schurcast.forecasting.inputs.tables import Columns
from schurcast.forecasting.methods.auto import Auto
from schurcast.forecasting.methods.base import DampedTrend, Method, Naive, SeasonalNaive
from schurcast.forecasting.methods.baselines import ExponentialSmoothing, MovingAverage
from schurcast.forecasting.methods.esprit import Esprit
from schurcast.forecasting.methods.harmonic.method import Harmonic
from schurcast.forecasting.methods.nullspace import NullSpace
from schurcast.forecasting.methods.periodic.method import Periodic
from schurcast.forecasting.methods.skeleton.method import Skeleton
from schurcast.forecasting.pipeline.answers import (
    Answers,
    TaskAnswer,
    answer,
    check_result_fits,
    parse_question,
)
from schurcast.forecasting.pipeline.fitting import fit_groups
from schurcast.forecasting.pipeline.group import Question
from schurcast.forecasting.pipeline.result import Forecast, SeriesIndex, make_forecast
from schurcast.notes import Note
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

# A task is large enough that NumPy spends most of it outside the interpreter's lock. Its size does
# not depend on the number of workers, or the rounding would.
_SAMPLES_PER_TASK = 57_000
_SAMPLES_PER_BLOCK = 1024  # what a block costs beside its samples
_GPU_TASK_FACTOR = 8

_Result = TypeVar("_Result")


def method_maker(name: object) -> Callable[..., Method]:
    plain = re.sub(r"[-_.]", "", name.lower()) if isinstance(name, str) else None
    for known, make in METHODS.items():
        if known.replace(".", "") == plain or make is name:
            return make
    message = "{--method} is {name!r}; give a method object, or one of {known}."
    raise InputError(Note(message, name=name, known=", ".join(METHODS)))


def parse_method(method: Method | str) -> Method:
    return method if isinstance(method, Method) else method_maker(method)()


@dataclass(frozen=True)
class Job:
    method: Method
    options: SeriesOptions
    question: Question
    is_single: bool
    on_device: bool

    def run(self, blocks: list[Block], request: BackendRequest) -> TaskAnswer:
        backend = select_backend(request, 0, self.on_device)
        strict = self.method._is_published
        fitted = fit_groups(
            blocks, self.method, self.options, backend, strict=strict, raises=self.is_single
        )
        return answer(blocks, fitted, self.question, backend)


def _tasks(blocks: Sequence[Block], horizon: int, size: int) -> Iterator[list[Block]]:
    """A large block is cut into equal tasks. Small ones share a task with those of like length."""
    task: list[Block] = []
    filled = 0
    for block in sorted(blocks, key=lambda block: block.samples):
        samples = len(block) * (block.samples + horizon)
        pieces = min(-(-samples // size), len(block))
        for piece in range(pieces):
            task.append(block.take(slice(*(len(block) * k // pieces for k in (piece, piece + 1)))))
            filled += samples // pieces + _SAMPLES_PER_BLOCK
            if 2 * filled > size:
                yield task
                task, filled = [], 0
    if task:
        yield task


def run_in_tasks(
    function: Callable[[list[Block], BackendRequest], _Result],
    blocks: Sequence[Block],
    job: Job,
    runner: Runner,
    progress: Progress | None,
    windows: int = 1,
) -> Iterator[_Result]:
    factor = _GPU_TASK_FACTOR if job.on_device or runner.request.name == "cupy" else 1
    tasks = list(_tasks(blocks, windows * job.question.horizon, factor * _SAMPLES_PER_TASK))
    for task, result in zip(tasks, runner.map(function, tasks), strict=True):
        if progress is not None:
            progress(sum(map(len, task)))
        yield result


@on_device_of_input
def forecast(
    data: SeriesCollection,
    h: int,
    *,
    method: Method | str = "auto",
    season_length: Seasons | None = None,
    level: Levels | None = None,
    quantiles: ArrayLike | None = None,
    t: Times | None = None,
    given: Covariates | None = None,
    future: ArrayLike | Frame | Reading | None = None,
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
        quantiles: Shares between 0 and 1, such as [0.1, 0.5, 0.9].
        t: The times of series that bring none: numbers or dates, evenly spaced or not.
        given: Regressors of shape (N, k), or the names of a frame's columns.
        future: The regressors' coming values, of shape (h, k), or a frame with their columns.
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
        The forecasts, with their intervals.

    Example:
        ```python
        import schurcast as sc

        result = sc.forecast(sc.read("examples/airline.csv"), 12, level=[80, 95])
        print(result.to_frame())
        ```
    """
    runner = Runner(executor, backend, threads)
    chosen = parse_method(method)
    options = SeriesOptions.parse(season_length, holidays, bounds)
    question = parse_question(h, level, quantiles)
    source = SeriesSource(
        data, t, given, Columns(id_col, time_col, value_col), RowMeaning(absent, repeated)
    )
    known = source.given_names, source.columns, source.coding
    blocks = with_future(source.blocks(), source.ids, future, question.horizon, *known)
    check_result_fits(len(source.ids), question)
    job = Job(chosen, options, question, source.is_single, source.on_device)
    answers = Answers(
        len(source.ids),
        question,
        run_in_tasks(partial(Job.run, job), blocks, job, runner, progress),
    )
    xp = select_backend(runner.request, 0, True).xp if source.on_device else np
    index = SeriesIndex(source.ids, blocks, source.columns)
    return make_forecast(answers, index, chosen.name, source.is_single, xp)
