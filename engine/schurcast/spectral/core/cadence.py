"""What a sampling can tell apart, from its spectral window.

Samples that keep to a lattice of step s make the window return to 1 at the frequency 1 / s. Then
nothing above 1 / (2 s) can be told from its alias. Visits that only roughly keep to one, such as
nights at varying hours, give a lower peak there, and resolve frequencies far above it.

We take the window of neighbouring pairs, mean(cos(2 pi f gap)). It has the same peaks as the whole
window, but they are wide, so a few hundred frequencies find them.
"""

from typing import NamedTuple

import numpy as np

from schurcast.data.curves import Curves
from schurcast.data.segments import Segments
from schurcast.types import Booleans, Floats

_EXACT = 1e-4  # of a step
_EVEN_WINDOW = 0.9  # the pairs' window at the sampling rate, above which aliases are alike
CYCLES_PER_VISIT = 12  # twelve per day holds nearly every variable star
_DENSE = 5000  # samples, beyond which a loosely even series is scanned only to its sampling rate
_MAX_CYCLES, _MAX_CYCLES_PER_SAMPLE = 2e5, 10  # the bound on the cost; the larger one counts
_PAIRS, _STEPS = 64, 32  # the pairs' window takes this many gaps, and STEPS^2 frequencies


class Cadence(NamedTuple):
    """One entry per series."""

    highest: Floats  # the default fmax
    rate: Floats  # samples per unit of time if they are nearly even, and otherwise NaN
    is_exact: Booleans  # whether every time is on that lattice
    is_bounded: Booleans  # whether `highest` was lowered to bound the cost
    visit_rate: Floats  # the window's first strong peak, or NaN

    @property
    def falls_short(self) -> Booleans:
        """Whether the bound cut more than what only a few close pairs of samples resolve."""
        return self.is_bounded & ~(self.highest >= CYCLES_PER_VISIT * self.visit_rate)


def nyquist_alias(frequency: Floats, rate: Floats) -> Floats:
    """The alias below the Nyquist frequency of a frequency above it, and otherwise NaN."""
    folded = np.abs(frequency - rate * np.rint(frequency / rate))
    return np.where(np.abs(frequency) > rate / 2 * (1 + 1e-9), folded, np.nan)


def find_cadence(curves: Curves, with_range: bool = True) -> Cadence:
    """Without `with_range`, only the rate and its exactness are worked out."""
    samples, span = curves.segments.lengths, curves.span
    pairs, gaps = _sorted_gaps(curves)
    least, close, median = (
        gaps[pairs.starts + k] for k in (0, pairs.lengths // 20, pairs.lengths // 2)
    )
    rate, window = np.full(len(curves), np.nan), np.zeros(len(curves))
    is_exact = np.zeros(len(curves), dtype=bool)
    for step in (median, close, least):
        if not (is_open := np.isnan(rate)).any():
            break
        ratio = gaps / pairs.expand(step)
        multiples = np.maximum(np.rint(ratio), 1)
        fits = is_open & (pairs.max(np.abs(ratio - multiples)) < _EXACT)
        rate[fits], window[fits] = (pairs.sum(multiples) / pairs.sum(gaps))[fits], 1.0
        is_exact |= fits
        if (is_near := is_open & ~fits & (close > 0.7 * step) & (median < 1.25 * step)).any():
            is_single = np.abs(ratio - 1) < 0.25
            count = pairs.sum(is_single)
            is_near &= count >= 0.7 * pairs.lengths
            rate[is_near] = (count / pairs.sum(gaps * is_single))[is_near]
            waves = np.cos(2 * np.pi * gaps * pairs.expand(rate)) * (multiples == 1)
            window[is_near] = (pairs.sum(waves) / pairs.sum(multiples == 1))[is_near]

    if not with_range:
        return Cadence(rate / 2, rate, is_exact, np.zeros(len(rate), dtype=bool), rate)
    visit_rate = rate.copy()
    if (is_uneven := np.isnan(rate)).any():
        own, chosen = pairs.select(is_uneven)
        visit_rate[is_uneven] = _visit_rate(own, gaps[chosen])
    # Uneven times resolve far more than their mean spacing does, even without close pairs.
    wanted = np.fmax(np.maximum(0.5 / close, 2.5 * samples / span), CYCLES_PER_VISIT * visit_rate)
    wanted = np.where(~is_uneven & (samples > _DENSE), rate, wanted)
    bound = np.maximum(_MAX_CYCLES, _MAX_CYCLES_PER_SAMPLE * samples) / span
    wanted = np.where(window >= _EVEN_WINDOW, rate / 2, wanted)
    return Cadence(np.minimum(wanted, bound), rate, is_exact, wanted > bound, visit_rate)


def _sorted_gaps(curves: Curves) -> tuple[Segments, Floats]:
    """Between distinct visits. Resolving closer samples would take an enormous grid."""
    segments = curves.segments
    gaps = np.diff(curves.time, append=curves.time[-1])
    gaps[segments.offsets[1:] - 1] = 0.0
    one_visit = curves.span / np.maximum(2e6, 20 * segments.lengths)
    are_few = 20 * segments.sum(gaps > segments.expand(one_visit)) < segments.lengths - 1
    is_kept = gaps > segments.expand(np.where(are_few, 0.0, one_visit))
    pairs = Segments(segments.sum(is_kept))
    return pairs, pairs.sort(gaps[is_kept])


def _visit_rate(pairs: Segments, gaps: Floats) -> Floats:
    """The first strong peak of the pairs' window, or NaN."""
    # Gaps within a visit say nothing of the visits' rhythm, and long ones blur it.
    within = pairs.sum(gaps < pairs.expand(0.03 * pairs.sum(gaps) / pairs.lengths))
    usable = np.maximum(0.75 * (pairs.lengths - within), 1).astype(np.int64)[:, None]
    count = np.minimum(usable, _PAIRS)
    is_used = np.arange(_PAIRS) < count
    rank = np.minimum((np.arange(_PAIRS) + 1) * usable // count, usable) - 1
    chosen = gaps[(pairs.starts + within)[:, None] + rank]
    step = 0.2 / chosen[:, -1]

    # exp(i (STEPS a + b) x) = exp(i STEPS a x) exp(i b x), so one matrix product gives them all.
    angle = (2 * np.pi * step[:, None] * chosen).astype(np.float32)
    fine = angle[:, :, None] * np.arange(_STEPS, dtype=np.float32)
    coarse, share = (
        (_STEPS * fine).transpose(0, 2, 1),
        (is_used / count).astype(np.float32)[..., None],
    )
    window = np.cos(coarse) @ (share * np.cos(fine)) - np.sin(coarse) @ (share * np.sin(fine))
    window = window.reshape(len(pairs), -1)

    window[np.logical_and.accumulate(window > 0, axis=1)] = 0.0  # the peak at zero
    chance_level = np.minimum(3.7 / np.sqrt(2 * count[:, 0]), 0.75)
    height = window.max(axis=1)
    first = (window >= np.maximum(0.8 * height, chance_level)[:, None]).argmax(axis=1)
    return np.where(height >= chance_level, first * step, np.nan)
