"""Finds the seasons of a panel of series from their spectra.

A season is a comb of harmonics, so each candidate period is tested by the evidence at all of
them, against the noise level there. Periods that calendars produce need less evidence than others.
Tables of periods are (series, candidates), with NaN where a series has fewer.
"""

import math
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from schurcast.forecasting.numerics.autoregression import lagged_products
from schurcast.forecasting.numerics.cycles import interpolated, without_line
from schurcast.types import Booleans, Floats, Integers

_LONGEST = 1 << 15  # samples
_OVERSAMPLING = 8
_MAX_SEASONS = 3
_MAX_HARMONICS = 48
_MIN_CYCLES = 2.8
_FEWEST_SAMPLES = 8
_FEWEST_NONZERO = 4
_MIN_SEASONAL_VARIANCE = 1e-3  # of the variance
_USUAL = (4, 7, 12, 24, 48, 52, 96, 144, 288, 365.25)
# The numbers below were set by trying values on either side, on the tuning windows.
_SIGNALS = np.array([3.0, 30.0, 1000.0])  # a harmonic's power over the noise, if it is there
_NOISE_MARGIN = 4.0
_SATURATION = 100.0
_UNNATURAL_SHARE = 0.25  # of the variance: what a dated series' other periods must explain
# The evidence, as a log Bayes factor, that a season needs by its kind.
_NATURAL = -2.0
_NATURAL_YEAR = 3.0  # of weeks or days, where a wrong season costs many parameters
_USUAL_KIND = 1.5
_USUAL_BUT_UNNATURAL = 4.5
_WHOLE = 7.0
_FRACTIONAL = 12.0
_FURTHER = 4.0  # more for each season that has been found


class _Spectrum(NamedTuple):
    """(series, bins), at k / (OVERSAMPLING * length) cycles a step, up to 1/2."""

    power: Floats  # the share of the variance that a sinusoid explains
    contrast: Floats  # the power over the noise level around it
    length: int


def tidy(season: float) -> float:
    return round(season) if abs(season - round(season)) < 1e-6 else season


def find_seasons(values: Floats, natural: tuple[float, ...]) -> Floats:
    """(series, 3), ascending, then 0. `natural`: the calendar's day, week and year, in steps."""
    values = values[:, -_LONGEST:]
    natural = tuple(tidy(season) for season in natural if 2 * season <= values.shape[1])
    seasons = np.full((len(values), _MAX_SEASONS), np.nan)
    rows = np.flatnonzero(np.count_nonzero(abs(values) > 0, axis=1) >= _FEWEST_NONZERO)
    if values.shape[1] < _FEWEST_SAMPLES or len(rows) == 0:
        return np.zeros(seasons.shape)
    seasons[rows] = _seasons_of(interpolated(values[rows]), natural)
    # One spike can drown a short series' spectrum, so those without a season are tried clipped.
    if len(rows := rows[np.isnan(seasons[rows, 0])]):
        plain = interpolated(values[rows])
        clipped = np.clip(plain, *np.quantile(plain, [0.1, 0.9], axis=1, keepdims=True))
        spread = np.ptp(clipped, axis=1)
        if (has_spike := (abs(plain - clipped).max(axis=1) > 0.6 * spread) & (spread > 0)).any():
            seasons[rows[has_spike]] = _seasons_of(clipped[has_spike], natural)
    return np.nan_to_num(np.sort(seasons))


def _seasons_of(values: Floats, natural: tuple[float, ...]) -> Floats:
    """Takes out the best season, and looks again in those series that had one."""
    seasons = np.full((len(values), _MAX_SEASONS), np.nan)
    rows = np.arange(len(values))
    rest = _whitened(values)
    for count in range(_MAX_SEASONS):
        is_open = rest.var(axis=1) > _MIN_SEASONAL_VARIANCE
        if not is_open.any():
            break
        rows, rest = rows[is_open], rest[is_open]
        seasons[rows, count] = best = _best_season(rest, seasons[rows, :count], natural)
        is_found = ~np.isnan(best)
        rows = rows[is_found]
        rest = without_line(_without_season(rest[is_found], best[is_found]))
    return seasons


def _whitened(values: Floats) -> Floats:
    """Of unit variance, with the trend and the memory of one step taken out; 0 for a line."""
    values = values / np.maximum(abs(values).max(axis=1, keepdims=True), 1e-300)
    least = values.min(axis=1, keepdims=True)
    lift = np.maximum(0.3 * values.mean(axis=1, keepdims=True) - least, 0)
    values = without_line(np.log(values + lift, out=values, where=least > 0))
    squares = np.einsum("st,st->s", values, values)[:, None]
    memory = np.einsum("st,st->s", values[:, 1:], values[:, :-1])[:, None] / (squares + 1e-300)
    rest = values[:, 1:] - np.maximum(memory, 0) * values[:, :-1]
    rest -= rest.mean(axis=1, keepdims=True)
    rest *= (squares > 1e-26 * values.shape[1]) / (rest.std(axis=1, keepdims=True) + 1e-300)
    return np.clip(rest, -8, 8)


def _without_season(values: Floats, season: Floats) -> Floats:
    index = np.arange(values.shape[1])
    is_whole = season % 1 == 0
    # A whole season loses each phase's mean. Each series has a range of cells to itself.
    period = np.where(is_whole, season, 1).astype(np.int64)[:, None]
    cell = index % period + (np.cumsum(period)[:, None] - period)
    values = values - (np.bincount(cell.ravel(), values.ravel()) / np.bincount(cell.ravel()))[cell]
    # Any other loses its harmonics, one by one.
    for harmonic in range(1, _MAX_HARMONICS + 1):
        if not (rows := ~is_whole & (2 * harmonic <= season)).any():
            break
        wave = np.exp(2j * np.pi * harmonic / season[rows, None] * index)
        size = np.einsum("st,st->s", wave, values[rows])[:, None] * (2 / len(index))
        values[rows] -= (wave.conj() * size).real
    return values


class _Plan(NamedTuple):
    """What the spectra of all series of one length share."""

    weights: Floats  # (3, bins): of Re^2, Im^2 and Re Im of the transform, in the power
    bands: list[tuple[int, int]]  # of the independent frequencies, with a noise level each
    shares: Floats  # (bands, bins): the linear interpolation between the bands' centres


@lru_cache(maxsize=8)
def _plan(length: int) -> _Plan:
    # Sums over the samples of exp(-i w t) give the normal matrix of the centred cosine and sine.
    size = _OVERSAMPLING * length
    window = np.fft.fft(np.ones(length), size)
    once, twice = window[: size // 2 + 1], window[np.arange(0, size + 1, 2) % size]
    cosines = (length + twice.real) / 2 - once.real**2 / length
    sines = (length - twice.real) / 2 - once.imag**2 / length
    mixed = twice.imag / 2 - once.real * once.imag / length
    determinant = cosines * sines - mixed**2
    determinant[[0, -1]] = np.inf
    weights = np.array([sines, cosines, -2 * mixed]) / determinant
    weights[0, -1] = 1 / cosines[-1]  # at half a cycle a step there is no sine
    # Bands of at least 16 independent frequencies, which widen away from zero.
    count, edges = len(once[_OVERSAMPLING :: _OVERSAMPLING // 2]), [0]
    while edges[-1] < count:
        edges.append(edges[-1] + max(32, edges[-1] // 3))
    bands = list(pairwise([*edges[: max(1, len(edges) - 2)], count]))
    centres = [_OVERSAMPLING * (1 + (a + b) / 4) for a, b in bands]
    shares = [np.interp(np.arange(len(once)), centres, unit) for unit in np.eye(len(bands))]
    return _Plan(weights, bands, np.array(shares))


def spectrum_of(values: Floats) -> _Spectrum:
    """The least-squares power of `scan`, which for even steps follows from one FFT."""
    length = values.shape[1]
    plan = _plan(length)
    values = values - values.mean(axis=1, keepdims=True)
    values /= np.sqrt(np.einsum("st,st->s", values, values))[:, None]
    sums = np.fft.rfft(values, _OVERSAMPLING * length)
    power = sums.real * (plan.weights[0] * sums.real + plan.weights[2] * sums.imag)
    power += plan.weights[1] * sums.imag**2
    # The power of noise is exponential, so its mean is its median over log 2.
    independent = power[:, _OVERSAMPLING :: _OVERSAMPLING // 2]
    medians = np.stack([np.sort(independent[:, a:b])[:, (b - a) // 2] for a, b in plan.bands], 1)
    levels = np.log(medians / math.log(2) + 1e-3 / length)
    return _Spectrum(power, power * np.exp(-levels @ plan.shares), length)


def _candidate_periods(values: Floats, spectrum: _Spectrum, found: Floats) -> Floats:
    """The two lags that correlate best, and the multiples of the highest peak that stands out."""
    power, contrast, length = spectrum
    centred = values - values.mean(axis=1, keepdims=True)
    correlation = lagged_products(centred, int(length / _MIN_CYCLES) + 2)
    inner = correlation[:, 2:-1]
    maxima = np.where((inner > correlation[:, 1:-2]) & (inner > correlation[:, 3:]), inner, -np.inf)
    best = np.argsort(-maxima)[:, :2]
    lags = np.where(np.take_along_axis(maxima, best, 1) > -np.inf, best + 2, np.nan)

    row, peak = np.nonzero(contrast > math.log(length) + 1)
    is_open = peak >= _OVERSAMPLING * _MIN_CYCLES
    for earlier in found[row].T:  # what lies beside a harmonic is that harmonic changing
        turns = peak * earlier / (_OVERSAMPLING * length)
        is_apart = abs(turns - np.rint(turns)) > np.maximum(2 * earlier / length, 0.02)
        is_open &= is_apart | (turns < 0.5)
    heights = np.zeros(power.shape)
    heights[row, peak] = power[row, peak] * is_open
    peak = heights.argmax(axis=1)[:, None]
    # A parabola through three bins places the peak. The spectrum is symmetric about its last bin.
    last = power.shape[1] - 1
    before, top, after = np.take_along_axis(power, last - abs(last - peak - [-1, 0, 1]), 1).T
    shift = np.clip(
        0.5 * (after - before) / np.maximum(2 * top - before - after, 1e-300), -0.5, 0.5
    )
    periods = (
        np.arange(1, 4) * _OVERSAMPLING * length / np.where(peak, peak + shift[:, None], np.nan)
    )
    periods = np.where(abs(periods - np.rint(periods)) < 1e-6, np.rint(periods), periods)
    return np.hstack([lags, periods, np.floor(periods), np.ceil(periods)])


def _best_season(values: Floats, found: Floats, natural: tuple[float, ...]) -> Floats:
    """Of the periods with enough evidence, the simplest that explains about as much as any."""
    series, length = values.shape
    spectrum = spectrum_of(values)
    usual = (
        found[:, :1] * [5, 7, 0] + [0, 0, 365.25] if found.size else np.tile(_USUAL, (series, 1))
    )
    periods = np.hstack([_candidate_periods(values, spectrum, found), usual])
    periods[(periods < 2) | (periods > length / _MIN_CYCLES)] = np.nan
    periods = np.sort(np.hstack([periods, np.tile(natural, (series, 1))]))
    periods[:, 1:][periods[:, 1:] == periods[:, :-1]] = np.nan
    for earlier in found.T:
        periods[_is_beside(periods, earlier[:, None], length)] = np.nan
    is_natural = (periods[..., None] == np.array(natural)).any(axis=2)
    is_usual = (periods[..., None] == usual[:, None]).any(axis=2)
    is_whole = periods == np.rint(periods)

    needed = np.where(is_whole, _WHOLE, _FRACTIONAL)
    needed[is_usual] = _USUAL_BUT_UNNATURAL if natural else _USUAL_KIND
    needed[is_natural] = np.where(is_whole, _NATURAL, _NATURAL_YEAR)[is_natural]
    periods[_evidence(spectrum, periods, found) <= needed + _FURTHER * found.shape[1]] = np.nan
    shares = _shares_explained(spectrum, periods)
    if natural:
        periods[~is_natural & ~_beat_calendar(periods, shares, natural, found, length)] = np.nan
    shares = np.where(np.isnan(periods), -np.inf, shares)
    most = np.maximum(shares.max(axis=1, keepdims=True), 0)
    enough = 0.97 * most - 4 * (1 - most) / length
    allowance = 0.3 * most * (1 - most) * (is_natural | is_usual)
    complexity = periods * np.select([is_natural, is_usual, is_whole], [0.4, 0.9, 1.0], 1.1)
    simplest = np.where(shares + allowance >= enough, complexity, np.inf).argmin(axis=1)
    best = np.take_along_axis(periods, simplest[:, None], 1)

    # A week of hours holds its days, and the methods want to know both. A long season's multiples
    # also gain from its slow changes, without being seasons.
    divides = is_whole & (periods > 4) & (abs(best - np.rint(best / periods) * periods) < 0.1)
    is_day = (is_natural | divides) & (best >= np.where(periods < 60, 5, 1.9) * periods)
    day = np.where(is_day & (shares > 0.4 * most), periods, 0).max(axis=1)
    return np.where(day, day, best[:, 0])


def _beat_calendar(
    periods: Floats, shares: Floats, natural: tuple[float, ...], found: Floats, length: int
) -> Booleans:
    """Another period must explain much, and far more than the calendar's, and be no echo of one.

    A cycle of several years in months or quarters is exempt: whitening hides most of its variance.
    """
    best_natural = (shares * np.isin(periods, natural)).max(axis=1, keepdims=True)
    beats = shares >= np.maximum(_UNNATURAL_SHARE, 2 * best_natural)
    if natural in ((4,), (12,)):
        beats |= periods > 2 * natural[0]
    for season in natural:
        is_there = (np.hstack([periods, found]) == season).any(axis=1, keepdims=True)
        fundamental = periods / np.maximum(np.rint(periods / season), 1)
        beats &= ~(is_there & _is_beside(fundamental, season, length))
    return beats


def _is_beside(periods: Floats, earlier: Floats | float, length: int) -> Booleans:
    harmonic = np.maximum(np.rint(earlier / periods), 1)
    is_near = abs(1 / periods - harmonic / earlier) < np.maximum(3 / length, 0.02 / earlier)
    return is_near & (periods < 1.5 * earlier)


class _Comb:
    """The harmonics of all candidates of all series, in one flat list."""

    def __init__(self, periods: Floats, spectrum: _Spectrum, most: float) -> None:
        self._shape = periods.shape
        cells = np.flatnonzero(~np.isnan(periods))
        counts = np.minimum(periods.take(cells) / 2, most).astype(np.int64)
        self._cell: Integers = np.repeat(cells, counts)
        self.row = self._cell // periods.shape[1]
        self.period = periods.take(self._cell)
        self.harmonic = np.arange(1, counts.sum() + 1) - np.repeat(counts.cumsum() - counts, counts)
        bins = spectrum.power.shape[1]
        position = self.harmonic * (_OVERSAMPLING * spectrum.length) / self.period
        below = np.minimum(position.astype(np.int64), bins - 2)
        self._share = position - below
        self._below = below + bins * self.row

    def read(self, table: Floats) -> Floats:
        below = table.take(self._below)
        return below + self._share * (table.take(self._below + 1) - below)

    def totals(self, terms: Floats) -> Floats:
        totals = np.bincount(self._cell, terms, math.prod(self._shape))
        return totals.astype(float).reshape(self._shape)


def _evidence(spectrum: _Spectrum, periods: Floats, found: Floats) -> Floats:
    """The log Bayes factor of a season, each of whose harmonics may be there or not."""
    comb = _Comb(periods, spectrum, _MAX_HARMONICS)
    heights = np.minimum(comb.read(spectrum.contrast), _SATURATION)
    # Noise has the density exp(-x), and with a signal s it is exp(-x / (1 + s)) / (1 + s).
    factor = sum(np.exp(heights * (s / (1 + s))) / (len(_SIGNALS) * (1 + s)) for s in _SIGNALS)
    chance = np.minimum(0.9, 1.8 / np.arange(1, _MAX_HARMONICS + 1) ** 0.8)[comb.harmonic - 1]
    terms = np.log(1 - chance + chance * factor)
    for season in found.T:  # the harmonics that an earlier season has are no evidence
        earlier = season[comb.row]
        turns = comb.harmonic * earlier / comb.period
        terms *= (abs(turns - np.rint(turns)) * spectrum.length > 1.5 * earlier) | (turns < 0.5)
    return comb.totals(terms)


def _shares_explained(spectrum: _Spectrum, periods: Floats) -> Floats:
    """Of the variance, by the harmonics that are well above the noise."""
    comb = _Comb(periods, spectrum, np.inf)
    trust = 1 - _NOISE_MARGIN / np.maximum(comb.read(spectrum.contrast), _NOISE_MARGIN)
    return np.minimum(comb.totals(comb.read(spectrum.power) * trust), 1.0)
