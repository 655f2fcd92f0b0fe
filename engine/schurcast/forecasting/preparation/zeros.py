"""What runs of zeros mean: a launch, an end, a closure, closed phases, or sparsity."""

import math
from dataclasses import dataclass

import numpy as np

from schurcast.data.saved import saved
from schurcast.forecasting import constants
from schurcast.forecasting.preparation.effects import whole_periods
from schurcast.types import Booleans, Floats, Integers

_CHANCE = 1e-4  # a run of zeros that is less likely than this has a cause
_SHORTEST_RUN, _MIN_CYCLES, _MAX_CYCLES = 4, 3, 60
_RECENT_SAMPLES = 200


def unusual_runs(values: Floats, seasons: tuple[float, ...]) -> list[tuple[int, int]]:
    """The start and stop of each run of zeros that is too long to be chance or a closed phase."""
    is_zero = (values == 0) | np.isnan(values)
    if not (values == 0).any() or is_zero.all() or np.nanmin(values) < 0:
        return []
    starts, stops = np.flatnonzero(np.diff(is_zero, prepend=False, append=False)).reshape(-1, 2).T
    totals = np.concatenate([[0], np.cumsum(values == 0)])
    lengths = totals[stops] - totals[starts]
    is_inside = (starts > 0) & (stops < len(values))
    nonzero = int(np.count_nonzero(~is_zero))
    runs, season = [], min(seasons, default=0)
    for run in np.argsort(-lengths)[:8]:
        others = lengths[is_inside & (np.arange(len(lengths)) != run)]
        shortest = max(
            _SHORTEST_RUN, season if season <= 12 else 2 * season, 2 * others.max(initial=0)
        )
        if (length := int(lengths[run])) < shortest:
            continue
        zeros, firsts = int(others.sum()), int(np.count_nonzero(others))
        # Zeros may come singly, or in runs where one mostly follows another.
        chance = max(
            _chance_of_run(length, zeros, nonzero),
            _chance_of_run(length, zeros - firsts, firsts + 8),
        )
        # A series that fades to zero and comes back was never closed.
        beside = values[[max(starts[run] - 1, 0), min(stops[run], len(values) - 1)]]
        fades = is_inside[run] and beside.max() < 0.25 * np.nanmean(values) and season < 24
        if chance < _CHANCE and not fades:
            runs.append((int(starts[run]), int(stops[run])))
    return runs


def _chance_of_run(length: int, hits: int, misses: int) -> float:
    """Of so many hits in a row, for a probability that is known only from the past counts."""
    total = hits + misses + 2
    return math.exp(
        math.lgamma(hits + 1 + length)
        - math.lgamma(hits + 1)
        + math.lgamma(total)
        - math.lgamma(total + length)
    )


@saved("ZeroPhases")
@dataclass(frozen=True)
class ZeroPhases:
    """A phase that has been zero for some cycles stays so for as many; if always, for ever."""

    until: Floats  # by step modulo the period: the last step that is zero

    def at(self, steps: Integers) -> Booleans:
        return steps <= self.until[steps % len(self.until)]


def zero_phases(values: Floats, steps: Integers, seasons: tuple[float, ...]) -> list[ZeroPhases]:
    found: list[ZeroPhases] = []
    if not (values[-round(max(seasons, default=1)) :] == 0).any():
        return found
    for period in dict.fromkeys(whole_periods(seasons, len(values), _MIN_CYCLES)):
        cycles = min(len(values) // period, _MAX_CYCLES)
        table = values[-cycles * period :].reshape(cycles, period)[::-1]
        is_quiet = np.cumprod((table == 0) | np.isnan(table), axis=0) > 0
        age = (is_quiet & (table == 0)).sum(axis=0)
        live = table[: _MAX_CYCLES // 4, age < _MIN_CYCLES]
        chance = (np.count_nonzero(live == 0) + 1) / (live.size + 2)
        is_zero = (age >= _MIN_CYCLES) & (period * chance**age < 100 * _CHANCE)
        if period > 1 and is_zero.any() and live.size:
            never = ~np.nan_to_num(values[len(values) % period :]).reshape(-1, period).any(axis=0)
            until = np.where(never, np.inf, steps[-1] + period * age)
            found.append(ZeroPhases(np.roll(np.where(is_zero, until, -np.inf), steps[-1] + 1)))
    return found


def is_sparse(values: Floats, is_closed: Booleans) -> bool:
    """Whether zeros are common at the phases that are not always zero."""
    recent = values[~is_closed & ~np.isnan(values)][-_RECENT_SAMPLES:]
    return (
        len(recent) > 3
        and 0 == recent.min() < np.nanmax(values)
        and np.mean(recent == 0) >= constants.SPARSE_SHARE
    )
