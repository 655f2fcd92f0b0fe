"""What the jobs that scan many series share: their settings, and each batch's models and grids."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from schurcast.backend.batch import score_cost
from schurcast.backend.constants import MAX_TERMS
from schurcast.data.checks import one_of, whole_number
from schurcast.data.cleaning import clean
from schurcast.data.curves import Curves
from schurcast.data.observations import precision_warning
from schurcast.data.raw_curves import RawCurves
from schurcast.errors import InputError
from schurcast.notes import Note, message_of
from schurcast.spectral.core.cadence import find_cadence
from schurcast.spectral.core.grids import Grids, Limits, make_grids
from schurcast.spectral.core.noise_model import NOISE_NAMES, with_fitted_noise
from schurcast.spectral.core.projection import Projection, project_model
from schurcast.spectral.core.refinement import MAX_TOP
from schurcast.spectral.core.regressors import TRENDS, Regressors
from schurcast.surveys.jobs import Outcome
from schurcast.types import Booleans, Floats, Integers

_STRAY = Note("one time lies far from the others, and may be a mistake. scan names its row.")
_FLOAT32 = Note(
    "the times came as float32, whose rounding shifts the phases at high frequencies. Load them "
    "as float64."
)
_BOUNDED = Note(
    "the default range stops below what the sampling resolves, to bound the cost. Give {--fmax} "
    "or {--pmin}."
)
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


class Prepared(NamedTuple):
    """The series of a batch that can be scanned."""

    rows: Integers  # their places in the raw batch
    projection: Projection
    grids: Grids
    rate: Floats  # as in Cadence

    def select(self, chosen: Booleans) -> "Prepared":
        return Prepared(
            self.rows[chosen],
            self.projection.select(chosen),
            self.grids.select(chosen),
            self.rate[chosen],
        )


def prepare(
    raw: RawCurves, settings: Settings, bins_per_peak: float, outcome: Outcome
) -> Prepared | None:
    """The outcome gets the failures, the doubts and the column `left_out`."""
    curves, rows, left_out, failures, with_strays = clean(raw)
    outcome.columns["left_out"][:] = left_out
    outcome.failures |= failures
    if len(rows) == 0:
        return None
    limits = settings.limits
    cadence = find_cadence(curves, with_range=not limits.has_top)
    try:
        grids, refused = make_grids(limits, raw.unit, curves.span, cadence.highest, bins_per_peak)
    except InputError as error:
        outcome.failures |= dict.fromkeys(rows.tolist(), message_of(error))
        return None

    def columns_of(own: Curves) -> list[Floats]:
        reach = own.segments.expand(own.span / 2)
        return Regressors(TRENDS[settings.given]).columns(own.time, reach, own.band)

    prepared = Prepared(rows, project_model(curves, columns_of(curves)), grids, cadence.rate)
    refused = prepared.projection.too_short(settings.nterms) | refused
    outcome.failures |= {int(rows[series]): message_of(why) for series, why in refused.items()}
    is_usable = np.ones(len(rows), dtype=bool)
    is_usable[list(refused)] = False
    if not is_usable.any():
        return None
    prepared = prepared.select(is_usable)
    if settings.noise == "fitted":
        stated = prepared.projection
        fitted, _ = with_fitted_noise(stated, columns_of(stated.curves), prepared.grids)
        prepared = prepared._replace(projection=fitted)
    outcome.doubts[_STRAY] = with_strays
    if raw.time_rounding and precision_warning(prepared.grids.fmax.max() * raw.time_rounding):
        outcome.doubts[_FLOAT32] = len(prepared.rows)
    outcome.doubts[_BOUNDED] = int(cadence.falls_short[is_usable].sum())
    return prepared
