"""The best peaks of many series, without ever storing a spectrum."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from schurcast.backend.executors import Runner
from schurcast.backend.interface import ScanKernels
from schurcast.backend.selection import BackendRequest, run_on_backend
from schurcast.data.raw_curves import CurveSource, RawCurves
from schurcast.spectral.core.aliases import RELATION, relation_notes
from schurcast.spectral.core.assessment import assess
from schurcast.spectral.core.cadence import nyquist_alias
from schurcast.spectral.core.grids import SAMPLES_PER_PEAK, GridSlices, Limits
from schurcast.spectral.core.peaks import add_note, periods
from schurcast.spectral.core.refinement import Maxima, best_maxima
from schurcast.spectral.core.significance import NULL_HYPOTHESIS, dominant_points
from schurcast.spectral.core.survey import (
    Prepared,
    Settings,
    Stack,
    Survey,
    new_batcher,
    prepare,
    sources_of,
    warn_of_doubts,
    warn_of_failures,
)
from schurcast.surveys.columnar import ColumnNames
from schurcast.surveys.gathering import Batcher
from schurcast.types import (
    Array,
    BackendName,
    Booleans,
    Executor,
    Floats,
    Frequency,
    Integers,
    NoiseName,
    Objects,
    Progress,
    Quantity,
    TrendName,
)

if TYPE_CHECKING:
    import pandas as pd

_BINS_PER_SLICE = 1 << 23  # a larger grid is shared among the workers
_DOMINATED = "a few points carry much of the chi-square"


@dataclass(frozen=True, eq=False)
class Search:
    """The result of `search`. Peaks are arrays of shape (series, top), best first, NaN for none.

    Attributes:
        ids: The names of the series.
        status: For each series, "ok" or the reason why it failed.
        frequency: Refined off the grid.
        power: The standard power, between 0 and 1.
        false_alarm: The chance of so high a peak anywhere in the range, under `null_hypothesis`.
        fmin: The lowest frequency of each series' grid.
        fmax: Its highest.
        df: Its spacing.
        left_out: The number of each series' missing samples.
        frequency_err: As in `Peaks`.
        backend: "numpy" for the CPU, or "cupy" for a GPU.
    """

    ids: Objects = field(repr=False)
    status: Objects = field(repr=False)
    frequency: Floats
    power: Floats
    false_alarm: Floats = field(repr=False)
    frequency_err: Floats = field(repr=False)
    fmin: Floats = field(repr=False)
    fmax: Floats = field(repr=False)
    df: Floats = field(repr=False)
    left_out: Integers = field(repr=False)
    _rate: Floats = field(repr=False)
    _relation: Array = field(repr=False)
    _is_dominated: Booleans = field(repr=False)
    _unit: str | None = field(repr=False)
    backend: str
    null_hypothesis: ClassVar[str] = NULL_HYPOTHESIS

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def period(self) -> Floats:
        """1 / frequency."""
        return periods(self.frequency)

    @cached_property
    def alias(self) -> Floats:
        """As in `Peaks`."""
        return nyquist_alias(self.frequency, self._rate[:, None])

    @cached_property
    def note(self) -> Objects:
        """As in `Peaks`."""
        notes = relation_notes(self._relation, self._unit)
        for series in np.flatnonzero(self._is_dominated):
            add_note(notes[series], 0, _DOMINATED)
        return notes

    def to_frame(self) -> pd.DataFrame:
        """Returns one row per peak. A series without any has one row, which carries its status."""
        import pandas as pd

        shown = ~np.isnan(self.frequency)
        shown[:, 0] = True
        series, rank = np.nonzero(shown)
        peaks = ("frequency", "period", "power", "false_alarm", "alias")
        columns = {"unique_id": self.ids[series].tolist(), "rank": rank + 1}
        columns |= {name: getattr(self, name)[shown] for name in peaks}
        columns |= {name: getattr(self, name)[series] for name in ("fmin", "fmax", "status")}
        return pd.DataFrame(
            columns | {"frequency_err": self.frequency_err[shown], "note": self.note[shown]}
        )


class _Outcome(NamedTuple):
    """A batch's result, in which series with huge grids are still to be filled in."""

    result: Search
    postponed: list[Prepared]
    doubts: Counter[str]


def _blank(
    ids: Array, status: Objects, left_out: Integers, top: int, unit: str | None, backend: str
) -> Search:
    count = len(ids)
    peaks, grids = np.full((4, count, top), np.nan), np.full((3, count), np.nan)
    hidden = np.full(count, np.nan), np.zeros((count, top), RELATION), np.zeros(count, dtype=bool)
    return Search(ids.astype(object), status, *peaks, *grids, left_out, *hidden, unit, backend)  # type: ignore[call-arg]


def _slice_bins(prepared: Prepared) -> Integers:
    return np.maximum(_BINS_PER_SLICE, 64 * prepared.projection.curves.segments.lengths)


def _search_batch(
    settings: Settings, raw: RawCurves, request: BackendRequest, work: float
) -> _Outcome:
    prepared, status, left_out, doubts = prepare(raw, settings, SAMPLES_PER_PEAK * settings.nterms)
    result = _blank(
        raw.ids,
        status,
        left_out,
        settings.top,
        raw.unit,
        "cupy" if request.name == "cupy" else "numpy",
    )
    if prepared is None:
        return _Outcome(result, [], doubts)
    if settings.noise == "stated":
        is_dominated = (
            prepared.projection.curves.segments.sum(dominant_points(prepared.projection)) > 0
        )
        result._is_dominated[prepared.rows] = is_dominated
        doubts[
            f'{_DOMINATED}, and may hide a signal; see the notes. noise="fitted" down-weights them.'
        ] = int(is_dominated.sum())
    is_huge = prepared.grids.bins > _slice_bins(prepared)
    postponed = [
        prepared.select(np.arange(len(is_huge)) == series) for series in np.flatnonzero(is_huge)
    ]
    if not is_huge.all():
        prepared = prepared.select(~is_huge)
        work = max(work, settings.nterms * float(prepared.grids.bins.sum()))
        maxima, backend = _maxima(
            settings, (prepared, GridSlices.whole(prepared.grids), work, raw.device), request
        )
        result = replace(result, backend=backend)
        _fill(result, prepared, maxima, settings.nterms)
    return _Outcome(result, postponed, +doubts)


def _maxima(
    settings: Settings,
    task: tuple[Prepared, GridSlices, float, int | None],
    request: BackendRequest,
) -> tuple[Maxima, str]:
    prepared, parts, work, device = task

    def run(backend: ScanKernels) -> tuple[Maxima, str]:
        return best_maxima(
            backend, prepared.projection, parts, settings.nterms, settings.top
        ), backend.name

    return run_on_backend(run, request, work, device)


def _fill(result: Search, prepared: Prepared, maxima: Maxima, nterms: int) -> None:
    rows, projection, grids, rate = prepared
    assessment = assess(projection, maxima, grids.fmin, grids.fmax, nterms)
    result.frequency[rows], result.power[rows] = maxima.frequency, maxima.power
    result.false_alarm[rows], result.frequency_err[rows] = (
        assessment.false_alarm,
        assessment.frequency_err,
    )
    result.fmin[rows], result.fmax[rows], result.df[rows] = grids.fmin, grids.fmax, grids.df
    result._rate[rows], result._relation[rows] = rate, assessment.relation


def _search_source(
    settings: Settings, task: tuple[CurveSource, float], request: BackendRequest
) -> list[_Outcome]:
    source, work = task
    return [_search_batch(settings, raw, request, work) for raw in source.batches()]


def _search_in_slices(
    outcome: _Outcome, settings: Settings, runner: Runner, advance: Progress
) -> Search:
    result = outcome.result
    for prepared in outcome.postponed:
        total, step = int(prepared.grids.bins[0]), int(_slice_bins(prepared)[0])
        starts, best = range(0, total, step), Maxima(*np.empty((3, 1, 0)))
        parts = (
            GridSlices(prepared.grids, np.array([first]), np.array([min(first + step, total)]))
            for first in starts
        )
        tasks = ((prepared, part, float(settings.nterms * total), None) for part in parts)
        for more, backend in runner.map(partial(_maxima, settings), tasks):
            joined = np.concatenate([best, more], axis=2)
            best = Maxima(*joined[:, :, np.argsort(-joined[1, 0], kind="stable")[: settings.top]])
            result = replace(result, backend=backend)
            advance(1 / len(starts))
        _fill(result, prepared, best, settings.nterms)
    return result


def stream_search(
    sources: Iterable[CurveSource],
    batcher: Batcher,
    settings: Settings,
    runner: Runner,
    doubts: Counter[str],
    progress: Progress | None = None,
) -> Iterator[list[Search]]:
    """The results of each source's batches, in order, as they finish. Adds to `doubts`."""
    advance = progress or (lambda _: None)
    tasks = ((source, batcher.work) for source in sources)
    for outcomes in runner.map(partial(_search_source, settings), tasks):
        for outcome in outcomes:
            doubts.update(outcome.doubts)
            advance(len(outcome.result) - len(outcome.postponed))
        yield [_search_in_slices(outcome, settings, runner, advance) for outcome in outcomes]


def search(
    curves: Survey,
    *,
    top: int = 5,
    fmin: Frequency | None = None,
    fmax: Frequency | None = None,
    df: Frequency | None = None,
    pmin: float | Quantity | None = None,
    pmax: float | Quantity | None = None,
    nterms: int = 1,
    given: TrendName | None = None,
    noise: NoiseName = "stated",
    id_col: str | None = None,
    time_col: str | None = None,
    value_col: str | None = None,
    error_col: str | None = None,
    band_col: str | None = None,
    progress: Progress | None = None,
    executor: Executor | None = None,
    backend: BackendName = "auto",
    threads: int | None = None,
) -> Search:
    """Finds the highest peaks of each of many series, refined off the grid.

    A series that cannot be searched gets a status and NaN, and the others finish.

    Args:
        curves: An iterable or a mapping of (t, y), (t, y, dy) or (t, y, dy, band); a frame or an
            Arrow table, long or with lists; or a Parquet file or folder. A `y` of shape
            (series, N) stands for several series at the same times. It is read as it is needed.
        top: The number of peaks per series.
        fmin: The lowest frequency, in cycles per unit of `t` (per day for dates).
        fmax: The highest frequency; by default the highest that the sampling resolves.
        df: The grid's spacing; by default a fifth of a peak's width.
        pmin: The shortest period, in place of `fmax`.
        pmax: The longest period, in place of `fmin`.
        nterms: The harmonics that are fitted together at each frequency.
        given: A trend to fit with the mean: "linear", "quadratic" or "cubic".
        noise: "fitted" adds a jitter for each band to `dy`, and down-weights outliers.
        id_col: A table's column of series names, if it has no usual name such as `unique_id`.
        time_col: Its column of times, if not `ds`, `t`, `time`, `mjd` or the like. A nested
            column is named by its path, such as "lc.hmjd".
        value_col: Its column of values, if not `y`, `mag` or `flux`.
        error_col: Its column of standard errors, if not `dy`, `magerr` or `flux_err`.
        band_col: Its column of filters or instruments, if not `band`, `filter` or the like. Each
            gets an offset. "none" ignores such a column, as it does for the errors and names.
        progress: Is called with the number of series just finished; a fraction for a huge grid.
        executor: A `concurrent.futures` executor or a Dask `Client` to run the work on.
        backend: "cpu", "cuda", or "auto" to choose.
        threads: The number of CPU threads; by default all, or one per task on an executor.

    Returns:
        The peaks of each series.
    """
    settings = Settings(
        top, Limits(fmin, fmax, df, pmin, pmax), nterms, "mean" if given is None else given, noise
    )
    runner = Runner(executor, backend, threads)
    batcher, doubts, stack = new_batcher(settings, runner), Counter[str](), Stack()
    named = ColumnNames(id_col, time_col, value_col, error_col, band_col)
    sources = sources_of(curves, named, batcher, runner.is_remote)
    result = _blank(
        np.empty(0), np.empty(0, dtype=object), np.empty(0, np.int64), top, None, "numpy"
    )
    for parts in stream_search(sources, batcher, settings, runner, doubts, progress):
        for result in parts:
            stack.append(result)
    result = replace(result, **stack.arrays)  # type: ignore[arg-type]
    warn_of_doubts(doubts, len(result))
    warn_of_failures(result.ids, result.status)
    return result
