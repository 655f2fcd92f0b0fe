"""The best peaks of many series, without ever storing a spectrum."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from schurcast.backend import (
    MAX_TERMS,
    BackendRequest,
    Batch,
    Grid,
    GridSlice,
    ScanKernels,
    on_device,
    select_backend,
    single_threaded_blas,
)
from schurcast.backend.batch import best_peaks
from schurcast.backend.executors import Runner
from schurcast.data.checks import has_unit, one_of, whole_number
from schurcast.data.curves import Curve, named_curves
from schurcast.data.observations import as_observations
from schurcast.errors import InputError, SchurcastWarning
from schurcast.spectral.core.grids import check_range, count_bins, make_grid
from schurcast.spectral.core.peaks import MAX_TOP, candidates_for, periods, refine_peaks
from schurcast.spectral.core.projection import Projection, project_model, ragged_batch, shared_batch
from schurcast.spectral.core.regressors import TRENDS, Regressors
from schurcast.spectral.core.significance import NULL_HYPOTHESIS, false_alarm
from schurcast.types import (
    BackendName,
    Executor,
    Floats,
    Frame,
    Frequency,
    Integers,
    Progress,
    TrendName,
)

if TYPE_CHECKING:
    import pandas as pd

Curves: TypeAlias = Frame | Mapping[Hashable, Sequence[ArrayLike | None]] | Iterable[object]

OK = "ok"

# A task takes some tens of milliseconds: long enough to hide its dispatch, and short enough to
# balance the load and to stop promptly.
_BINS_PER_TASK = 1 << 22
_SAMPLES_PER_TASK = 1 << 18
_SERIES_PER_TASK = 256
_SERIES_PER_TASK_OF_UNKNOWN_GRIDS = 16


@dataclass(frozen=True, eq=False)
class Search:
    """The result of `search`. Peaks are arrays of shape (series, top), best first, NaN for none.

    Attributes:
        ids: The names of the series.
        status: For each series, "ok" or the reason why it failed.
        frequency: Refined off the grid.
        power: The standard power, between 0 and 1.
        false_alarm: The chance of so high a peak anywhere in the range, under `null_hypothesis`.
        alias: As in `Peaks`.
        fmin: The lowest frequency of each series' grid.
        fmax: Its highest.
        df: Its spacing.
        left_out: The number of each series' missing samples.
        backend: "numpy" for the CPU, or "cupy" for a GPU.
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
    left_out: Integers = field(repr=False)
    backend: str
    null_hypothesis: ClassVar[str] = NULL_HYPOTHESIS

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def period(self) -> Floats:
        return periods(self.frequency)

    def to_frame(self) -> pd.DataFrame:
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
    fmin: Frequency | None
    fmax: Frequency | None
    df: Frequency | None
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


class _Prepared(NamedTuple):
    row: int
    projection: Projection
    grid: Grid


class _Outcome(NamedTuple):
    """A task's result, in which series with huge grids are still to be filled in."""

    result: Search
    postponed: list[_Prepared]
    warning: str | None


def _blank(ids: Sequence[Hashable], top: int, backend: str) -> Search:
    count = len(ids)
    return Search(
        np.fromiter(ids, dtype=object, count=count),
        np.array([OK] * count, dtype=object),
        *np.full((4, count, top), np.nan),
        *np.full((3, count), np.nan),
        np.zeros(count, dtype=np.int64),
        backend,
    )  # type: ignore[call-arg]


def _slice_bins(projection: Projection) -> int:
    return max(_BINS_PER_TASK, 64 * len(projection.data.time))


def _select(request: BackendRequest, prepared: Sequence[_Prepared], work: float) -> ScanKernels:
    return select_backend(request, work, any(on_device(item.projection.rows) for item in prepared))


def _search_task(
    settings: Settings, task: tuple[list[Curve], float], request: BackendRequest
) -> _Outcome:
    curves, work_so_far = task
    prepared, failures, warning = [], {}, None
    regressors = Regressors(TRENDS[settings.given])
    for row, curve in enumerate(curves):
        try:
            data = as_observations(*curve.arrays())
            grid = make_grid(data, settings.fmin, settings.fmax, settings.df, settings.nterms)
            prepared.append(_Prepared(row, project_model(data, regressors, settings.nterms), grid))
            warning = warning or data.precision_warning(grid.fmax)
        except InputError as error:
            failures[row] = str(error)
    work = settings.nterms * sum(item.grid.bins for item in prepared)
    backend = _select(request, prepared, max(work, work_so_far))
    result = _blank([curve.name for curve in curves], settings.top, backend.name)
    for row, message in failures.items():
        result.status[row] = message
    small = [item for item in prepared if item.grid.bins <= _slice_bins(item.projection)]
    for group, batch in _batches(small, backend):
        slices = [GridSlice(item.grid, 0, item.grid.bins) for item in group[:: batch.copies]]
        peaks = backend.grid_peaks(batch, slices, settings.nterms, candidates_for(settings.top))
        _finish(result, group, batch, peaks, settings, backend)
    postponed = [item for item in prepared if item.grid.bins > _slice_bins(item.projection)]
    return _Outcome(result, postponed, warning)


def _batches(
    prepared: list[_Prepared], backend: ScanKernels
) -> Iterator[tuple[list[_Prepared], Batch]]:
    """Neighbours with the same times and weights share a sampling; the rest go in ragged."""
    runs: list[list[_Prepared]] = []
    for item in prepared:
        last = runs[-1][-1] if runs else None
        if last and last.grid == item.grid and last.projection.shares_model_with(item.projection):
            runs[-1].append(item)
        else:
            runs.append([item])
    ragged: dict[int, list[_Prepared]] = {}
    for run in runs:
        if len(run) > 1:
            yield run, shared_batch([item.projection for item in run], backend)
        else:
            ragged.setdefault(run[0].projection.columns, []).append(run[0])
    for group in ragged.values():
        yield group, ragged_batch([item.projection for item in group], backend)


def _finish(
    result: Search,
    group: list[_Prepared],
    batch: Batch,
    peaks: tuple[Floats, Integers],
    settings: Settings,
    backend: ScanKernels,
) -> None:
    """Refines the group's peaks and writes them to its rows of the result."""
    power, bins = peaks
    rows, projections, grids = (list(column) for column in zip(*group, strict=True))
    fmin, df, count = np.array(grids).T[:, :, None]
    span, effective_span, dof = np.array(
        [
            (projection.data.span, projection.effective_span, projection.dof)
            for projection in projections
        ]
    ).T[:, :, None]
    low, centre, high = (fmin + np.clip(bins + side, 0, count - 1) * df for side in (-1, 0, 1))
    width = 1 / (settings.nterms * span)
    frequency, power = refine_peaks(
        backend, batch, centre, power, low, high, width, settings.nterms, settings.top
    )
    bandwidth = (count - 1) * df
    result.frequency[rows], result.power[rows] = frequency, power
    result.false_alarm[rows] = false_alarm(power, dof, bandwidth * effective_span, settings.nterms)
    result.fmin[rows], result.fmax[rows] = fmin[:, 0], (fmin + bandwidth)[:, 0]
    result.df[rows] = df[:, 0]
    for row, projection, own in zip(rows, projections, frequency, strict=True):
        result.alias[row] = projection.cadence.alias(own)
        result.left_out[row] = projection.data.left_out


def _slice_task(
    settings: Settings, task: tuple[_Prepared, GridSlice], request: BackendRequest
) -> tuple[Floats, Integers]:
    item, part = task
    backend = _select(request, [item], settings.nterms * item.grid.bins)
    batch = ragged_batch([item.projection], backend)
    return backend.grid_peaks(batch, [part], settings.nterms, candidates_for(settings.top))


def _search_in_slices(
    result: Search,
    item: _Prepared,
    settings: Settings,
    runner: Runner,
    advance: Callable[[float], None],
) -> None:
    step, total = _slice_bins(item.projection), item.grid.bins
    starts = range(0, total, step)
    tasks = ((item, GridSlice(item.grid, first, min(first + step, total))) for first in starts)
    power, bins = np.empty((1, 0)), np.empty((1, 0), dtype=np.int64)
    for more_power, more_bins in runner.map(partial(_slice_task, settings), tasks):
        joined = np.hstack([power, more_power]), np.hstack([bins, more_bins])
        power, bins = best_peaks(*joined, candidates_for(settings.top))
        advance(1 / len(starts))
    # On the CPU: with an executor, this process need not have a GPU of its own.
    backend = select_backend(BackendRequest("numpy", runner.request.threads))
    with single_threaded_blas():
        _finish(
            result,
            [item],
            ragged_batch([item.projection], backend),
            (power, bins),
            settings,
            backend,
        )


def _tasks(curves: Iterable[Curve], settings: Settings) -> Iterator[tuple[list[Curve], float]]:
    """Lists of curves, each with the work up to its end, by which "auto" turns to a GPU."""
    bins = settings.known_bins()
    limit = _SERIES_PER_TASK_OF_UNKNOWN_GRIDS
    if bins is not None:
        limit = min(_SERIES_PER_TASK, max(1, _BINS_PER_TASK // (bins * settings.nterms)))
    task: list[Curve] = []
    samples, work = 0, 0.0
    for curve in curves:
        task.append(curve)
        samples += curve.samples
        work += settings.nterms * (bins or 25 * curve.samples)
        if len(task) >= limit or samples >= _SAMPLES_PER_TASK:
            yield task, work
            task, samples = [], 0
    if task:
        yield task, work


def stream_search(
    curves: Iterable[Curve],
    settings: Settings,
    runner: Runner,
    progress: Progress | None = None,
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
    curves: Curves,
    *,
    top: int = 5,
    fmin: Frequency | None = None,
    fmax: Frequency | None = None,
    df: Frequency | None = None,
    nterms: int = 1,
    given: TrendName | None = None,
    id_col: str | None = None,
    time_col: str | None = None,
    value_col: str | None = None,
    error_col: str | None = None,
    progress: Progress | None = None,
    executor: Executor | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
) -> Search:
    """Finds the highest peaks of each of many series, refined off the grid.

    A series that cannot be searched gets a status and NaN, and the others finish.

    Args:
        curves: An iterable or a mapping of (t, y) or (t, y, dy), or a long frame. A `y` of shape
            (series, N) stands for several series at the same times. It is read as it is needed.
        top: The number of peaks per series.
        fmin: The lowest frequency, in cycles per unit of `t` (per day for dates).
        fmax: The highest frequency; by default the highest that the sampling resolves.
        df: The grid's spacing; by default a fifth of a peak's width.
        nterms: The harmonics that are fitted together at each frequency.
        given: A trend to fit with the mean: "linear", "quadratic" or "cubic".
        id_col: A frame's column of series names, if it is not `unique_id` or `id`.
        time_col: A frame's column of times, if it is not `ds`, `t` or `time`.
        value_col: A frame's column of values, if it is not `y`.
        error_col: A frame's column of standard errors, if it is not `dy`.
        progress: Is called with the number of series just finished; a fraction for a huge grid.
        executor: A `concurrent.futures` executor or a Dask `Client` to run the work on.
        backend: "cpu", "cuda", or "auto" to choose.
        threads: The number of CPU threads; by default all, or one per task on an executor.

    Returns:
        The peaks of each series.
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
