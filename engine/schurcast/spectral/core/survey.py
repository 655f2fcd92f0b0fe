"""What the jobs that scan many series share: their settings, and each batch's models and grids."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from schurcast.backend import ScanKernels
from schurcast.backend.batch import score_cost
from schurcast.backend.constants import MAX_TERMS
from schurcast.backend.selection import cpu_backend
from schurcast.data.checks import one_of, whole_number
from schurcast.data.cleaning import clean
from schurcast.data.observations import precision_warning
from schurcast.data.raw_curves import RawCurves
from schurcast.errors import InputError
from schurcast.notes import Note, message_of
from schurcast.spectral.core.cadence import Cadence, find_cadence
from schurcast.spectral.core.grids import Grids, Limits, make_grids, misses_peaks
from schurcast.spectral.core.noise_model import NOISE_NAMES, with_fitted_noise
from schurcast.spectral.core.projection import Projection, project_model
from schurcast.spectral.core.refinement import MAX_TOP
from schurcast.spectral.core.regressors import TRENDS, Regressors
from schurcast.surveys.jobs import Outcome
from schurcast.types import Booleans, Integers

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


def prepare(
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
    curves, rows, left_out, failures, with_strays = clean(raw, backend)
    outcome.columns["left_out"][:] = left_out
    outcome.failures |= failures
    if len(rows) == 0:
        return None
    limits = settings.limits
    cadence = find_cadence(curves, not limits.has_top, backend)
    try:
        grids, refused = make_grids(limits, raw.unit, curves.span, cadence.highest, bins_per_peak)
    except InputError as error:
        outcome.failures |= dict.fromkeys(rows.tolist(), message_of(error))
        return None
    degree = TRENDS[settings.given]
    projection = project_model(curves, degree=degree, with_bands=True, backend=backend)
    setup = BatchSetup(rows, projection, grids, cadence)
    if refused := projection.too_short(settings.nterms) | refused:
        outcome.failures |= {int(rows[series]): message_of(why) for series, why in refused.items()}
        if len(refused) == len(rows):
            return None
        setup = setup.select(~np.isin(np.arange(len(rows)), list(refused)))
    curves = setup.projection.curves
    if settings.noise == "fitted":
        reach = curves.segments.expand(curves.span / 2)
        columns = Regressors(degree).columns(curves.time, reach, curves.band)
        fitted, _ = with_fitted_noise(setup.projection, columns, setup.grids)
        setup = setup._replace(projection=fitted)

    outcome.doubts[_STRAY] = with_strays
    if raw.time_rounding and precision_warning(setup.grids.fmax.max() * raw.time_rounding):
        outcome.doubts[_FLOAT32] = len(setup.rows)
    if not limits.has_top:
        outcome.doubts[_BOUNDED] = int(np.count_nonzero(setup.cadence.falls_short))
    if limits.df is not None:
        is_coarse = misses_peaks(setup.grids.df, setup.grids.bins, curves.span)
        outcome.doubts[_COARSE] = int(np.count_nonzero(is_coarse))
    return setup
