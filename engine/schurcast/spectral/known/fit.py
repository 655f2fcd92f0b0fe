"""`fit_periods`: one linear fit for each of many series, at periods that are given."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Unpack

import numpy as np

from schurcast.backend import MAX_TERMS, ScanKernels
from schurcast.backend.executors import Runner
from schurcast.backend.selection import BackendRequest, run_on_backend
from schurcast.data.checks import one_of, whole_number
from schurcast.data.cleaning import clean
from schurcast.data.cubes import CubeLayout
from schurcast.data.curves import Curves
from schurcast.data.raw_curves import RawCurves
from schurcast.data.units import DAYS_PER_UNIT
from schurcast.errors import InputError
from schurcast.notes import Note, message_of
from schurcast.reading.options import ReadOptions
from schurcast.spectral.core.grids import Grids
from schurcast.spectral.core.noise_model import with_fitted_noise
from schurcast.spectral.core.projection import project_model
from schurcast.spectral.core.regressors import TRENDS
from schurcast.spectral.correlated.fitting import NOISE_DOF, fit_with_outliers
from schurcast.spectral.known.doubts import doubt_noise, doubt_periods
from schurcast.spectral.known.given import KnownPeriods, SeriesPeriods, SharedPeriods, parse_periods
from schurcast.spectral.known.least_squares import (
    WaveFit,
    design_columns,
    fit_waves,
    stated_weights,
)
from schurcast.spectral.known.result import PeriodFits
from schurcast.surveys.driver import ColumnNames, collect
from schurcast.surveys.jobs import Column, Job, Outcome
from schurcast.surveys.sources import SurveyInput
from schurcast.types import (
    BackendName,
    Booleans,
    Executor,
    Floats,
    Integers,
    NoiseName,
    Progress,
    TrendName,
)

MAX_WAVES = 200
# The work of each kind of noise, in the time of a search's bins, by profiles of 100 samples.
_BINS_PER_COLUMN = {"stated": 50, "fitted": 5_000, "correlated": 100_000}
_MAX_TURNS = 1e12  # as for a grid

_NO_PERIOD = Note("No positive period is given for this series.")
_TOO_FAST = Note("A period is too short for float64 to follow over these times; check its unit.")
_TOO_SHORT = (
    "The series has {samples} usable samples, and the model has {columns} columns. Give more "
    "samples, or fewer periods, harmonics or bands."
)
_STRAY = Note("one time lies far from the others, and may be a mistake. scan names its row.")


@dataclass(frozen=True)
class FitJob(Job[PeriodFits]):
    periods: SharedPeriods | SeriesPeriods
    nterms: int = 1
    given: str = "mean"
    noise: str = "stated"
    verb = "fitted"

    def __post_init__(self) -> None:
        whole_number(self.nterms, "nterms", most=MAX_TERMS)
        one_of(self.given, "given", TRENDS)
        one_of(self.noise, "noise", _BINS_PER_COLUMN)
        if self._waves > MAX_WAVES:
            raise InputError(
                f"That makes {self._waves:,} sinusoids for each series, and the limit is "
                f"{MAX_WAVES}. For one period per series, give an array of the shape (series, 1)."
            )

    @property
    def _waves(self) -> int:
        return self.periods.count * self.nterms

    @property
    def bins_per_series(self) -> float:
        columns = 2 * self._waves + 1
        return _BINS_PER_COLUMN[self.noise] * columns * (1 + columns / 4)

    @property
    def is_per_series(self) -> bool:
        return isinstance(self.periods, SeriesPeriods)

    def narrowed(self, raw: RawCurves, first: int, cube: CubeLayout | None) -> FitJob:
        assert isinstance(self.periods, SeriesPeriods)
        return replace(self, periods=self.periods.narrowed(raw, first, cube))

    @cached_property
    def columns(self) -> dict[str, Column]:
        per_term = (self._waves,)
        terms = ("period", "amplitude_err", "phase_err", "term_p_value")
        return {
            **dict.fromkeys(terms, Column(per_term)),
            **dict.fromkeys(("p_value", "power", "mean", "_zero", "_middle", "_reach"), Column()),
            "left_out": Column(dtype=np.int64),
            "_wave": Column(per_term, complex),
            "_rival": Column(per_term, np.int16),
            **dict.fromkeys(("_is_correlated", "_is_dominated"), Column(dtype=bool)),
            "_trend": Column((TRENDS[self.given],)),
        }

    def result(self, outcome: Outcome) -> PeriodFits:
        return PeriodFits(outcome)

    def fill(self, outcome: Outcome, raw: RawCurves, request: BackendRequest, work: float) -> None:
        curves, rows, left_out, failures, with_strays = clean(raw)
        outcome.columns["left_out"][:] = left_out
        outcome.failures |= failures
        try:
            periods = self.periods.of(raw)
        except InputError as error:
            outcome.failures |= dict.fromkeys(rows.tolist(), message_of(error))
            return
        harmonics = np.arange(1, self.nterms + 1)
        periods = (periods[:, :, None] / harmonics).reshape(len(raw), -1)
        outcome.columns["period"][:] = periods
        is_usable = self._is_usable(outcome, curves, rows, periods[rows])
        if not is_usable.any():
            return
        curves = curves.select(is_usable)
        rows = rows[is_usable]
        frequency = 1 / periods[rows]

        def fit_on(backend: ScanKernels) -> WaveFit:
            outcome.backend = backend.name
            factor = self._factor(backend, curves, frequency)
            return fit_waves(backend, curves, frequency, TRENDS[self.given], factor)

        fit = run_on_backend(fit_on, request, work, raw.device)
        zero, middle = _epochs(raw, rows)
        turns = frequency * middle[:, None]
        outcome.put(
            rows,
            mean=fit.coefficients[:, 0],
            _trend=fit.coefficients[:, 1 : 1 + TRENDS[self.given]],
            _wave=fit.waves * np.exp(-1j * math.tau * (turns - np.rint(turns))),
            _zero=zero,
            _middle=middle,
            _reach=curves.span / 2,
            **_significance(fit, NOISE_DOF if self.noise == "correlated" else 0),
        )
        doubt_periods(outcome, raw, rows, curves, frequency, fit)
        doubt_noise(outcome, rows, fit, self.noise)
        outcome.doubts[_STRAY] = with_strays

    def _is_usable(
        self, outcome: Outcome, curves: Curves, rows: Integers, periods: Floats
    ) -> Booleans:
        """Gives the others their status."""
        columns = TRENDS[self.given] + np.maximum(curves.bands, 1) + 2 * self._waves
        samples = curves.segments.lengths
        has_none = ~((periods > 0) & (periods < np.inf)).all(axis=1)
        is_too_fast = curves.span > _MAX_TURNS * periods.min(axis=1)
        is_short = samples <= columns
        sizes = list(zip(samples[is_short].tolist(), columns[is_short].tolist(), strict=True))
        notes = {size: Note(_TOO_SHORT, samples=size[0], columns=size[1]) for size in set(sizes)}
        outcome.failures |= zip(rows[is_short].tolist(), map(notes.__getitem__, sizes), strict=True)
        outcome.failures |= dict.fromkeys(rows[is_too_fast].tolist(), _TOO_FAST)
        outcome.failures |= dict.fromkeys(rows[has_none].tolist(), _NO_PERIOD)
        return ~(has_none | is_too_fast | is_short)

    def _factor(self, backend: ScanKernels, curves: Curves, frequency: Floats) -> Floats | None:
        """The weights or the whitening, from noise that is fitted beside the whole model."""
        if self.noise == "stated":
            return stated_weights(curves)
        columns = design_columns(curves, frequency, TRENDS[self.given])
        projection = project_model(curves, columns)
        # Far points that repeat at the first period, as eclipses do, are no outliers.
        grids = Grids(frequency[:, 0].copy(), 0.1 / curves.span, np.ones(len(curves), np.int64))
        if self.noise == "fitted":
            return stated_weights(with_fitted_noise(projection, columns, grids)[0].curves)
        noise = fit_with_outliers(backend, projection, grids).noise
        return noise.factor.normalised()[0].weights


def _significance(fit: WaveFit, spent: int) -> dict[str, Floats]:
    """Errors and F tests, with the noise's variance from the residual. `spent`: on its model."""
    from scipy.special import betainc

    residual = np.maximum(fit.residual, fit.floor)
    dof = np.maximum(fit.dof - spent, 1)
    variance = (residual / fit.dof)[:, None]
    cc, cs, ss = (np.where(fit.is_measured, part, np.nan) for part in fit.covariance)
    waves = fit.waves / fit.size[:, None]
    amplitude = np.abs(waves)
    # The amplitude varies along the direction (a, b) of the two coefficients, and the phase across.
    angle = -np.angle(waves)
    a = np.cos(angle)
    b = np.sin(angle)
    along = np.maximum(a * a * cc + 2 * a * b * cs + b * b * ss, 0.0)
    across = np.maximum(b * b * cc - 2 * a * b * cs + a * a * ss, 0.0)
    # Wald's statistic, (a, b) C^-1 (a, b)', is twice an F with 2 and dof degrees of freedom.
    wald = amplitude**2 * across / np.maximum(cc * ss - cs * cs, 1e-16 * cc * ss) / variance
    gain = np.einsum("sc,sc->s", fit.projection[:, fit.given :], fit.projection[:, fit.given :])
    gain[gain < fit.floor] = 0.0
    tested = fit.is_independent[:, fit.given :].sum(axis=1)
    rest = residual / (residual + gain * dof / fit.dof)
    deviation = np.sqrt(fit.residual / fit.dof)[:, None]
    phase_err = deviation * np.sqrt(across) / np.where(amplitude > 0, amplitude, np.nan)
    return {
        "amplitude_err": deviation * np.sqrt(along) * fit.size[:, None],
        "phase_err": np.minimum(phase_err, np.pi),
        "term_p_value": (1 + wald / dof[:, None]) ** (-dof[:, None] / 2),
        "p_value": np.where(tested > 0, betainc(dof / 2, np.maximum(tested, 1) / 2, rest), np.nan),
        "power": gain / (residual + gain),
    }


def _epochs(raw: RawCurves, rows: Integers) -> tuple[Floats, Floats]:
    """The epochs of some series, as origins of a `TimeAxis`, and the time to their middles."""
    has_samples = raw.lengths > 0
    starts = raw.offsets[:-1][has_samples]
    place = (has_samples.cumsum() - 1)[rows]
    used = np.where(np.isnan(raw.value), np.nan, raw.time)
    middle = np.fmin.reduceat(used, starts)[place] / 2 + np.fmax.reduceat(used, starts)[place] / 2
    origin = np.zeros(len(rows)) if raw.origin is None else raw.origin[rows]
    if raw.time_kind != "date" and not (raw.time_kind == "number" and raw.zone):
        return np.zeros(len(rows)), middle + origin
    # A stamp counts even if its value is missing, so that the pixels of a cube have one epoch.
    first = np.fmin.reduceat(raw.time, starts)[place]
    day = 1 / DAYS_PER_UNIT[str(raw.unit)]
    if raw.time_kind == "number":  # in a model's calendar
        zero = np.floor((origin + first) / day + 1e-9) * day
        return zero, middle + (origin - zero)
    import pandas as pd

    tick = 86400e6 / day
    stamps = origin.astype(np.int64) + np.rint(first * tick).astype(np.int64)
    dates = pd.DatetimeIndex(stamps.astype("M8[us]"), tz="UTC").tz_convert(raw.zone or "UTC")
    clock = dates.tz_localize(None)
    midnight = clock.normalize().tz_localize(
        dates.tz, ambiguous=np.ones(len(clock), bool), nonexistent="shift_forward"
    )
    zero = midnight.as_unit("us").asi8.astype(float)
    return zero, middle + (origin - zero) / tick


def fit_periods(
    curves: SurveyInput,
    periods: KnownPeriods,
    *,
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
) -> PeriodFits:
    """Fits sinusoids of known period to each of many series, by least squares.

    A series that cannot be fitted gets a status and NaN, and the others finish.

    Args:
        curves: Whatever `search` takes, such as (t, Y), an xarray cube, a table or a path.
        periods: One or a list, for all series: numbers in the unit of the times (days for dates),
            texts such as "24 h" or "1 yr", or durations. Or each series' own: a result of
            `find_periods` or `search`, a mapping or a pandas Series by id, a `DataArray` over a
            cube, or an array of the shape (series, k).
        nterms: The harmonics of each period.
        given: A trend to fit with the mean: "linear", "quadratic" or "cubic".
        noise: "fitted" adds a jitter for each band to `dy`, and down-weights outliers.
            "correlated" fits each series' covariance too, which widens the errors under red noise.
        id_col: A table's column of series names, where it is not found by itself.
        time_col: Its column of times, or a cube's coordinate.
        value_col: Its column of values, or a dataset's variable.
        error_col: Its column or variable of standard errors.
        band_col: Its column of filters or instruments, each of which gets an offset.
        progress: Is called with the number of series just finished.
        executor: A `concurrent.futures` executor or a Dask `Client` to run the work on.
        backend: "cpu", "cuda", or "auto" to choose.
        threads: The number of CPU threads; by default all, or one per task on an executor.
        **read_options: Those of `read` for tables and files, such as `missing` or `unit`.

    Returns:
        The amplitude and phase of each term of each series, with errors and p-values.
    """
    job = FitJob(parse_periods(periods), nterms, "mean" if given is None else given, noise)
    columns = ColumnNames(id_col, time_col, value_col, error_col, band_col)
    runner = Runner(executor, backend, threads)
    result = collect(job, curves, runner, progress, columns, read_options)
    known = job.periods
    if isinstance(known, SeriesPeriods) and known.ids is None and len(known.table) != len(result):
        raise InputError(
            f"periods has {len(known.table):,} rows for {len(result):,} series. Give a row for "
            "each, or one list for all."
        )
    return result
