"""The best peaks of many series, without ever storing a spectrum."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, ClassVar, Unpack, cast

import numpy as np

from schurcast.backend.executors import Runner
from schurcast.backend.interface import ScanKernels
from schurcast.backend.selection import BackendRequest, cpu_backend, run_on_backend
from schurcast.backend.series_constants import RULES
from schurcast.data.raw_curves import RawCurves
from schurcast.notes import Note
from schurcast.reading.options import ReadOptions
from schurcast.spectral.core.aliases import RELATION, relation_notes
from schurcast.spectral.core.assessment import Assessment, Ranges, assess
from schurcast.spectral.core.cadence import nyquist_alias
from schurcast.spectral.core.grids import SAMPLES_PER_PEAK, GridSlices, Limits
from schurcast.spectral.core.peaks import add_note, periods
from schurcast.spectral.core.refinement import Maxima, best_maxima
from schurcast.spectral.core.significance import NULL_HYPOTHESIS
from schurcast.spectral.core.survey import BatchSetup, Settings, set_up_batch
from schurcast.spectral.correlated.fitting import NOISE_COLUMNS
from schurcast.spectral.correlated.scanning import CorrelatedScan
from schurcast.spectral.correlated.white_check import ONLY_IN_WHITE, quick_false_alarm
from schurcast.spectral.shared.peaks import shared_maxima
from schurcast.surveys.driver import ColumnNames, collect
from schurcast.surveys.jobs import Column, Job, Outcome, SurveyResult
from schurcast.surveys.sources import SurveyInput
from schurcast.types import (
    Array,
    BackendName,
    Executor,
    FilePath,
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
    from matplotlib.figure import Figure

_BINS_PER_SLICE = 1 << 23  # a larger grid is shared among the workers
_BINS_PER_SAMPLE = 64  # of a slice at least, since each slice spreads all the samples again
# Samples times peaks. A GPU prepares and assesses each series with one warp, which a longer series
# would keep busy for longer than the CPU needs.
_MOST_WAVES_PER_WARP = 200_000
_CORRELATED_COST = 30  # white searches: a rough figure, which only sizes the batches
_DOMINATED = "a few points carry much of the chi-square"
_DOMINATED_DOUBT = Note(
    _DOMINATED + ", and may hide a signal; see the notes. {--noise=fitted} down-weights them."
)
_WHITE_DOUBT = Note(
    "the best peak is significant only if the noise is white, and it may be correlated; see "
    "the notes. {--noise=correlated} gives true false alarms."
)
# The bits of `_doubts`.
_IS_DOMINATED = 1
_IS_ONLY_IN_WHITE = 2


class Search(SurveyResult):
    """The result of `search`. Peaks are arrays of shape (series, top), best first, NaN for none.

    Attributes:
        frequency: Refined off the grid.
        power: The standard power, between 0 and 1.
        false_alarm: The chance of so high a peak anywhere in the range, under `null_hypothesis`.
        fmin: The lowest frequency of each series' grid.
        fmax: Its highest.
        df: Its spacing.
        left_out: The number of each series' missing samples.
        frequency_err: As in `Peaks`.
    """

    frequency: Floats
    power: Floats
    false_alarm: Floats
    frequency_err: Floats
    fmin: Floats
    fmax: Floats
    df: Floats
    left_out: Integers
    _rate: Floats
    _relation: Array
    _doubts: Array
    null_hypothesis: ClassVar[str] = NULL_HYPOTHESIS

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
        for bit, remark in ((_IS_DOMINATED, _DOMINATED), (_IS_ONLY_IN_WHITE, ONLY_IN_WHITE)):
            for series in np.flatnonzero(self._doubts & bit):
                add_note(notes[series], 0, remark)
        return notes

    @property
    def noise(self) -> pd.DataFrame | None:
        """Under `noise="correlated"`, the numbers of each series' `Noise`; otherwise None."""
        if (table := self._outcome.columns.get("_noise")) is None:
            return None
        return self._frame(np.arange(len(self)), dict(zip(NOISE_COLUMNS, table.T, strict=True)))

    def to_frame(self) -> pd.DataFrame:
        """Returns one row per peak. A series without any has one row, which carries its status."""
        shown = ~np.isnan(self.frequency)
        shown[:, 0] = True
        series, rank = np.nonzero(shown)
        peaks = ("frequency", "period", "power", "false_alarm", "alias")
        columns: dict[str, Array] = {"rank": rank + 1}
        columns |= {name: getattr(self, name)[shown] for name in peaks}
        columns |= {name: getattr(self, name)[series] for name in ("fmin", "fmax", "status")}
        columns |= {"frequency_err": self.frequency_err[shown], "note": self.note[shown]}
        if (table := self._outcome.columns.get("_noise")) is not None:
            columns |= {f"noise_{name}": table[series, k] for k, name in enumerate(NOISE_COLUMNS)}
        return self._frame(series, columns)

    def plot(self, path: FilePath | None = None, *, title: str | None = None) -> Figure:
        """Draws each series' best period and its power: as maps, for a cube of two dimensions.

        Args:
            path: A `.png`, `.svg` or `.pdf` file to write. Without it, pyplot holds the figure.
            title: The figure's title.

        Returns:
            The matplotlib figure.
        """
        import pandas as pd

        best = pd.DataFrame({"period": self.period[:, 0], "power": self.power[:, 0]})
        return self._draw(best, path, title)


@dataclass(frozen=True)
class SearchJob(Job[Search]):
    settings: Settings

    @property
    def bins_per_series(self) -> float:
        cost = _CORRELATED_COST if self.settings.noise == "correlated" else 1
        return cost * self.settings.work_per_series

    @cached_property
    def columns(self) -> dict[str, Column]:
        per_peak = (self.settings.top,)
        is_correlated = self.settings.noise == "correlated"
        peaks = ("frequency", "power", "false_alarm", "frequency_err")
        return {
            **dict.fromkeys(peaks, Column(per_peak)),
            **dict.fromkeys(("fmin", "fmax", "df", "_rate"), Column()),
            "left_out": Column(dtype=np.int64),
            "_relation": Column(per_peak, RELATION),
            "_doubts": Column(dtype=np.uint8),
            **({"_noise": Column((len(NOISE_COLUMNS),))} if is_correlated else {}),
        }

    def result(self, outcome: Outcome) -> Search:
        return Search(outcome)

    def fill(self, outcome: Outcome, raw: RawCurves, request: BackendRequest, work: float) -> None:
        search = partial(self._search, outcome, raw, request, work)
        run_on_backend(search, request, work, raw.device)

    def _search(
        self,
        outcome: Outcome,
        raw: RawCurves,
        request: BackendRequest,
        work: float,
        backend: ScanKernels,
    ) -> None:
        settings = self.settings
        # What a GPU prepares stays there, and only a few numbers of each series come back.
        is_on_gpu = backend.name == "cupy"
        preparer = backend if not is_on_gpu or self._suits_warps(raw) else cpu_backend()
        setup = set_up_batch(raw, settings, SAMPLES_PER_PEAK * settings.nterms, outcome, preparer)
        if setup is None:
            return
        if settings.noise == "stated":
            is_dominated = setup.projection.is_dominated
            outcome.put(setup.rows, _doubts=is_dominated)
            outcome.doubts[_DOMINATED_DOUBT] = int(np.count_nonzero(is_dominated))
        if settings.noise == "correlated":
            scan = CorrelatedScan.fit(backend, setup.projection, setup.grids, settings.nterms)
            maxima = scan.maxima(backend, settings.top)
            peaks = scan.assess(backend, maxima, self._ranges(outcome, setup), setup.cadence)
            outcome.put(setup.rows, _noise=np.transpose([*scan.noise.columns().values()]))
            outcome.backend = backend.name
            self._put(outcome, setup, peaks)
            return
        is_huge = setup.grids.bins > _slice_bins(setup)
        if huge := is_huge.nonzero()[0].tolist():
            on_host = setup._replace(projection=setup.projection.on_host())
            outcome.postponed[:] = [on_host.select(np.arange(len(is_huge)) == k) for k in huge]
            if len(huge) == len(is_huge):
                return
            setup = setup.select(~is_huge)
        parts = GridSlices.whole(setup.grids)
        if raw.shared_samples and settings.noise == "stated":
            _, projection, grids, cadence = setup
            maxima = shared_maxima(
                backend,
                projection,
                grids,
                cadence,
                raw.shared_samples,
                settings.nterms,
                settings.top,
            )
            outcome.backend = backend.name
        elif is_on_gpu:
            maxima = best_maxima(backend, setup.projection, parts, settings.nterms, settings.top)
            outcome.backend = backend.name
        else:
            # The grids may turn out large enough for a GPU after all.
            work = max(work, settings.nterms * sum(setup.grids.bins.tolist()))
            maxima, outcome.backend = _maxima(settings, (setup, parts, work), request)
        self._put_peaks(outcome, setup, maxima, preparer)

    def _suits_warps(self, raw: RawCurves) -> bool:
        settings = self.settings
        waves = (settings.top + settings.nterms**2) * int(raw.lengths.max(initial=0))
        return settings.noise == "stated" and waves <= _MOST_WAVES_PER_WARP

    def finish(self, outcome: Outcome, runner: Runner, advance: Progress) -> None:
        """Shares each huge grid among the workers in slices, and keeps the best of their peaks."""
        settings = self.settings
        for setup in cast(list[BatchSetup], outcome.postponed):
            total = int(setup.grids.bins[0])
            step = int(_slice_bins(setup)[0])
            firsts = range(0, total, step)
            parts = (
                GridSlices(setup.grids, np.array([first]), np.array([min(first + step, total)]))
                for first in firsts
            )
            tasks = ((setup, part, float(settings.nterms * total)) for part in parts)
            best = Maxima(*np.empty((3, 1, 0)))
            for more, outcome.backend in runner.map(partial(_maxima, settings), tasks):
                joined = np.concatenate([best, more], axis=2)
                order = np.argsort(-joined[1, 0], kind="stable")
                best = Maxima(*joined[:, :, order[: settings.top]])
                advance(1 / len(firsts))
            self._put_peaks(outcome, setup, best, cpu_backend())

    def _put_peaks(
        self, outcome: Outcome, setup: BatchSetup, maxima: Maxima, backend: ScanKernels
    ) -> None:
        """Those of a white scan, whose best is checked against correlated noise."""
        projection = setup.projection
        nterms = self.settings.nterms
        ranges = self._ranges(outcome, setup)
        peaks = assess(backend, projection, maxima, ranges, setup.cadence, nterms)
        self._put(outcome, setup, peaks)
        best = np.where(peaks.false_alarm[:, 0] <= RULES.SIGNIFICANT, peaks.frequency[:, 0], np.nan)
        trials = np.subtract(ranges.fmax, ranges.fmin) * projection.effective_span
        batch = projection.batch(backend)
        chance = quick_false_alarm(backend, batch, best, projection.dof, trials, nterms)
        if len(doubtful := (chance > RULES.SIGNIFICANT).nonzero()[0]):
            outcome.columns["_doubts"][setup.rows[doubtful]] |= _IS_ONLY_IN_WHITE
            outcome.doubts[_WHITE_DOUBT] += len(doubtful)

    def _ranges(self, outcome: Outcome, setup: BatchSetup) -> Ranges:
        last_bin = setup.grids.fmax
        asked = self.settings.limits.in_cycles(outcome.unit)[1] or 0.0
        return Ranges(fmin=setup.grids.fmin, last_bin=last_bin, fmax=np.maximum(last_bin, asked))

    def _put(self, outcome: Outcome, setup: BatchSetup, peaks: Assessment) -> None:
        rows, _, grids, cadence = setup
        outcome.put(
            rows,
            frequency=peaks.frequency,
            power=peaks.power,
            false_alarm=peaks.false_alarm,
            frequency_err=peaks.frequency_err,
            fmin=grids.fmin,
            fmax=grids.fmax,
            df=grids.df,
            _rate=cadence.rate,
            _relation=peaks.relation,
        )


def _slice_bins(setup: BatchSetup) -> Integers:
    lengths = setup.projection.curves.segments.lengths
    return np.maximum(_BINS_PER_SLICE, _BINS_PER_SAMPLE * lengths)


def _maxima(
    settings: Settings, task: tuple[BatchSetup, GridSlices, float], request: BackendRequest
) -> tuple[Maxima, str]:
    setup, parts, work = task

    def run(backend: ScanKernels) -> tuple[Maxima, str]:
        maxima = best_maxima(backend, setup.projection, parts, settings.nterms, settings.top)
        return maxima, backend.name

    return run_on_backend(run, request, work)


def search(
    curves: SurveyInput,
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
    **read_options: Unpack[ReadOptions],
) -> Search:
    """Finds the highest peaks of each of many series, refined off the grid.

    A series that cannot be searched gets a status and NaN, and the others finish.

    Args:
        curves: An iterable or a mapping of (t, y), (t, y, dy) or (t, y, dy, band); a table, long
            or with lists; or the path or URL of files, a folder, an archive or a dataset. Or a
            cube: (t, Y) with Y of shape (..., N), an xarray object, a NetCDF file or a Zarr store.
        top: The number of peaks per series.
        fmin: The lowest frequency, in cycles per unit of `t` (per day for dates).
        fmax: The highest frequency; by default the highest that the sampling resolves.
        df: The grid's spacing; by default a fifth of a peak's width.
        pmin: The shortest period, in place of `fmax`.
        pmax: The longest period, in place of `fmin`.
        nterms: The harmonics that are fitted together at each frequency.
        given: A trend to fit with the mean: "linear", "quadratic" or "cubic".
        noise: "fitted" adds a jitter for each band to `dy`, and down-weights outliers.
            "correlated" also fits the noise's covariance, and scores under it.
        id_col: A table's column of series names, where it is not found by itself.
        time_col: Its column of times. A nested column is named by its path, such as "lc.hmjd".
        value_col: Its column of values.
        error_col: Its column of standard errors.
        band_col: Its column of filters or instruments, each of which gets an offset. "none"
            ignores such a column, as it does for the errors and names.
        progress: Is called with the number of series just finished; a fraction for a huge grid.
        executor: A `concurrent.futures` executor or a Dask `Client` to run the work on.
        backend: "cpu", "cuda", or "auto" to choose.
        threads: The number of CPU threads; by default all, or one per task on an executor.
        **read_options: Those of `read` for tables and files, such as `missing` or `keep_flagged`.

    Returns:
        The peaks of each series.
    """
    settings = Settings(
        top, Limits(fmin, fmax, df, pmin, pmax), nterms, "mean" if given is None else given, noise
    )
    columns = ColumnNames(id_col, time_col, value_col, error_col, band_col)
    runner = Runner(executor, backend, threads)
    return collect(SearchJob(settings), curves, runner, progress, columns, read_options)
