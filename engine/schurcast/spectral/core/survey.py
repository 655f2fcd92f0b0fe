"""What the jobs that scan many series share: their settings, and each batch's models and grids."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from schurcast.backend import ScanKernels, to_host
from schurcast.backend.batch import score_cost
from schurcast.backend.constants import MAX_TERMS
from schurcast.backend.selection import cpu_backend
from schurcast.data.checks import one_of, whole_number
from schurcast.data.cleaning import ValidSeries, find_valid, gather
from schurcast.data.curves import rows_of
from schurcast.data.observations import precision_warning
from schurcast.data.raw_curves import RawCurves
from schurcast.errors import InputError
from schurcast.notes import Note, message_of
from schurcast.spectral.core.cadence import WINDOW_SCRATCH, Cadence, find_cadence
from schurcast.spectral.core.grids import Grids, Limits, make_grids, misses_peaks
from schurcast.spectral.core.noise_model import NOISE_NAMES, with_fitted_noise
from schurcast.spectral.core.projection import SUMMARY_ROWS, Projection, project_model
from schurcast.spectral.core.refinement import MAX_TOP
from schurcast.spectral.core.regressors import TRENDS, Regressors
from schurcast.surveys.jobs import Outcome
from schurcast.types import Array, Booleans, Integers

_STRAY = Note("one time lies far from the others, and may be a mistake. scan names its row.")
_FLOAT32 = Note(
    "the times came as float32, whose rounding shifts the phases at high frequencies. Load them "
    "as float64."
)
_BOUNDED = Note(
    "the default range stops below what the sampling resolves, to bound the cost. Give {--fmax} "
    "or {--pmin}."
)
_COARSE = Note("{--df} is wider than a peak, so the grid can miss one. Lower {--df}.")
_GRID_ROWS = 5  # of set_up_series' table, before the cadence
_NOT_GIVEN = -1.0  # a limit, to that kernel
_OPERATIONS_PER_SAMPLE = 100  # and row of the projection, for sizing launches and threads
_USUAL_BINS = 1e5  # of a grid that is not known beforehand


@dataclass(frozen=True)
class Settings:
    top: int
    limits: Limits
    nterms: int = 1
    given: str = "mean"
    noise: str = "stated"

    def __post_init__(self) -> None:
        whole_number(self.top, "top", most=MAX_TOP)
        whole_number(self.nterms, "nterms", most=MAX_TERMS)
        one_of(self.given, "given", TRENDS)
        one_of(self.noise, "noise", NOISE_NAMES)

    @property
    def work_per_series(self) -> float:
        """In bins of one harmonic."""
        fmin, fmax, df = (None,) * 3 if self.limits.has_units else self.limits.in_cycles()
        return score_cost(self.nterms) * (
            _USUAL_BINS * self.nterms
            if fmax is None or df is None
            else 1 + (fmax - (fmin or 0)) / df
        )


class BatchSetup(NamedTuple):
    """The series of a batch that can be scanned, each with what `Setup` finds for one."""

    rows: Integers  # their places in the raw batch
    projection: Projection
    grids: Grids
    cadence: Cadence

    def select(self, chosen: Booleans) -> "BatchSetup":
        return BatchSetup(
            rows=self.rows[chosen],
            projection=self.projection.select(chosen),
            grids=self.grids.select(chosen),
            cadence=self.cadence.select(chosen),
        )


def set_up_batch(
    raw: RawCurves,
    settings: Settings,
    bins_per_peak: float,
    outcome: Outcome,
    backend: ScanKernels | None = None,
) -> BatchSetup | None:
    """The outcome gets the failures, the doubts and the column `left_out`.

    The samples stay on the back end's device. A noise model is fitted only on the CPU.
    """
    backend = backend or cpu_backend()
    valid = find_valid(raw, backend)
    rows = valid.rows
    outcome.columns["left_out"][:] = valid.left_out
    outcome.failures |= valid.failures
    if len(rows) == 0:
        return None
    limits = settings.limits
    try:
        set_up = _set_up_in_one_kernel if backend.is_compiled else _set_up_in_stages
        setup, is_refused = set_up(valid, settings, raw.unit, bins_per_peak, backend)
    except InputError as error:  # a limit's unit does not suit the times
        outcome.failures |= dict.fromkeys(rows.tolist(), message_of(error))
        return None
    if np.count_nonzero(is_refused):
        span = setup.projection.curves.span
        _, no_grid = make_grids(limits, raw.unit, span, setup.cadence.highest, bins_per_peak)
        refused = setup.projection.too_short(settings.nterms) | no_grid
        outcome.failures |= {int(rows[series]): message_of(why) for series, why in refused.items()}
        if len(refused) == len(rows):
            return None
        setup = setup.select(is_refused == 0)
    curves = setup.projection.curves
    if settings.noise == "fitted":
        reach = curves.segments.expand(curves.span / 2)
        columns = Regressors(TRENDS[settings.given]).columns(curves.time, reach, curves.band)
        fitted, _ = with_fitted_noise(setup.projection, columns, setup.grids)
        setup = setup._replace(projection=fitted)

    outcome.doubts[_STRAY] = valid.with_strays
    if raw.time_rounding and precision_warning(setup.grids.fmax.max() * raw.time_rounding):
        outcome.doubts[_FLOAT32] = len(setup.rows)
    if not limits.has_top:
        outcome.doubts[_BOUNDED] = int(np.count_nonzero(setup.cadence.falls_short))
    if limits.df is not None:
        is_coarse = misses_peaks(setup.grids.df, setup.grids.bins, curves.span)
        outcome.doubts[_COARSE] = int(np.count_nonzero(is_coarse))
    return setup


def _set_up_in_stages(
    valid: ValidSeries,
    settings: Settings,
    unit: str | None,
    bins_per_peak: float,
    backend: ScanKernels,
) -> tuple[BatchSetup, Array]:
    """Also returns which series have no grid, or too few samples for their model."""
    limits = settings.limits
    curves = gather(valid, backend)
    cadence = find_cadence(curves, not limits.has_top, backend)
    grids, no_grid = make_grids(limits, unit, curves.span, cadence.highest, bins_per_peak)
    degree = TRENDS[settings.given]
    projection = project_model(curves, degree=degree, with_bands=True, backend=backend)
    is_refused = np.zeros(len(curves), dtype=bool)
    is_refused[[*no_grid, *projection.too_short(settings.nterms)]] = True
    return BatchSetup(valid.rows, projection, grids, cadence), is_refused


def _set_up_in_one_kernel(
    valid: ValidSeries,
    settings: Settings,
    unit: str | None,
    bins_per_peak: float,
    backend: ScanKernels,
) -> tuple[BatchSetup, Array]:
    """The same in one call, since the Python between calls holds the GIL, or waits for a GPU."""
    limits = [_NOT_GIVEN if x is None else x for x in settings.limits.in_cycles(unit)]
    curves, gathering = valid.gathering(backend)
    series = len(valid.rows)
    degree = TRENDS[settings.given]
    bands = 0 if curves.band is None else max(valid.bands.tolist())
    added = degree + max(bands - 1, 0)
    first_summary = _GRID_ROWS + len(Cadence._fields)
    rows = backend.xp.empty((added + 2, len(curves.time)))
    table = backend.xp.empty((first_summary + SUMMARY_ROWS + added, series))
    longest = valid.segments.longest
    backend.run(
        "set_up_series",
        series,
        *(*gathering, *limits, float(bins_per_peak), settings.nterms, degree, bands),
        *(rows, series, math.nan, table),
        cost=_OPERATIONS_PER_SAMPLE * len(rows) * longest,
        scratch=longest + WINDOW_SCRATCH,
    )
    table = to_host(table)
    span, fmin, df, bins, is_refused, *cadence = rows_of(table[:first_summary])
    setup = BatchSetup(
        rows=valid.rows,
        projection=Projection.from_summary(curves.knowing(span=span), rows, table[first_summary:]),
        grids=Grids(fmin=fmin, df=df, bins=bins.astype(np.int64)),
        cadence=Cadence._make(cadence),
    )
    return setup, is_refused
