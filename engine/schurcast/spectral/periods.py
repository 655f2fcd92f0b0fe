"""The period of each of many light curves, whatever its shape, with its probability."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Unpack, cast

import numpy as np

from schurcast.backend.executors import Runner
from schurcast.backend.interface import ScanKernels
from schurcast.backend.selection import BackendRequest, run_on_backend
from schurcast.data.checks import whole_number
from schurcast.data.raw_curves import RawCurves
from schurcast.errors import InputError
from schurcast.notes import Note
from schurcast.plotting.periods import plot_periods
from schurcast.plotting.spectra import Samples
from schurcast.reading.options import ReadOptions
from schurcast.spectral.core.grids import Limits
from schurcast.spectral.core.survey import Settings, prepare
from schurcast.spectral.folding.judging import shape_values
from schurcast.spectral.folding.probabilities import RELATIONS, Found, find_in_batch
from schurcast.spectral.folding.proposals import BINS_PER_PEAK
from schurcast.spectral.folding.visits import default_fmax
from schurcast.surveys.driver import ColumnNames, collect
from schurcast.surveys.jobs import OK, Column, Job, Outcome, SurveyResult
from schurcast.surveys.sources import SurveyInput
from schurcast.types import (
    Array,
    BackendName,
    Complexes,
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
WORK_PER_SERIES = 3e5  # in the time of a search's bins, roughly
_MIN_CYCLES = 2  # of the longest default period
_MAX_BINS = 1 << 26
_SERIES_KEPT = 5000  # whose samples a result holds, for its plots


class _Folding(NamedTuple):
    time: Floats
    scaled: Floats
    band: Integers | None
    bands: tuple[str, ...]
    shape: Complexes
    is_magnitude: bool


class Periods(SurveyResult):
    """The result of `find_periods`. Arrays of shape (series, top) have the likeliest first, and NaN
    for none.

    Attributes:
        period: In the unit of the times, which is days for dates.
        period_err: Its standard error, if this period is the right one.
        probability: That this period is the right one, against the others and against no period.
        no_period: For each series, the probability that it has no period in the range.
        pmin: The shortest period that was tried for each series.
        pmax: The longest.
        left_out: The number of each series' missing samples.
    """

    period: Floats
    period_err: Floats
    probability: Floats
    no_period: Floats
    pmin: Floats
    pmax: Floats
    left_out: Integers
    _relation: Array
    _foldings: Objects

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

    def to_frame(self) -> pd.DataFrame:
        """Returns one row per period.

        A series without any has one row, which carries its status.
        """
        shown = ~np.isnan(self.period)
        shown[:, 0] = True
        series, rank = np.nonzero(shown)
        columns = {"rank": rank + 1}
        columns |= {
            name: getattr(self, name)[shown]
            for name in ("period", "period_err", "probability", "relation")
        }
        return self._frame(
            series,
            columns
            | {
                name: getattr(self, name)[series]
                for name in ("no_period", "pmin", "pmax", "status")
            },
        )

    def plot(
        self, series: Hashable = 0, path: FilePath | None = None, *, title: str | None = None
    ) -> Figure:
        """Draws a curve folded at its likeliest period, with the fitted shape, beside the
        runners-up.

        Args:
            series: Its number from 0, or its name. Only the first few thousand series can be drawn.
            path: A `.png`, `.svg` or `.pdf` file to write. Without it, pyplot holds the figure.
            title: The figure's title; by default the series' name.

        Returns:
            The matplotlib figure.
        """
        is_number = isinstance(series, int | np.integer) and -len(self) <= series < len(self)
        if not is_number and series not in self.ids.tolist():
            raise InputError(
                f"There is no series {series!r}; give a number below {len(self)}, or one of .ids."
            )
        row = cast(int, series) if is_number else self.ids.tolist().index(series)
        if (own := self._foldings[row]) is None or np.isnan(self.period[row, 0]):
            cause = (
                self.status[row]
                if self.status[row] != OK
                else "It has no period, or its samples were not kept; run find_periods on it alone."
            )
            raise InputError(f"Series {self.ids[row]!r} cannot be drawn. {cause}")
        samples = Samples(
            own.time,
            own.scaled,
            "magnitude, scaled" if own.is_magnitude else "value, scaled",
            self._unit,
            lambda x: x,
            own.band,
            own.bands,
        )
        phase = np.linspace(0, 1, 400)
        shown = ~np.isnan(self.period[row])
        ranking = self.period[row, shown], self.probability[row, shown], self.relation[row, shown]
        return plot_periods(
            samples,
            *ranking,
            shape_values(phase, 1.0, own.shape),
            path,
            str(self.ids[row]) if title is None else title,
        )


@dataclass(frozen=True)
class PeriodsJob(Job[Periods]):
    settings: Settings

    def __post_init__(self) -> None:
        whole_number(self.settings.top, "top", most=MAX_TOP)

    @property
    def bins_per_series(self) -> float:
        return WORK_PER_SERIES

    @cached_property
    def columns(self) -> dict[str, Column]:
        per_period = (self.settings.top,)
        return {
            **dict.fromkeys(("period", "period_err", "probability"), Column(per_period)),
            **dict.fromkeys(("no_period", "pmin", "pmax"), Column()),
            "left_out": Column(dtype=np.int64),
            "_relation": Column(per_period, np.int8),
            "_foldings": Column(dtype=object),
        }

    def result(self, outcome: Outcome) -> Periods:
        return Periods(outcome)

    def fill(self, outcome: Outcome, raw: RawCurves, request: BackendRequest, work: float) -> None:
        settings = self.settings
        if (prepared := prepare(raw, settings, BINS_PER_PEAK, outcome)) is None:
            return
        if (is_huge := prepared.grids.fmax / prepared.grids.df > _MAX_BINS).any():
            why = Note(
                "Its shortest period makes more than {cycles:,} cycles. Raise {--pmin}, or use "
                "search.",
                cycles=_MAX_BINS // BINS_PER_PEAK,
            )
            outcome.failures |= dict.fromkeys(prepared.rows[is_huge].tolist(), why)
            if is_huge.all():
                return
            prepared = prepared.select(~is_huge)
        rows, curves = prepared.rows, prepared.projection.curves
        given_fmin, given_fmax, _ = settings.limits.in_cycles(raw.unit)
        fmax = np.full(len(rows), given_fmax) if given_fmax else default_fmax(curves)
        fmin = np.minimum(
            np.maximum(given_fmin, 0.5 / curves.span) if given_fmin else _MIN_CYCLES / curves.span,
            fmax / (1 if given_fmin else 2),
        )

        def run(backend: ScanKernels) -> tuple[Found, str]:
            return find_in_batch(backend, curves, fmin, fmax, settings.top, raw.unit), backend.name

        found, outcome.backend = run_on_backend(run, request, work, raw.device)
        few = "The series has too few separate visits to show a period; give at least 7."
        outcome.failures |= dict.fromkeys(rows[~found.has_enough].tolist(), few)
        outcome.put(
            rows,
            period=1 / found.frequency,
            period_err=found.frequency_err / found.frequency**2,
            probability=found.probability,
            no_period=found.no_period,
            pmin=1 / fmax,
            pmax=1 / fmin,
            _relation=found.relation,
        )
        keeps = work <= _SERIES_KEPT * WORK_PER_SERIES
        for series, row in enumerate(rows.tolist() if keeps else ()):
            own = slice(*curves.segments.offsets[series : series + 2])
            outcome.columns["_foldings"][row] = _Folding(
                curves.time[own],
                found.scaled[own],
                None if curves.band is None else curves.band[own],
                raw.band_names(row),
                found.shapes[series],
                "mag" in raw.value_name.lower(),
            )


def find_periods(
    curves: SurveyInput,
    *,
    top: int = 5,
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
        pmin: The shortest period; by default the shortest that the sampling resolves.
        pmax: The longest; by default half the series' span.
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
    job = PeriodsJob(Settings(top, Limits(fmin, fmax, None, pmin, pmax)))
    columns = ColumnNames(id_col, time_col, value_col, error_col, band_col)
    runner = Runner(executor, backend, threads)
    return collect(job, curves, runner, progress, columns, read_options)
