"""Changes that steps of least squares cannot make: a new line, a split, a merge, an alias."""

from typing import NamedTuple

import numpy as np

from schurcast.backend.batch import Grid
from schurcast.spectral.extraction.design import WINDOW_STEP, Design
from schurcast.spectral.extraction.evidence import SMALLEST_CHI2
from schurcast.spectral.extraction.joint import (
    LEAST_NET_POWER,
    MAX_STEPS,
    ROUGH,
    JointFit,
    cancellation,
)
from schurcast.types import Floats, Integers

# In units of 1 / span.
_CLUSTER = 2.0  # lines this close shape each other's peaks
_SAME_PEAK = 0.5
_BELOW_NYQUIST = 0.3  # where a line starts that may lie just below it
_SPREAD_MARGINS = (0.2, 0.5)
_CLOSEST_STARTS = 0.1

# These trade time against missed lines. The seeded cases in tests/spectral/extraction set them.
_MAX_CLUSTER = 5
_CLEARLY_BETTER = 12  # in chi-square, for two more parameters
_RIVALS = 2
_SCORED_ALIASES = 16
_MAX_SWAPS = 8
_FEW_STEPS = 10  # of a fit that only has to rank
_TIED = 0.02  # in deviance
_FAR = 0.2  # of a line's frequency
# Of a line's gain, which its alias must reach before the other lines are refitted.
_WORTH_A_FIT = 0.5
_WORTH_A_SPREAD = 0.05  # of a long series' residual


class Rival(NamedTuple):
    """An alias of a line, and by how much its deviance, -2 ln(likelihood), is higher."""

    frequency: float
    loss: float


def clusters(frequency: Floats, reach: float) -> list[Integers]:
    """Chains of lines that are each within `reach` of the next."""
    order = np.argsort(frequency)
    return (
        np.split(order, np.flatnonzero(np.diff(frequency[order]) > reach) + 1) if len(order) else []
    )


def refitted_around(fit: JointFit, frequency: Floats, steps: int = MAX_STEPS) -> JointFit:
    return fit.converged(ROUGH, fit.coupled_to(frequency), steps)


def with_line(fit: JointFit, frequency: float, nyquist: float) -> JointFit:
    """With one more line, last. Beside others, it may instead split them."""
    span = fit.design.span
    start = np.array([frequency])
    if abs(frequency - nyquist) * span < _SAME_PEAK:
        # At the Nyquist frequency a sinusoid has no sine and no slope to follow.
        on = refitted_around(fit.extended(np.array([nyquist]), free=False), start)
        below = refitted_around(fit.extended(np.array([nyquist - _BELOW_NYQUIST / span])), start)
        return on if on.chi2 - below.chi2 <= _CLEARLY_BETTER * below.chi2 / fit.dof else below
    grown = refitted_around(fit.extended(start), start)
    members = _cluster_at(grown, grown.frequency[-1])
    if len(members) < 2 or not _is_at_stake(fit, grown):
        return grown
    earlier = fit.frequency[members[members < len(fit)]]
    return _best_spread(grown, members, earlier)


def without_line(fit: JointFit, line: int) -> JointFit:
    """Its neighbours take its place, as well as they can."""
    place = fit.frequency[line : line + 1]
    cluster = fit.frequency[_cluster_at(fit, place[0])]
    rest = refitted_around(
        fit.without(np.array([line])), place, _FEW_STEPS if fit.design.is_long else MAX_STEPS
    )
    members = _cluster_at(rest, place[0])
    return (
        _best_spread(rest, members, cluster)
        if len(members) > 1 and _is_at_stake(rest, fit)
        else rest
    )


def _is_at_stake(worse: JointFit, better: JointFit) -> bool:
    """Whether a cluster matters enough to be started again, which is dear in a long series."""
    return not worse.design.is_long or worse.chi2 - better.chi2 > _WORTH_A_SPREAD * better.chi2


def _cluster_at(fit: JointFit, frequency: float) -> Integers:
    """The free lines that are chained to this frequency, unless they are many."""
    free = np.flatnonzero(fit.free)
    chains = clusters(np.append(fit.frequency[free], frequency), _CLUSTER / fit.design.span)
    chain = next(chain for chain in chains if len(free) in chain)
    return free[chain[chain < len(free)]] if len(chain) <= _MAX_CLUSTER + 1 else free[:0]


def _best_spread(fit: JointFit, members: Integers, around: Floats) -> JointFit:
    """Starts the members again, evenly spread over the range of `around` and a little beyond."""
    design = fit.design
    best = fit
    if len(around) == 0:
        return fit
    for margin in _SPREAD_MARGINS:
        ends = np.array([around.min(), around.max()]) + np.array([-margin, margin]) / design.span
        starts = np.linspace(
            max(ends[0], design.lowest), min(ends[1], design.highest), len(members)
        )
        if starts[1] - starts[0] > _CLOSEST_STARTS / design.span:
            trial = refitted_around(fit.moved(members, starts), starts)
            is_sound = (
                cancellation(trial.frequency[members] * design.span, trial.coefficients[members])
                > LEAST_NET_POWER
            )
            # It must gain one noise variance, lest equal fits change places.
            best = trial if is_sound and trial.chi2 < best.chi2 * (1 - 1 / fit.dof) else best
    return best


def best_alias(fit: JointFit, line: int, grid: Grid) -> tuple[JointFit, list[Rival]]:
    """Swaps the line for an alias that is likelier, and lists the others that come close.

    Between aliases the prior is uniform in the period: of two that fit alike, the slower is taken.
    """
    floor = 1 / fit.design.span
    for _ in range(_MAX_SWAPS):
        fits = [fit, *_fits_at_aliases(fit, line, grid)]
        if len(fits) == 1:
            return fit, []
        frequency = np.array([trial.frequency[line] for trial in fits])
        deviance = fit.dof * np.log([max(trial.chi2, SMALLEST_CHI2) for trial in fits])
        # A prior that is uniform in the period has the density 1 / f^2.
        cost = deviance + 4 * np.log(frequency + floor)
        best = int(cost.argmin()) if cost.min() < cost[0] - _TIED else 0
        fit = fits[best]
        if best == 0:
            break
    return fit, [
        Rival(frequency[k], deviance[k] - deviance[best]) for k in np.argsort(cost) if k != best
    ]


def aliases_of(design: Design, frequency: float, grid: Grid) -> Floats:
    aliases = np.abs(np.append(frequency + design.alias_lags, frequency - design.alias_lags))
    is_apart = np.abs(aliases - frequency) * design.span > _SAME_PEAK
    return np.unique(aliases[is_apart & (aliases >= grid.fmin) & (aliases <= grid.fmax)])


def _fits_at_aliases(fit: JointFit, line: int, grid: Grid) -> list[JointFit]:
    """The fit with the line moved to each of its few best aliases."""
    design = fit.design
    lines = np.array([line])
    present = fit.frequency[line]
    aliases = aliases_of(design, present, grid)
    aliases = aliases[
        (np.abs(aliases[:, None] - fit.frequency) * design.span > _SAME_PEAK).all(axis=1)
    ]
    if not fit.free[line] or len(aliases) == 0:
        return []
    rest = fit.silenced(lines)
    peaks = design.best_peaks(rest.residual, aliases, WINDOW_STEP / design.span, _SCORED_ALIASES)
    is_close = peaks.power[0] * rest.chi2 > _WORTH_A_FIT * (rest.chi2 - fit.chi2)
    # The best few, then the slowest, which the prior favours, and the best that is far away.
    is_tried = is_close & (np.arange(len(is_close)) < (1 if design.is_long else _RIVALS))
    if is_close.any():
        is_far = is_close & (np.abs(peaks.frequency[0] - present) > _FAR * present)
        is_tried[[np.where(is_close, peaks.frequency[0], np.inf).argmin(), is_far.argmax()]] = True
    trials = [
        refitted_around(rest.moved(lines, start), start, _FEW_STEPS)
        for start in peaks.frequency[0, is_tried, None]
    ]
    return [
        trial for trial in trials if abs(trial.frequency[line] - present) * design.span > _SAME_PEAK
    ]
