"""Finds a series' seasons from its spectrum.

A season is a comb of harmonics, so each candidate period is judged by the evidence at all of
them, against the noise level there. Periods that calendars produce need less evidence than others.
"""

import math
from typing import Any

import numpy as np

from ..backend import Backend, Floats, Grid
from ..data.checks import real_number
from ..data.observations import observe
from ..errors import InputError
from ..spectral.problem import pose, ragged_batch
from ..spectral.regressors import Regressors
from .gaps import interpolated

_LONGEST = 1 << 15  # samples
_OVERSAMPLING = 6
_MOST_SEASONS = 3
_MOST_HARMONICS = 48
_FEWEST_CYCLES = 2.8
_USUAL = (4, 7, 12, 24, 48, 52, 96, 144, 288, 365.25)
_SIGNALS = np.array([3.0, 30.0, 1000.0])  # a harmonic's power over the noise, if it is there
_SATURATION = 25.0
# The evidence, as a log Bayes factor, that a season needs: by its kind, and after the first.
_NATURAL, _USUAL_KIND, _WHOLE, _FRACTIONAL, _FURTHER = -1.0, 1.5, 7.0, 12.0, 4.0


def parse_seasons(season_length: Any) -> tuple[float, ...] | None:
    """Ascending. A season of 1 means that there is none, and None that they are to be found."""
    if season_length is None:
        return None
    listed = season_length if np.ndim(season_length) else [season_length]
    seasons = {real_number(season, "season_length", 0, above=True) for season in listed}
    return tuple(sorted(_tidy(season) for season in seasons))


def in_steps(seasons: tuple[float, ...], step: float) -> tuple[float, ...]:
    if bad := [season for season in seasons if season != 1 and season / step < 2]:
        raise InputError(
            f"season_length is {bad[0]:g}; a season takes at least two steps, or 1 for none."
        )
    return tuple(_tidy(season / step) for season in seasons if season / step >= 2)


def _tidy(season: float) -> float:
    return round(season) if abs(season - round(season)) < 1e-6 else season


def find_seasons(values: Floats, natural: tuple[float, ...], backend: Backend) -> tuple[float, ...]:
    """`natural`: the day, week and year of the series' calendar, in steps."""
    natural = tuple(_tidy(season) for season in natural if 2 * season <= len(values))
    rest = _whitened(values[-_LONGEST:])
    seasons: list[float] = []
    while len(seasons) < _MOST_SEASONS and len(rest) >= 7 and np.ptp(rest) > 1e-9:
        if (season := _best_season(rest, seasons, natural, backend)) is None:
            break
        seasons.append(season)
        rest = _without_season(rest, season)
    return tuple(sorted(seasons)) or natural[:1]


def _whitened(values: Floats) -> Floats:
    """Of unit variance, with the trend and the memory of one step taken out."""
    values = interpolated(values / (np.nanmax(np.abs(values)) or 1.0))
    if values.min() > 0:
        values = np.log(values + max(0.0, 0.03 * values.mean() - values.min()))
    time = np.arange(len(values)) - (len(values) - 1) / 2
    values = values - values.mean() - time * (time @ values) / max(time @ time, 1)
    if len(values) < 2 or values.std() < 1e-13:
        return np.empty(0)
    rest = values[1:] - max(0.0, values[1:] @ values[:-1] / (values @ values)) * values[:-1]
    return np.clip((rest - rest.mean()) / (rest.std() or 1.0), -8, 8)


def _without_season(values: Floats, season: float) -> Floats:
    index = np.arange(len(values))
    if season % 1 == 0 and season <= 8 * _MOST_HARMONICS:
        phase = index % int(season)
        return values - (np.bincount(phase, values) / np.bincount(phase))[phase]
    for harmonic in range(1, min(int(season / 2), _MOST_HARMONICS) + 1):
        wave = np.exp(2j * np.pi * harmonic / season * index)
        values = values - (wave.conj() * (wave @ values)).real * (2 / len(values))
    return values


def _spectrum(values: Floats, backend: Backend) -> tuple[Floats, Floats]:
    """The power at k / (OVERSAMPLING N) up to 1/2, and the same over the noise level around it."""
    length = len(values)
    grid = Grid(0.0, 1 / (_OVERSAMPLING * length), _OVERSAMPLING * length // 2 + 1)
    batch = ragged_batch([pose(observe(None, values), Regressors())], backend)
    power = backend.grid_scores(batch, grid, 1, False)
    # Bands of at least 16 independent frequencies, which widen away from zero.
    independent, edges = power[_OVERSAMPLING :: _OVERSAMPLING // 2], [0]
    while edges[-1] < len(independent):
        edges.append(edges[-1] + max(32, edges[-1] // 3))
    edges = [*edges[: max(1, len(edges) - 2)], len(independent)]
    bands = list(zip(edges, edges[1:], strict=False))
    medians = [np.partition(independent[a:b], (b - a) // 2)[(b - a) // 2] for a, b in bands]
    centres = [_OVERSAMPLING * (1 + (a + b) / 4) for a, b in bands]
    floor = 1e-3 / length
    level = np.exp(
        np.interp(np.arange(grid.bins), centres, np.log(np.array(medians) / math.log(2) + floor))
    )
    return power, power / level


def _best_season(
    values: Floats, found: list[float], natural: tuple[float, ...], backend: Backend
) -> float | None:
    length = len(values)
    power, contrast = _spectrum(values, backend)
    needed = {season: _USUAL_KIND + 3 * bool(natural) for season in _USUAL if not found}
    needed |= {7 * season: _USUAL_KIND for season in found[:1]}
    lowest = int(_FEWEST_CYCLES * _OVERSAMPLING)
    standing_out = np.where(contrast > math.log(length) + 1, power, 0.0)[lowest:]
    for earlier in found:  # what lies beside a harmonic is that harmonic changing
        turns = np.arange(lowest, len(power)) * earlier / (_OVERSAMPLING * length)
        is_beside = np.abs(turns - np.rint(turns)) < max(2 * earlier / length, 0.02)
        standing_out[is_beside & (turns > 0.5)] = 0.0
    if standing_out.any():
        peak = lowest + int(standing_out.argmax())
        before, top, after = power[
            [peak - 1, peak, peak + 1 if peak + 1 < len(power) else peak - 1]
        ]
        shift = np.clip(0.5 * (after - before) / max(2 * top - before - after, 1e-300), -0.5, 0.5)
        period = _OVERSAMPLING * length / (peak + shift)
        for multiple in range(1, 5):
            exact, whole = multiple * period, round(multiple * period)
            if any(abs(s - exact) * length < 0.3 * exact * period for s in (*natural, *_USUAL)):
                continue
            needed.setdefault(whole, _WHOLE + multiple + math.log(whole) / 2)
            needed.setdefault(float(exact), _FRACTIONAL + 3 * multiple)
            # Drifting less than this over the data, a whole number is as good and simpler.
            if abs(whole - exact) * length / (exact * period) > 0.15:
                needed[whole] += 2 * _FRACTIONAL
    needed = {
        s: n + _FURTHER * len(found) for s, n in needed.items() if _FEWEST_CYCLES * s <= length
    }
    needed |= {
        season: _NATURAL + _FURTHER * len(found) for season in natural if 2 * season <= length + 1
    }
    # What lies beside a season is that season changing.
    fresh = [
        s for s in needed if s >= 2 and not any(_is_beside(s, earlier, length) for earlier in found)
    ]
    margins = {s: _evidence(contrast, s, found, length) - needed[s] for s in fresh}
    best = max(margins, key=margins.__getitem__, default=None)
    if best is None or margins[best] <= 0:
        return None
    # A multiple of a season holds all its harmonics. What it adds is judged in the next round.
    parts = [s for s in margins if s < best and best % s == 0 and s in (*natural, *_USUAL[1:])]
    return min(
        (s for s in parts if margins[s] > (0.4 if best >= 5 * s else 0.75) * margins[best]),
        default=best,
    )


def _is_beside(season: float, earlier: float, length: int) -> bool:
    harmonic = max(1, round(earlier / season))
    return (
        abs(1 / season - harmonic / earlier) < max(3 / length, 0.02 / earlier)
        and season < 1.5 * earlier
    )


def _evidence(contrast: Floats, season: float, found: list[float], length: int) -> float:
    harmonic = np.arange(1, min(int(season / 2), _MOST_HARMONICS) + 1)
    for earlier in found:
        turns = harmonic * earlier / season
        harmonic = harmonic[
            (np.abs(turns - np.rint(turns)) * length > 1.5 * earlier) | (turns < 0.5)
        ]
    heights = np.interp(
        harmonic * (_OVERSAMPLING * length / season), np.arange(len(contrast)), contrast
    )
    heights = np.minimum(heights, _SATURATION * (1 + np.log(np.maximum(heights / _SATURATION, 1))))
    factor = (
        np.exp(np.minimum(heights, 600)[:, None] * _SIGNALS / (1 + _SIGNALS)) / (1 + _SIGNALS)
    ).mean(axis=1)
    chance = np.minimum(0.9, 1.8 / harmonic**0.8)
    return float(np.log(1 - chance + chance * factor).sum())
