"""What a search for lines is asked to do, and the range within which its lines may move."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import Grid, ScanKernels, to_host
from schurcast.data.checks import as_floats, refuse_where
from schurcast.errors import InputError
from schurcast.notes import Note
from schurcast.spectral.core.grids import SAMPLES_PER_PEAK, Limits, check_phases
from schurcast.spectral.core.setup import Setup
from schurcast.spectral.correlated.spectrum import Scorer
from schurcast.spectral.extraction.design import Design
from schurcast.spectral.extraction.weighting import Weighting
from schurcast.types import Array, Floats, Progress, Quantity

# In units of 1 / span.
_NYQUIST_MARGIN = 0.05
_BEYOND_THE_RANGE = 1.0  # a line just outside is fitted there, lest others be invented to patch it
_SLOWEST = 0.2  # below this a sinusoid is a parabola


@dataclass(frozen=True)
class Rules:
    grid: Grid
    is_grid_fixed: bool  # whether the caller chose df
    rate: float | None  # of exactly even times
    known: int
    limit: float  # with the known lines
    false_alarm: float | None
    refine: bool
    progress: Progress | None = None
    combinations: int = 0  # their highest order
    may_whiten: bool = False  # whether a search under the fitted covariance follows for red noise
    has_tides: bool = False  # whether the regressors' constituents are reported as lines

    @property
    def nyquist(self) -> float:
        return math.inf if self.rate is None else self.rate / 2

    def design(self, weighting: Weighting, rows: Array, backend: ScanKernels) -> Design:
        """`rows`: the weighting's, on the device."""
        grid = self.grid
        span = float(weighting.stated.span[0])
        highest = grid.fmax + _BEYOND_THE_RANGE / span
        if grid.fmax <= self.nyquist * (1 + 1e-9):
            highest = min(highest, self.nyquist - _NYQUIST_MARGIN / span)
        whitened = weighting.whitened
        return Design(
            backend=backend,
            time=backend.to_device(weighting.stated.time),
            weight=rows[0] if whitened is None else backend.to_device(weighting.weight),
            basis=rows[:-1],
            span=span,
            lowest=max(grid.fmin - _BEYOND_THE_RANGE / span, min(grid.fmin, _SLOWEST / span)),
            highest=highest,
            is_uniform=self.rate is not None and _is_complete(weighting, self.rate),
            scorer=None if whitened is None else Scorer(backend, whitened, 1),
        )


def _is_complete(weighting: Weighting, rate: float) -> bool:
    """Whether every step of the lattice has one sample, all of the same weight."""
    time = weighting.stated.time
    weight = weighting.weight
    if round(weighting.stated.span[0] * rate) != len(time) - 1 or weight.min() != weight.max():
        return False
    gaps = np.diff(time)
    return bool(gaps.max() - gaps.min() < 1e-6 / rate)


def make_rules(
    setup: Setup, limits: Limits, known: int, limit: float, false_alarm: float | None, refine: bool
) -> Rules:
    grid = setup.grid(limits, SAMPLES_PER_PEAK, ends_on_top=refine)
    rate = float(setup.cadence.rate[0]) if setup.cadence.is_exact[0] else None
    # Under exactly even sampling, bins above the Nyquist frequency repeat lower ones.
    if (
        rate
        and grid.fmin < rate / 2 < grid.fmax
        and grid.fmin <= max(1 / setup.data.span, rate - grid.fmax)
    ):
        top = replace(limits, fmax=rate / 2, pmin=None)
        grid = setup.grid(top, SAMPLES_PER_PEAK, ends_on_top=refine)
    return Rules(
        grid=grid,
        is_grid_fixed=limits.df is not None,
        rate=rate,
        known=known,
        limit=known + limit,
        false_alarm=false_alarm,
        refine=refine,
    )


def known_frequencies(known: ArrayLike | Quantity | None, setup: Setup) -> Floats:
    if known is None:
        return np.empty(0)
    data = setup.data
    projection = setup.project()
    frequency = to_host(as_floats(data.axis.frequency(known, "known"), "known")).ravel()
    is_bad = ~(np.isfinite(frequency) & (frequency > 0))
    refuse_where(is_bad, frequency, "known", "give positive, finite frequencies")
    check_phases(frequency.max(initial=0), data.span)
    if len(np.unique(frequency)) < len(frequency):
        raise InputError(Note("{--known} lists a frequency twice; give each once."))
    if 2 * len(frequency) >= projection.dof[0]:
        raise InputError(
            f"{len(frequency)} known frequencies need more than "
            f"{2 * len(frequency) + projection.columns} samples, and there are "
            f"{len(data.time)}. Give fewer."
        )
    return frequency
