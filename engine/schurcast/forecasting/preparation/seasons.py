"""Finds a series' seasons from its spectrum.

A season is a comb of harmonics, so each candidate period is tested by the evidence at all of
them, against the noise level there. Periods that calendars produce need less evidence than others.
"""

import math
from itertools import pairwise

import numpy as np

from schurcast.backend import Backend, Grid
from schurcast.data.checks import as_list, real_number
from schurcast.data.observations import as_observations
from schurcast.errors import InputError
from schurcast.forecasting.numerics.autoregression import lagged_products
from schurcast.forecasting.preparation.effects import without_line
from schurcast.forecasting.preparation.gaps import interpolated
from schurcast.spectral.core.projection import project_model
from schurcast.types import Floats, Integers, Seasons

_LONGEST = 1 << 15  # samples
_MAX_SEASON = 1_000_000  # steps
_OVERSAMPLING = 8
_MAX_SEASONS = 3
_MAX_HARMONICS = 48
_MIN_CYCLES = 2.8
_MIN_SEASONAL_VARIANCE = 1e-3  # of the variance
_USUAL = (4, 7, 12, 24, 48, 52, 96, 144, 288, 365.25)
_SIGNALS = np.array([3.0, 30.0, 1000.0])  # a harmonic's power over the noise, if it is there
_NOISE_MARGIN = 4.0
_SATURATION = 100.0
# The evidence, as a log Bayes factor, that a season needs: by its kind, and after the first.
_NATURAL, _USUAL_KIND, _WHOLE, _FRACTIONAL, _FURTHER = -2.0, 1.5, 7.0, 12.0, 4.0
_NATURAL_YEAR = 3.0  # of weeks or days, where a wrong season costs many parameters
_UNNATURAL_SHARE = 0.25  # of the variance: what a dated series' other periods must explain
_FEWEST_NONZERO = 4


def parse_seasons(season_length: Seasons | None) -> tuple[float, ...] | None:
    """Ascending. A season of 1 means that there is none, and None that they are to be found."""
    if season_length is None:
        return None
    listed = as_list(season_length)
    seasons = {
        real_number(season, "season_length", 0, _MAX_SEASON, above=True) for season in listed
    }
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
    values = values[-_LONGEST:]
    natural = tuple(_tidy(season) for season in natural if 2 * season <= len(values))
    if np.count_nonzero(np.nan_to_num(values)) < _FEWEST_NONZERO:
        return ()
    seasons = _seasons_of(values, natural, backend)
    if not seasons:  # one spike can drown a short series' spectrum
        low, high = np.nanquantile(values, [0.1, 0.9])
        if np.nanmax(np.maximum(values - high, low - values)) > 0.6 * (high - low) > 0:
            seasons = _seasons_of(np.clip(values, low, high), natural, backend)
    return seasons


def _seasons_of(values: Floats, natural: tuple[float, ...], backend: Backend) -> tuple[float, ...]:
    rest = _whitened(values)
    seasons: list[float] = []
    while len(seasons) < _MAX_SEASONS and len(rest) >= 7 and rest.var() > _MIN_SEASONAL_VARIANCE:
        if (season := _best_season(rest, seasons, natural, backend)) is None:
            break
        seasons.append(season)
        rest = without_line(_without_season(rest, season))
    return tuple(sorted(seasons))


def _whitened(values: Floats) -> Floats:
    """Of unit variance, with the trend and the memory of one step taken out."""
    values = interpolated(values / (np.nanmax(np.abs(values)) or 1.0))
    if values.min() > 0:
        values = np.log(values + max(0.0, 0.3 * values.mean() - values.min()))
    values = without_line(values)
    if len(values) < 2 or values.std() < 1e-13:
        return np.empty(0)
    rest = values[1:] - max(0.0, float(values[1:] @ values[:-1] / (values @ values))) * values[:-1]
    return np.clip((rest - rest.mean()) / (rest.std() or 1.0), -8, 8)


def _without_season(values: Floats, season: float) -> Floats:
    index = np.arange(len(values))
    if season % 1 == 0:
        phase = index % int(season)
        return values - (np.bincount(phase, values) / np.bincount(phase))[phase]
    for harmonic in range(1, min(int(season / 2), _MAX_HARMONICS) + 1):
        wave = np.exp(2j * np.pi * harmonic / season * index)
        values = values - (wave.conj() * (wave @ values)).real * (2 / len(values))
    return values


def _spectrum(values: Floats, backend: Backend) -> tuple[Floats, Floats]:
    """The power at k / (OVERSAMPLING N) up to 1/2, and the same over the noise level around it."""
    length = len(values)
    grid = Grid(0.0, 1 / (_OVERSAMPLING * length), _OVERSAMPLING * length // 2 + 1)
    batch = project_model(as_observations(None, values).curves).batch(backend)
    power = backend.grid_scores(batch, grid, 1, False)
    # Bands of at least 16 independent frequencies, which widen away from zero.
    independent, edges = power[_OVERSAMPLING :: _OVERSAMPLING // 2], [0]
    while edges[-1] < len(independent):
        edges.append(edges[-1] + max(32, edges[-1] // 3))
    edges = [*edges[: max(1, len(edges) - 2)], len(independent)]
    bands = list(pairwise(edges))
    medians = [np.partition(independent[a:b], (b - a) // 2)[(b - a) // 2] for a, b in bands]
    centres = [_OVERSAMPLING * (1 + (a + b) / 4) for a, b in bands]
    floor = 1e-3 / length
    level = np.exp(
        np.interp(np.arange(grid.bins), centres, np.log(np.array(medians) / math.log(2) + floor))
    )
    return power, power / level


def _candidate_periods(
    values: Floats, power: Floats, contrast: Floats, found: list[float]
) -> list[float]:
    """The lags that correlate best, and the multiples of the highest peak that stands out."""
    length = len(values)
    correlation = lagged_products((values - values.mean())[None], int(length / _MIN_CYCLES) + 2)[0]
    is_maximum = (correlation[2:-1] > correlation[1:-2]) & (correlation[2:-1] > correlation[3:])
    lags = 2 + np.flatnonzero(is_maximum)
    candidates = lags[np.argsort(-correlation[lags])[:2]].tolist()

    frequency = np.arange(len(power)) / (_OVERSAMPLING * length)
    is_open = (contrast > math.log(length) + 1) & (frequency * length >= _MIN_CYCLES)
    for earlier in found:  # what lies beside a harmonic is that harmonic changing
        turns = frequency * earlier
        is_open &= (np.abs(turns - np.rint(turns)) > max(2 * earlier / length, 0.02)) | (
            turns < 0.5
        )
    if is_open.any():
        peak = int(np.where(is_open, power, 0.0).argmax())
        before, top, after = power[
            [peak - 1, peak, peak + 1 if peak + 1 < len(power) else peak - 1]
        ]
        shift = np.clip(0.5 * (after - before) / max(2 * top - before - after, 1e-300), -0.5, 0.5)
        for period in (np.arange(1, 4) * _OVERSAMPLING * length / (peak + shift)).tolist():
            candidates += [_tidy(period), math.floor(period), math.ceil(period)]
    return candidates


def _best_season(
    values: Floats, found: list[float], natural: tuple[float, ...], backend: Backend
) -> float | None:
    """Of the periods with enough evidence, the simplest that explains about as much as any."""
    length = len(values)
    power, contrast = _spectrum(values, backend)
    usual = (5 * found[0], 7 * found[0], 365.25) if found else _USUAL
    needed = {
        s: _FRACTIONAL if s % 1 else _WHOLE
        for s in _candidate_periods(values, power, contrast, found)
    }
    needed |= dict.fromkeys(usual, _USUAL_KIND + 3 * bool(natural))
    needed = {s: evidence for s, evidence in needed.items() if 2 <= s <= length / _MIN_CYCLES}
    needed |= {s: _NATURAL_YEAR if s % 1 else _NATURAL for s in natural}
    shares = {
        season: _share_explained(power, contrast, season, length)
        for season, evidence in needed.items()
        if not any(_is_beside(season, earlier, length) for earlier in found)
        and _evidence(contrast, season, found, length) > evidence + _FURTHER * len(found)
    }
    if natural:
        shares = _preferring_natural(shares, natural, found, length)
    if not shares:
        return None
    most = max(shares.values())
    enough = 0.97 * most - 4 * (1 - most) / length

    def complexity(season: float) -> float:
        return season * (
            0.4 if season in natural else 0.9 if season in usual else 1.1 if season % 1 else 1
        )

    allowance = dict.fromkeys((*natural, *usual), 0.3 * most * (1 - most))
    best = min((s for s in shares if shares[s] + allowance.get(s, 0) >= enough), key=complexity)
    # A week of hours holds its days, and the methods want to know both. A long season's multiples
    # also gain from its slow changes, without being seasons.
    days = [
        s
        for s in shares
        if (s in natural or (s % 1 == 0 and s > 4 and abs(best - round(best / s) * s) < 0.1))
        and best >= (5 if s < 60 else 1.9) * s
        and shares[s] > 0.4 * most
    ]
    return max(days, default=best)


def _preferring_natural(
    shares: dict[float, float], natural: tuple[float, ...], found: list[float], length: int
) -> dict[float, float]:
    """Another period must explain much, and far more than the calendar's, and be no echo of one.

    A cycle of several years in months or quarters is exempt: whitening hides most of its variance.
    """
    own = {season: share for season, share in shares.items() if season in natural}
    needed = max(_UNNATURAL_SHARE, 2 * max(own.values(), default=0))
    return own | {
        season: share
        for season, share in shares.items()
        if (share >= needed or (natural in ((4,), (12,)) and season > 2 * natural[0]))
        and not any(
            _is_beside(season / max(round(season / other), 1), other, length)
            for other in natural
            if other in own or other in found
        )
    }


def _share_explained(power: Floats, contrast: Floats, season: float, length: int) -> float:
    """Of the variance, by the harmonics that are well above the noise."""
    harmonic = np.arange(1, int(season / 2) + 1)
    shares, heights = (
        _at_harmonics(spectrum, harmonic, season, length) for spectrum in (power, contrast)
    )
    return min(float(shares @ (1 - _NOISE_MARGIN / np.maximum(heights, _NOISE_MARGIN))), 1.0)


def _at_harmonics(spectrum: Floats, harmonic: Integers, season: float, length: int) -> Floats:
    return np.interp(
        harmonic * (_OVERSAMPLING * length / season), np.arange(len(spectrum)), spectrum
    )


def _is_beside(season: float, earlier: float, length: int) -> bool:
    harmonic = max(1, round(earlier / season))
    return (
        abs(1 / season - harmonic / earlier) < max(3 / length, 0.02 / earlier)
        and season < 1.5 * earlier
    )


def _evidence(contrast: Floats, season: float, found: list[float], length: int) -> float:
    harmonic = np.arange(1, min(int(season / 2), _MAX_HARMONICS) + 1)
    for earlier in found:
        turns = harmonic * earlier / season
        harmonic = harmonic[
            (np.abs(turns - np.rint(turns)) * length > 1.5 * earlier) | (turns < 0.5)
        ]
    heights = np.minimum(_at_harmonics(contrast, harmonic, season, length), _SATURATION)
    factor = (
        np.exp(heights[:, None] * (_SIGNALS / (1 + _SIGNALS)))
        @ (1 / (1 + _SIGNALS))
        / len(_SIGNALS)
    )
    chance = np.minimum(0.9, 1.8 / harmonic**0.8)
    return float(np.log(1 - chance + chance * factor).sum())
