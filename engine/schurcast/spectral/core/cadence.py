"""What a sampling can tell apart, from its spectral window: kernels/cadence.cuh.

Samples that keep to a lattice of step s make the window return to 1 at the frequency 1 / s. Then
nothing above 1 / (2 s) can be told from its alias. The step may be finer than any gap, as a day is
for Mondays, Wednesdays and Fridays. Visits that only roughly keep to a lattice, such as nights at
varying hours, give a lower peak there, and resolve frequencies far above it.

We take the window of neighbouring pairs, mean(cos(2 pi f gap)). It has the same peaks as the whole
window, but they are wide, so a few hundred frequencies find them.
"""

import math
from typing import NamedTuple

import numpy as np

from schurcast.backend import ScanKernels, to_host
from schurcast.backend.selection import cpu_backend
from schurcast.backend.series_constants import RULES
from schurcast.data.curves import Curves, rows_of
from schurcast.types import Booleans, Floats

CYCLES_PER_VISIT: float = RULES.CYCLES_PER_VISIT
_WINDOW_BINS = RULES.WINDOW_STEPS**2
WINDOW_SCRATCH: int = _WINDOW_BINS + RULES.WINDOW_STEPS  # besides a series' gaps
_OPERATIONS_PER_SAMPLE = 100  # for sizing launches and threads


class Cadence(NamedTuple):
    """One entry per series. Rates are per unit of time, and NaN for a sampling that has none."""

    highest: Floats  # the default fmax
    wanted: Floats  # the same before the bound on the cost
    rate: Floats  # of times that are even or nearly so, with or without gaps
    lattice: Floats  # the rate of the coarsest lattice that holds every time
    visit_rate: Floats  # the window's first strong peak
    coverage: Floats  # the span and one mean gap, since each visit stands for a step

    @property
    def is_exact(self) -> Booleans:
        """Whether every time is on the lattice of `rate`."""
        return self.lattice == self.rate

    @property
    def is_bounded(self) -> Booleans:
        return self.wanted > self.highest

    @property
    def falls_short(self) -> Booleans:
        """Whether the bound cut more than what only a few close pairs of samples resolve."""
        return self.is_bounded & ~(self.highest >= CYCLES_PER_VISIT * self.visit_rate)

    def select(self, chosen: Booleans) -> "Cadence":
        return Cadence._make(field[chosen] for field in self)


def nyquist_alias(frequency: Floats, rate: Floats) -> Floats:
    """The alias below the Nyquist frequency of a frequency above it, and otherwise NaN."""
    folded = np.abs(frequency - rate * np.rint(frequency / rate))
    return np.where(np.abs(frequency) > rate * (0.5 + RULES.EDGE_MARGIN / 2), folded, np.nan)


def find_cadence(
    curves: Curves, with_range: bool = True, backend: ScanKernels | None = None
) -> Cadence:
    """Without `with_range`, the default range and the visits' rate are left as NaN."""
    backend = backend or cpu_backend()
    segments = curves.segments
    table = backend.xp.empty((len(Cadence._fields), len(curves)))
    if backend.is_compiled:
        samples = backend.to_device(segments.offsets), backend.to_device(curves.time)
        backend.run(
            "find_cadences",
            len(curves),
            *(len(curves), *samples, with_range, math.nan, table),
            cost=_OPERATIONS_PER_SAMPLE * segments.longest,
            scratch=segments.longest + WINDOW_SCRATCH,
        )
    else:
        for series, time in enumerate(np.split(curves.time, segments.starts[1:])):
            table[:, series] = _cadence(time, with_range)
    return Cadence._make(rows_of(to_host(table)))


def _cadence(time: Floats, with_range: bool) -> tuple[float, ...]:
    samples = len(time)
    span = time[-1] - time[0]
    gaps = np.sort(np.diff(time))
    is_apart = gaps > span / max(RULES.MOST_STEPS, RULES.MOST_STEPS_PER_SAMPLE * samples)
    gaps = gaps[is_apart if RULES.GAPS_PER_CLOSE_GAP * is_apart.sum() >= len(gaps) else gaps > 0]
    coverage = span + span / len(gaps)

    rate, lattice, window = _rate(gaps)
    is_uneven = math.isnan(rate)
    if math.isnan(lattice):
        lattice = _finer_lattice(gaps)
    # Gaps that each fit may still add up to a drift, as barycentric times do.
    steps = (time - time[0]) * lattice
    if np.abs(steps - np.rint(steps)).max() >= RULES.EXACT_TIME:
        lattice = math.nan
    rate = lattice if is_uneven else rate
    if not with_range:
        return math.nan, math.nan, rate, lattice, math.nan, coverage

    visit_rate = _visit_rate(gaps) if is_uneven else rate
    if window >= RULES.EVEN_WINDOW:
        wanted = rate / 2
    elif not is_uneven and samples > RULES.DENSE_SERIES:
        wanted = rate
    else:
        # Uneven times resolve far more than their mean spacing does, even without close pairs.
        close = gaps[len(gaps) // RULES.GAPS_PER_CLOSE_GAP]
        resolved = max(0.5 / close, RULES.CYCLES_PER_SAMPLE * samples / span)
        wanted = np.fmax(resolved, CYCLES_PER_VISIT * visit_rate)
    wanted = np.fmin(wanted, lattice / 2)
    bound = max(RULES.MAX_CYCLES, RULES.MAX_CYCLES_PER_SAMPLE * samples) / span
    return min(wanted, bound), wanted, rate, lattice, visit_rate, coverage


def _whole_steps(ratio: Floats) -> Floats:
    return np.maximum(np.rint(ratio), 1)


def _is_whole(ratio: Floats) -> Booleans:
    return np.abs(ratio - _whole_steps(ratio)) < RULES.EXACT_GAP


def _rate(gaps: Floats) -> tuple[float, float, float]:
    """That of even or nearly even gaps; the same if they all fit; and the pairs' window there."""
    close = gaps[len(gaps) // RULES.GAPS_PER_CLOSE_GAP]
    median = gaps[len(gaps) // 2]
    for step in (median, close, gaps[0]):
        ratio = gaps / step
        if _is_whole(ratio).all():
            rate = _whole_steps(ratio).sum() / gaps.sum()
            return rate, rate, 1.0
        is_single = np.abs(ratio - 1) < RULES.NEAR_GAP
        is_near = close > RULES.NEAR_SHARE * step and median < (1 + RULES.NEAR_GAP) * step
        if is_near and is_single.sum() >= RULES.NEAR_SHARE * len(gaps):
            rate = 1 / gaps[is_single].mean()
            return rate, math.nan, np.cos(math.tau * rate * gaps[_whole_steps(ratio) == 1]).mean()
    return math.nan, math.nan, 0.0


def _finer_lattice(gaps: Floats) -> float:
    """The greatest common divisor of the gaps, as a rate: a gap that does not fit divides it."""
    parts = 1
    while not (fits := _is_whole(ratio := gaps * parts / gaps[0])).all():
        factors = np.arange(2, RULES.FINEST_LATTICE // parts + 1)
        factors = factors[_is_whole(ratio[fits.argmin()] * factors)]
        if len(factors) == 0:
            return math.nan
        parts *= factors[0]
    return _whole_steps(ratio).sum() / gaps.sum()


def _visit_rate(gaps: Floats) -> float:
    """The first strong peak of the pairs' window, or NaN."""
    # Gaps within a visit say nothing of the visits' rhythm, and long ones blur it.
    gaps = gaps[gaps >= RULES.WITHIN_VISIT * gaps.mean()]
    usable = max(int(RULES.USABLE_GAPS * len(gaps)), 1)
    count = min(usable, RULES.WINDOW_PAIRS)
    chosen = gaps[np.arange(1, count + 1) * usable // count - 1]
    frequency = RULES.WINDOW_STEP / chosen[-1] * np.arange(_WINDOW_BINS)
    window = np.cos(math.tau * np.outer(frequency, chosen)).mean(axis=1)

    window[np.logical_and.accumulate(window > 0)] = 0.0  # the peak at zero
    chance = min(RULES.WINDOW_SIGMAS / math.sqrt(2 * count), RULES.SURE_WINDOW)
    if window.max() < chance:
        return math.nan
    return frequency[np.argmax(window >= max(RULES.STRONG_SHARE * window.max(), chance))]
