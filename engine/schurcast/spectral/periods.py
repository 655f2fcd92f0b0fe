"""The period of each of many light curves, whatever its shape, with its probability."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple, Unpack, cast

import numpy as np

from schurcast.backend.executors import Runner
from schurcast.backend.interface import ScanKernels
from schurcast.backend.selection import BackendRequest, run_on_backend
from schurcast.data.checks import one_of, whole_number
from schurcast.data.curves import Curves
from schurcast.data.raw_curves import RawCurves
from schurcast.data.times import TimeAxis
from schurcast.data.units import DAYS_PER_UNIT
from schurcast.errors import InputError
from schurcast.notes import Note
from schurcast.plotting.periods import Fold, period_in_words, plot_periods, plot_sheet
from schurcast.plotting.spectra import Samples
from schurcast.reading.options import ReadOptions
from schurcast.spectral.core.grids import Limits
from schurcast.spectral.core.survey import Settings, set_up_batch
from schurcast.spectral.folding.answers import NOTES, RELATIONS, Answers, Doubt, answer
from schurcast.spectral.folding.records import KERNEL
from schurcast.spectral.folding.shapes import PRIORS, shape_values
from schurcast.spectral.folding.visits import LEAST_CYCLES, search_ranges, standardise
from schurcast.surveys.driver import ColumnNames, collect
from schurcast.surveys.jobs import OK, Column, Job, Outcome, SurveyResult
from schurcast.surveys.sources import SurveyInput
from schurcast.types import (
    Array,
    BackendName,
    Booleans,
    Executor,
    FilePath,
    Floats,
    Frequency,
    Integers,
    Objects,
    Progress,
    Quantity,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MAX_TOP = 50
MAX_SHEET = 24  # series in one figure
WORK_PER_SERIES = 1e6  # in the time of a search's bins, roughly
_MAX_BINS = 1 << 26
_LEAST_VISITS = 6  # beyond the offsets
_SERIES_KEPT = 5000  # whose samples a result holds, for its plots
_MICROSECONDS_PER_DAY = 86400e6
_MAGNITUDE = re.compile(r"(?i)\w*mag(?!net)|m\b")
_FLUX = re.compile(r"(?i)\w*flux")

_TOO_FINE = Note(
    "Its shortest period makes more than {cycles:,} cycles. Raise {--pmin}, or use search.",
    cycles=_MAX_BINS // KERNEL.BINS_PER_PEAK,
)
_TOO_SLOW = Note(
    "The range holds only periods of over twice the series' span, which cannot be told from a "
    "trend. Lower {--pmin}, and check that it is in the unit of the times."
)
_TOO_FEW = Note(
    "The series has too few separate visits to show a period; give at least {least}, and one "
    "more for each further band.",
    least=_LEAST_VISITS + 1,
)


class _Drawable(NamedTuple):
    """What a batch keeps for its plots."""

    curves: Curves
    scatter: Floats  # as in Standardised
    answers: Answers
    bands: list[tuple[str, ...]]
    label: str
    axis: TimeAxis  # but for its origin


class Periods(SurveyResult):
    """The result of `find_periods`. Arrays of shape (series, top) have the likeliest first, and NaN
    for none.

    Attributes:
        period: In the unit of the times, which is days for dates.
        period_err: Its standard error, if this period is the right one.
        probability: That this period is the right one, against the others and against no period.
        no_period: For each series, the probability that it has no period in the range.
        amplitude: For each series, the range of the first period's shape from peak to peak, in
            the unit of the values. With bands, that in the band with the most samples.
        pmin: The shortest period that was tried for each series.
        pmax: The longest.
        left_out: The number of each series' missing samples.
    """

    period: Floats
    period_err: Floats
    probability: Floats
    no_period: Floats
    amplitude: Floats
    pmin: Floats
    pmax: Floats
    left_out: Integers
    _relation: Array
    _doubt: Array
    _rival: Floats  # the second period
    _epoch: Floats  # as the origin of a TimeAxis
    _is_dated: Booleans
    _drawable: Objects
    _place: Integers  # in its _Drawable

    @property
    def frequency(self) -> Floats:
        """1 / period."""
        return 1 / self.period

    @property
    def relation(self) -> Objects:
        """Each period's to the first: "half", "double", "third", "triple", "daily alias", "yearly
        alias", "alias" or "".
        """
        return RELATIONS[self._relation]

    @cached_property
    def epoch(self) -> Array:
        """For each series, the time of the deepest point, in the cycle nearest its middle.

        That is the largest magnitude, or the smallest flux. For values of any other name it is
        the centre of an eclipse or pulse, or else the lowest value. Dates give dates, in UTC if
        they had a zone, and astropy times give modified Julian dates.
        """
        if not self._is_dated.any():
            return self._epoch
        dates = np.rint(self._epoch).astype("datetime64[us]")
        is_number = ~self._is_dated & ~np.isnan(self._epoch)
        return np.where(is_number, self._epoch, dates.astype(object)) if is_number.any() else dates

    @property
    def note(self) -> Objects:
        """For each series, why its first period is in doubt, or "" if it is not."""
        return NOTES[self._doubt]

    def to_frame(self) -> pd.DataFrame:
        """Returns one row per period.

        A series without any has one row, which carries its status. `amplitude`, `epoch` and
        `note` are in each series' first row.
        """
        is_shown = ~np.isnan(self.period)
        is_shown[:, 0] = True
        series, rank = np.nonzero(is_shown)
        columns = {"rank": rank + 1}
        for name in ("period", "period_err", "probability", "relation"):
            columns[name] = getattr(self, name)[is_shown]
        for name in ("no_period", "pmin", "pmax", "status"):
            columns[name] = getattr(self, name)[series]
        no_epoch = np.datetime64("NaT") if self.epoch.dtype.kind == "M" else np.nan
        for name, blank in (("amplitude", np.nan), ("epoch", no_epoch), ("note", "")):
            columns[name] = np.where(rank == 0, getattr(self, name)[series], blank)
        return self._frame(series, columns)

    def plot(
        self,
        series: Hashable | Sequence[Hashable] | None = None,
        path: FilePath | None = None,
        *,
        title: str | None = None,
    ) -> Figure:
        """Draws a curve folded at its likeliest period, with the fitted shape, beside the
        runners-up. Several series give a sheet with one fold each.

        Args:
            series: Its number from 0, or its name; or a list or range of up to 24. Only the first
                few thousand series can be drawn. By default the first, or a cube's map.
            path: A `.png`, `.svg` or `.pdf` file to write. Without it, pyplot holds the figure.
            title: The figure's title; by default the name of a single series.

        Returns:
            The matplotlib figure.
        """
        if series is None and (cube := self._outcome.cube) is not None and cube.is_map:
            rows = self.to_frame()
            return self._draw(rows[rows["rank"] == 1], path, title)
        series = 0 if series is None else series
        if not isinstance(series, list | range | np.ndarray):
            fold = self._fold(self._row_of(cast(Hashable, series)))
            return plot_periods(fold, path, fold.name if title is None else title)
        if not 0 < len(series) <= MAX_SHEET:
            raise InputError(f"A sheet takes 1 to {MAX_SHEET} series, not {len(series):,}.")
        folds = [
            f"{self.ids[row]}\nnothing to fold"
            if np.isnan(self.period[row, 0])
            else self._fold(row)
            for row in map(self._row_of, series)
        ]
        return plot_sheet(folds, path, title)

    def _row_of(self, series: Hashable) -> int:
        if isinstance(series, int | np.integer) and -len(self) <= series < len(self):
            return int(series)
        if series not in self.ids.tolist():
            raise InputError(
                f"There is no series {series!r}; give a number below {len(self)}, or one of .ids."
            )
        return self.ids.tolist().index(series)

    def _fold(self, row: int) -> Fold:
        if (kept := self._drawable[row]) is None:
            cause = self.status[row]
            if cause == OK and np.isnan(self.period[row, 0]):
                cause = "Its values do not vary, so it has no period."
            elif cause == OK:
                cause = "Its samples were not kept; run find_periods on it alone."
            raise InputError(f"Series {self.ids[row]!r} cannot be drawn. {cause}")
        place = self._place[row]
        curves = kept.curves
        part = slice(*curves.segments.offsets[place : place + 2])
        deepest = kept.answers.deepest[place]
        fit = kept.answers.fits[[place]]

        def shape(time: Floats) -> Floats:
            phase = (time + deepest) * fit["frequency"] / curves.span[place]
            return shape_values(fit, kept.answers.harmonics[[place]], phase[None])[0]

        is_listed = ~np.isnan(self.period[row])
        return Fold(
            name=str(self.ids[row]),
            samples=Samples(
                time=curves.time[part] - deepest,
                value=curves.value[part],
                label=kept.label,
                unit=kept.axis.unit,
                stamps=replace(kept.axis, origin=self._epoch[row]).stamps,
                band=None if curves.band is None else curves.band[part],
                bands=kept.bands[place],
            ),
            period=self.period[row, is_listed],
            probability=self.probability[row, is_listed],
            relation=RELATIONS[self._relation[row, is_listed]],
            note=NOTES[self._doubt[row]],
            has_period=self._doubt[row] != Doubt.NO_PERIOD,
            shape=shape,
            scatter=kept.scatter[part],
        )

    def _verdict(self, row: int, unit: str | None) -> str:
        """One series' answer in words."""
        if self.status[row] != OK:
            return self.status[row]
        doubt = self._doubt[row]
        if np.isnan(self.period[row, 0]):
            return "No period found: the values do not vary."
        period = period_in_words(self.period[row, 0], unit)
        probability = f"a probability of {self.probability[row, 0]:.2g}"
        if doubt == Doubt.NO_PERIOD:
            return f"No period found. The best candidate, {period}, has {probability}."
        if doubt == Doubt.NONE:
            probability = f"a probability of {min(self.probability[row, 0], 0.999):.3g}"
            return f"The period is {period}, with {probability}."
        note = NOTES[doubt]
        if doubt in (Doubt.DOUBLE, Doubt.HALF, Doubt.ALIAS, Doubt.RIVAL):
            note = f"{note.removesuffix('.')} ({period_in_words(self._rival[row], unit)})."
        return f"The likeliest period is {period}, with {probability}. {note}"


@dataclass(frozen=True)
class PeriodsJob(Job[Periods]):
    settings: Settings
    prior: str = "stars"

    def __post_init__(self) -> None:
        whole_number(self.settings.top, "top", most=MAX_TOP)
        one_of(self.prior, "prior", PRIORS)

    bins_under_lock = WORK_PER_SERIES  # its Python takes as long as one star's kernels

    @property
    def bins_per_series(self) -> float:
        return WORK_PER_SERIES

    @cached_property
    def columns(self) -> dict[str, Column]:
        per_period = (self.settings.top,)
        return {
            **dict.fromkeys(("period", "period_err", "probability"), Column(per_period)),
            **dict.fromkeys(("no_period", "amplitude", "pmin", "pmax"), Column()),
            **dict.fromkeys(("_rival", "_epoch"), Column()),
            "left_out": Column(dtype=np.int64),
            "_relation": Column(per_period, np.int8),
            "_doubt": Column(dtype=np.int8),
            "_is_dated": Column(dtype=bool),
            "_drawable": Column(dtype=object),
            "_place": Column(dtype=np.int32),
        }

    def result(self, outcome: Outcome) -> Periods:
        return Periods(outcome)

    def fill(self, outcome: Outcome, raw: RawCurves, request: BackendRequest, work: float) -> None:
        if (setup := set_up_batch(raw, self.settings, KERNEL.BINS_PER_PEAK, outcome)) is None:
            return
        rows = setup.rows
        curves = setup.projection.curves
        ranges = search_ranges(curves, setup.cadence, *self.settings.limits.in_cycles(raw.unit)[:2])
        visits, scatter, main_scatter = standardise(curves, ranges)
        outcome.put(rows, pmin=1 / ranges.fmax, pmax=1 / ranges.fmin)

        is_too_fine = visits.series["bins"] > _MAX_BINS
        has_too_few = visits.lengths - visits.series["offsets"] < _LEAST_VISITS
        outcome.failures |= dict.fromkeys(rows[has_too_few].tolist(), _TOO_FEW)
        outcome.failures |= dict.fromkeys(rows[is_too_fine].tolist(), _TOO_FINE)
        is_too_slow = ranges.fmax * curves.span < LEAST_CYCLES
        outcome.failures |= dict.fromkeys(rows[is_too_slow].tolist(), _TOO_SLOW)
        is_usable = ~(is_too_fine | has_too_few | is_too_slow)
        outcome.put(rows[is_usable], no_period=np.ones(1), _doubt=np.array(Doubt.NO_PERIOD))
        is_usable &= visits.varies() & (setup.projection.scale > 0)
        if not is_usable.any():
            return

        def run(backend: ScanKernels) -> tuple[Answers, str]:
            answers = answer(
                backend,
                visits.select(is_usable),
                curves.span[is_usable],
                prior=self.prior,
                top=self.settings.top,
                unit=raw.unit,
                down=bool(_MAGNITUDE.match(raw.value_name)) - bool(_FLUX.match(raw.value_name)),
            )
            return answers, backend.name

        answers, outcome.backend = run_on_backend(run, request, work, raw.device)
        rows = rows[is_usable]
        searched = curves.select(is_usable)
        top = self.settings.top
        outcome.put(
            rows,
            period=answers.period[:, :top],
            period_err=answers.period_err[:, :top],
            probability=answers.probability[:, :top],
            no_period=answers.no_period,
            amplitude=answers.height * main_scatter[is_usable],
            _relation=answers.relation[:, :top],
            _doubt=answers.doubt,
            _rival=answers.period[:, 1],
            _epoch=_as_origin(raw, rows, searched, answers.deepest),
            _is_dated=np.array(raw.time_kind == "date"),
            _place=np.arange(len(rows)),
        )
        if work <= _SERIES_KEPT * WORK_PER_SERIES:
            drawable = np.empty(1, object)
            drawable[0] = _Drawable(
                curves=searched,
                scatter=scatter[np.repeat(is_usable, curves.segments.lengths)],
                answers=answers,
                bands=list(map(raw.band_names, rows.tolist())),
                label=raw.value_name or "value",
                axis=raw.axis(0),
            )
            outcome.put(rows, _drawable=drawable)


def _as_origin(raw: RawCurves, rows: Integers, curves: Curves, time: Floats) -> Floats:
    """A time of each of the curves, which are centred on zero, as the origin of a `TimeAxis`."""
    is_chosen = np.zeros(len(raw), bool)
    is_chosen[rows] = True
    is_used = np.repeat(is_chosen, raw.lengths) & ~np.isnan(raw.value)
    offset = time + curves.segments.min(raw.time[is_used]) + curves.span / 2
    if raw.time_kind == "date":
        offset *= _MICROSECONDS_PER_DAY * DAYS_PER_UNIT[str(raw.unit)]
    return offset if raw.origin is None else offset + raw.origin[rows]


def find_periods(
    curves: SurveyInput,
    *,
    top: int = 5,
    prior: Literal["stars", "any"] = "stars",
    pmin: float | Quantity | None = None,
    pmax: float | Quantity | None = None,
    fmin: Frequency | None = None,
    fmax: Frequency | None = None,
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
) -> Periods:
    """Finds the likeliest periods of each series, for any shape from a sinusoid to narrow eclipses.

    A series that cannot be searched gets a status and NaN, and the others finish.

    Args:
        curves: Anything that `search` takes. The bands of a series share one shape, each at its own
            offset and scale.
        top: The number of periods per series.
        prior: "stars" uses what is known of variable stars: their usual shapes, and how often the
            true period is twice the one seen. "any" does not, and suits machines, tides and genes.
        pmin: The shortest period; by default the shortest that the sampling resolves.
        pmax: The longest; by default, and at most, twice the series' span.
        fmin: The lowest frequency, in place of `pmax`.
        fmax: The highest frequency, in place of `pmin`.
        id_col: As in `search`.
        time_col: As in `search`.
        value_col: As in `search`.
        error_col: As in `search`.
        band_col: As in `search`.
        progress: Is called with the number of series that have just been finished.
        executor: A `concurrent.futures` executor or a Dask `Client` to run the work on.
        backend: "cpu", "cuda", or "auto" to choose.
        threads: The number of CPU threads; by default all, or one per task on an executor.
        **read_options: As in `search`.

    Returns:
        The periods of each series, with their probabilities.

    Example:
        ```python
        import numpy as np

        import schurcast as sc

        rng = np.random.default_rng(0)
        t = np.sort(rng.choice(900, 80, replace=False)) + rng.uniform(0.2, 0.45, 80)
        sawtooth = t / 0.57 % 1 + rng.normal(0, 0.05, 80)
        print(sc.find_periods([(t, sawtooth)], top=3).to_frame())
        ```
    """
    job = PeriodsJob(Settings(top, Limits(fmin, fmax, None, pmin, pmax)), prior)
    columns = ColumnNames(id_col, time_col, value_col, error_col, band_col)
    runner = Runner(executor, backend, threads)
    return collect(job, curves, runner, progress, columns, read_options)
