"""The best peaks of many series, without ever storing a spectrum."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..backend import (
    MAX_TERMS,
    Backend,
    BackendRequest,
    Batch,
    Floats,
    Grid,
    Slice,
    on_device,
    select_backend,
    single_threaded_blas,
)
from ..backend.batch import best_peaks
from ..backend.executors import Runner
from ..data.checks import has_unit, one_of, whole_number
from ..data.curves import Curve, named_curves
from ..data.observations import observe
from ..errors import InputError, SchurcastWarning
from .grids import check_range, count_bins, make_grid
from .peaks import MAX_TOP, candidates_for, periods, refine_peaks
from .problem import Problem, pose, ragged_batch, shared_batch
from .regressors import TRENDS, Regressors
from .significance import NULL_HYPOTHESIS, false_alarm

if TYPE_CHECKING:
    import pandas as pd

OK = "ok"

# A task takes some tens of milliseconds: long enough to hide its dispatch, and short enough to
# balance the load and to stop promptly.
_BINS_A_TASK = 1 << 22
_SAMPLES_A_TASK = 1 << 18
_SERIES_A_TASK = 256
_SERIES_A_TASK_OF_UNKNOWN_GRIDS = 16


@dataclass(frozen=True, eq=False)
class Search:
    """The peaks of each series, best first: arrays of (series, top), with NaN for none.

    `status` is "ok" or says why a series failed. `fmin`, `fmax` and `df` give each series' grid,
    and `left_out` counts its missing samples. `false_alarm` and `alias` are as in `Peaks`.
    """

    ids: NDArray[np.object_] = field(repr=False)
    status: NDArray[np.object_] = field(repr=False)
    frequency: Floats
    power: Floats
    false_alarm: Floats = field(repr=False)
    alias: Floats = field(repr=False)
    fmin: Floats = field(repr=False)
    fmax: Floats = field(repr=False)
    df: Floats = field(repr=False)
    left_out: NDArray[np.int64] = field(repr=False)
    backend: str
    null_hypothesis: ClassVar[str] = NULL_HYPOTHESIS

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def period(self) -> Floats:
        return periods(self.frequency)

    def to_frame(self) -> "pd.DataFrame":
        """One row a peak. A series without any has one row, which carries its status."""
        import pandas as pd

        shown = ~np.isnan(self.frequency)
        shown[:, 0] = True
        series, rank = np.nonzero(shown)
        peaks = ("frequency", "period", "power", "false_alarm", "alias")
        columns = {"unique_id": self.ids[series].tolist(), "rank": rank + 1}
        columns |= {name: getattr(self, name)[shown] for name in peaks}
        columns |= {name: getattr(self, name)[series] for name in ("fmin", "fmax", "status")}
        return pd.DataFrame(columns)


@dataclass(frozen=True)
class Settings:
    top: int
    fmin: Any
    fmax: Any
    df: Any
    nterms: int
    given: str

    def __post_init__(self) -> None:
        whole_number(self.top, "top", most=MAX_TOP)
        whole_number(self.nterms, "nterms", most=MAX_TERMS)
        one_of(self.given, "given", TRENDS)
        self.known_bins()

    def known_bins(self) -> int | None:
        """The size of the grid, if it is the same for every series."""
        ends = (self.fmin, self.fmax, self.df)
        fmin, fmax, df = check_range(*(None if has_unit(end) else end for end in ends))
        return None if fmax is None or df is None else count_bins(fmin or 0, fmax, df)


class _Posed(NamedTuple):
    row: int
    problem: Problem
    grid: Grid


class _Outcome(NamedTuple):
    """A task's result, in which series with huge grids are still to be filled in."""

    result: Search
    postponed: list[_Posed]
    warning: str | None


def _blank(ids: Sequence[Any], top: int, backend: str) -> Search:
    count = len(ids)
    return Search(
        np.fromiter(ids, dtype=object, count=count),
        np.array([OK] * count, dtype=object),
        *np.full((4, count, top), np.nan),
        *np.full((3, count), np.nan),
        np.zeros(count, dtype=np.int64),
        backend,
    )  # type: ignore[call-arg]


def _slice_bins(problem: Problem) -> int:
    return max(_BINS_A_TASK, 64 * len(problem.data.time))


def _select(request: BackendRequest, posed: Sequence[_Posed], work: float) -> Backend:
    return select_backend(request, work, any(on_device(item.problem.rows) for item in posed))


def _search_task(
    settings: Settings, task: tuple[list[Curve], float], request: BackendRequest
) -> _Outcome:
    curves, work_so_far = task
    posed, failures, warning = [], {}, None
    regressors = Regressors(TRENDS[settings.given])
    for row, curve in enumerate(curves):
        try:
            data = observe(*curve.arrays())
            grid = make_grid(data, settings.fmin, settings.fmax, settings.df, settings.nterms)
            posed.append(_Posed(row, pose(data, regressors, settings.nterms), grid))
            warning = warning or data.precision_warning(grid.fmax)
        except InputError as error:
            failures[row] = str(error)
    work = settings.nterms * sum(item.grid.bins for item in posed)
    backend = _select(request, posed, max(work, work_so_far))
    result = _blank([curve.name for curve in curves], settings.top, backend.name)
    for row, message in failures.items():
        result.status[row] = message
    small = [item for item in posed if item.grid.bins <= _slice_bins(item.problem)]
    for group, batch in _batches(small, backend):
        slices = [Slice(item.grid, 0, item.grid.bins) for item in group[:: batch.copies]]
        peaks = backend.grid_peaks(batch, slices, settings.nterms, candidates_for(settings.top))
        _finish(result, group, batch, peaks, settings, backend)
    postponed = [item for item in posed if item.grid.bins > _slice_bins(item.problem)]
    return _Outcome(result, postponed, warning)


def _batches(posed: list[_Posed], backend: Backend) -> Iterator[tuple[list[_Posed], Batch]]:
    """Neighbours with the same times and weights share a sampling; the rest go in ragged."""
    runs: list[list[_Posed]] = []
    for item in posed:
        last = runs[-1][-1] if runs else None
        if last and last.grid == item.grid and last.problem.shares_model_with(item.problem):
            runs[-1].append(item)
        else:
            runs.append([item])
    loners: dict[int, list[_Posed]] = {}
    for run in runs:
        if len(run) > 1:
            yield run, shared_batch([item.problem for item in run], backend)
        else:
            loners.setdefault(run[0].problem.columns, []).append(run[0])
    for group in loners.values():
        yield group, ragged_batch([item.problem for item in group], backend)


def _finish(
    result: Search,
    group: list[_Posed],
    batch: Batch,
    peaks: tuple[Floats, NDArray[np.int64]],
    settings: Settings,
    backend: Backend,
) -> None:
    """Refines the group's peaks and writes them to its rows of the result."""
    power, bins = peaks
    rows, problems, grids = (list(column) for column in zip(*group, strict=True))
    fmin, df, count = np.array(grids).T[:, :, None]
    span, effective_span, freedom = np.array(
        [(problem.data.span, problem.effective_span, problem.freedom) for problem in problems]
    ).T[:, :, None]
    low, centre, high = (fmin + np.clip(bins + side, 0, count - 1) * df for side in (-1, 0, 1))
    width = 1 / (settings.nterms * span)
    frequency, power = refine_peaks(
        backend, batch, centre, power, low, high, width, settings.nterms, settings.top
    )
    bandwidth = (count - 1) * df
    result.frequency[rows], result.power[rows] = frequency, power
    result.false_alarm[rows] = false_alarm(
        power, freedom, bandwidth * effective_span, settings.nterms
    )
    result.fmin[rows], result.fmax[rows] = fmin[:, 0], (fmin + bandwidth)[:, 0]
    result.df[rows] = df[:, 0]
    for row, problem, own in zip(rows, problems, frequency, strict=True):
        result.alias[row] = problem.cadence.alias(own)
        result.left_out[row] = problem.data.left_out


def _slice_task(
    settings: Settings, task: tuple[_Posed, Slice], request: BackendRequest
) -> tuple[Floats, NDArray[np.int64]]:
    item, part = task
    backend = _select(request, [item], settings.nterms * item.grid.bins)
    batch = ragged_batch([item.problem], backend)
    return backend.grid_peaks(batch, [part], settings.nterms, candidates_for(settings.top))


def _search_in_slices(
    result: Search,
    item: _Posed,
    settings: Settings,
    runner: Runner,
    advance: Callable[[float], None],
) -> None:
    step, total = _slice_bins(item.problem), item.grid.bins
    starts = range(0, total, step)
    tasks = ((item, Slice(item.grid, first, min(first + step, total))) for first in starts)
    power, bins = np.empty((1, 0)), np.empty((1, 0), dtype=np.int64)
    for more_power, more_bins in runner.map(partial(_slice_task, settings), tasks):
        joined = np.hstack([power, more_power]), np.hstack([bins, more_bins])
        power, bins = best_peaks(*joined, candidates_for(settings.top))
        advance(1 / len(starts))
    # On the CPU: with an executor, this process need not have a GPU of its own.
    backend = select_backend(BackendRequest("numpy", runner.request.threads))
    with single_threaded_blas():
        _finish(
            result, [item], ragged_batch([item.problem], backend), (power, bins), settings, backend
        )


def _tasks(curves: Iterable[Curve], settings: Settings) -> Iterator[tuple[list[Curve], float]]:
    """Lists of curves, each with the work up to its end, by which "auto" turns to a GPU."""
    bins = settings.known_bins()
    limit = _SERIES_A_TASK_OF_UNKNOWN_GRIDS
    if bins is not None:
        limit = min(_SERIES_A_TASK, max(1, _BINS_A_TASK // (bins * settings.nterms)))
    task: list[Curve] = []
    samples, work = 0, 0.0
    for curve in curves:
        task.append(curve)
        samples += curve.samples
        work += settings.nterms * (bins or 25 * curve.samples)
        if len(task) >= limit or samples >= _SAMPLES_A_TASK:
            yield task, work
            task, samples = [], 0
    if task:
        yield task, work


def stream_search(
    curves: Iterable[Curve],
    settings: Settings,
    runner: Runner,
    progress: Callable[[float], None] | None = None,
) -> Iterator[Search]:
    """The results of consecutive runs of series, as they finish."""
    advance = progress or (lambda _: None)
    warned = False
    for outcome in runner.map(partial(_search_task, settings), _tasks(curves, settings)):
        if outcome.warning and not warned:
            warnings.warn(outcome.warning, SchurcastWarning, stacklevel=3)
            warned = True
        advance(len(outcome.result) - len(outcome.postponed))
        for item in outcome.postponed:
            _search_in_slices(outcome.result, item, settings, runner, advance)
        yield outcome.result


def search(
    curves: Any,
    *,
    top: int = 5,
    fmin: Any = None,
    fmax: Any = None,
    df: Any = None,
    nterms: int = 1,
    given: str | None = None,
    id_col: str | None = None,
    time_col: str | None = None,
    value_col: str | None = None,
    error_col: str | None = None,
    progress: Callable[[float], None] | None = None,
    executor: Any = None,
    backend: str = "auto",
    threads: int | None = None,
) -> Search:
    """Finds the `top` highest peaks of each series, refined off the grid.

    Args:
        curves: An iterable or a mapping of (t, y) or (t, y, dy), or a long frame. A `y` of
            (series, N) stands for several series at the same times. It is read as it is needed.
        top: Peaks for each series.
        fmin, fmax, df, nterms, backend: As in `scan`; defaults are chosen for each series.
        given: A trend to fit with the mean: "linear", "quadratic" or "cubic".
        id_col, time_col, value_col, error_col: A frame's columns, if they are not `unique_id`,
            `ds` (or `t`), `y` and `dy`.
        progress: Called with the number of series just finished; a fraction for a huge grid.
        executor: A `concurrent.futures` executor or a Dask `Client` to run the tasks.
        threads: CPU threads; with an executor, for each task (by default one).

    A series that cannot be searched gets a status and NaN, and the others finish.
    """
    settings = Settings(top, fmin, fmax, df, nterms, "mean" if given is None else given)
    runner = Runner(executor, backend, threads)
    named = named_curves(curves, id_col, time_col, value_col, error_col)
    parts = list(stream_search(named, settings, runner, progress)) or [_blank([], top, "numpy")]
    arrays = [
        np.concatenate([getattr(part, column.name) for part in parts])
        for column in fields(Search)
        if column.name != "backend"
    ]
    result = Search(*arrays, backend=parts[-1].backend)  # type: ignore[misc, arg-type]
    failed = np.flatnonzero(result.status != OK)
    if len(failed):
        warnings.warn(
            f"{len(failed)} of {len(result)} series could not be searched; see .status. "
            f"The first is {result.ids[failed[0]]!r}: {result.status[failed[0]]}",
            SchurcastWarning,
            stacklevel=2,
        )
    return result
