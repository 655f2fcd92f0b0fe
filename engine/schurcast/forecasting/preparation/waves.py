"""Sinusoids that hold their phase: a yearly cycle, and steady lines such as tides."""

from dataclasses import dataclass

import numpy as np

from schurcast.backend.selection import cpu_backend
from schurcast.data.saved import saved
from schurcast.forecasting import constants
from schurcast.forecasting.preparation.effects import (
    Effect,
    Timeline,
    in_cycles,
    lift_of,
    middle,
    running_median,
    transformed,
    whole_periods,
    without_line,
)
from schurcast.forecasting.preparation.gaps import interpolated
from schurcast.spectral.core.grids import Limits
from schurcast.spectral.extraction.extract import find_frequencies
from schurcast.types import Complexes, Floats, Integers

MIN_YEARS = 1.5
_YEARLY_HARMONICS = 12
_MAX_LINES, _MIN_CYCLES = 40, 6
_FEWEST_SAMPLES, _SCREENED_SAMPLES, _MAX_SAMPLES = 200, 8192, 1 << 17
_ELEMENTS_PER_CHUNK = 1 << 20


@saved("WaveEffect")
@dataclass(frozen=True)
class WaveEffect(Effect):
    """The real part of the sum of conj(coefficient) * exp(2 pi i frequency step)."""

    frequency: Floats
    coefficients: Complexes
    lift: float | None = None

    def at(self, timeline: Timeline) -> Floats:
        steps = timeline.steps.astype(float)
        return cpu_backend().synthesize(steps, self.frequency, self.coefficients)


def _design(time: Floats, frequency: Floats, span: float) -> Floats:
    angle = 2 * np.pi * time[:, None] * frequency
    return np.column_stack([np.cos(angle), np.sin(angle), time / span, time**0])


def fit_year(values: Floats, steps: Integers, year: float, week: int) -> WaveEffect | None:
    """From the weeks' means, with each harmonic shrunk by the noise at its frequency."""
    table = values[len(values) % week :].reshape(-1, week)
    lift = lift_of(values)
    if lift is not None and _misfit(table, None) <= _misfit(table, lift):
        lift = None
    means = transformed(table, lift).mean(axis=1)
    time = steps[len(values) % week :].reshape(-1, week).mean(axis=1)
    frequency = np.arange(1, _YEARLY_HARMONICS + 1) / year
    design = _design(time, frequency, len(values))

    # Changes from week to week keep a wandering level out, and the weights keep odd weeks out.
    changes, target = design[1:] - 0.8 * design[:-1], means[1:] - 0.8 * means[:-1]
    weight = np.ones(len(target))
    for _ in range(3):
        inverse = np.linalg.pinv(changes.T * weight @ changes, hermitian=True)
        coefficients = inverse @ (changes.T * weight @ target)
        errors = target - changes @ coefficients
        weight = 1 / np.maximum(np.abs(errors) / (4 * middle(np.abs(errors)) + 1e-300), 1)
    # The noise at a harmonic is the periodogram's mean around it, less the bins that were fitted.
    power = np.abs(np.fft.rfft(errors * np.sqrt(weight))) ** 2 / len(errors)
    turns = np.arange(len(power)) * year / (week * len(errors))
    near = np.abs(turns - np.arange(1, _YEARLY_HARMONICS + 1)[:, None]) < 1 + 4 * turns[1]
    noise = near @ power / near.sum(axis=1) / (1 - turns[1])
    variance = noise * np.diag(inverse)[:-2].reshape(2, -1).sum(axis=0)
    waves = coefficients[:_YEARLY_HARMONICS] + 1j * coefficients[_YEARLY_HARMONICS:-2]
    contrast = np.abs(waves) ** 2 / (variance + 1e-20 * means.var() + 1e-300)
    if (
        contrast[:4].sum() < constants.YEAR_EVIDENCE * (1 + turns[1])
        or np.ptp(means) <= 1e-9 * np.abs(means).max()
    ):
        return None
    trust = np.maximum(1 - constants.YEAR_SHRINKAGE / (contrast + 1e-300), 0.0)
    return WaveEffect(frequency, waves * trust / np.sinc(frequency * week), lift)


def _misfit(table: Floats, lift: float | None) -> float:
    """Of one weekly shape on each week's level, in the data's units."""
    rest = transformed(table, lift)
    rest = rest - rest.mean(axis=1, keepdims=True)
    return float(np.mean(np.abs(rest - rest.mean(axis=0)) * (1 if lift is None else table + lift)))


def fit_lines(
    values: Floats, steps: Integers, seasons: tuple[float, ...], year: float
) -> WaveEffect | None:
    """Lines that the seasons' harmonics lack, if they go on to predict the series' last quarter."""
    period = whole_periods(seasons, len(values), 3)[1]
    period = period if period in seasons and min(seasons) % 1 == 0 else 1
    if len(values) < _FEWEST_SAMPLES or not _has_lines(
        interpolated(values[-_SCREENED_SAMPLES:]), period, year
    ):
        return None
    values, steps = values[-_MAX_SAMPLES:], steps[-_MAX_SAMPLES:]
    known = ~np.isnan(values)
    values, steps = values[known], steps[known]
    origin = 3 * len(values) // 4
    if (earlier := _extract(values[:origin], steps[:origin])) is None:
        return None
    later, phase = values[origin:], steps[origin:] % period
    rest = later - earlier.at(Timeline(steps[origin:], None, None))
    seasonal = later - (np.bincount(phase, later) / np.maximum(np.bincount(phase), 1))[phase]
    if without_line(rest).var() > constants.LINES_LEAVE * without_line(seasonal).var():
        return None
    return _extract(values, steps)


def _has_lines(values: Floats, period: int, year: float) -> bool:
    """Whether narrow peaks hold most of the variance that a fixed cycle leaves, and some of all."""
    samples, values = len(values), without_line(values)
    whole = values @ values
    if period > 1:
        table = in_cycles(values, period)
        values = (table - table.mean(axis=0)).ravel()[-samples:]
    share = max(constants.LINES_HOLD, float(0.03 * whole / (values @ values + 1e-300)))
    if share >= 1:
        return False
    power = np.abs(np.fft.rfft(values * np.hanning(samples))) ** 2
    frequency = np.arange(len(power)) / samples
    is_open = frequency > max(_MIN_CYCLES / samples, (_YEARLY_HARMONICS + 1) / year)
    if period > 1:  # what lies beside a harmonic is that harmonic changing
        turns = frequency * period
        is_open &= (np.abs(turns - np.rint(turns)) * samples > 1.5 * period) | (turns < 0.5)
    needed = share * power.sum()
    if power[is_open].sum() <= needed:
        return False
    lines = np.where(is_open & (power > 30 * running_median(power, 31)), power, 0.0)
    if lines.sum() <= needed:
        return False
    # One line and its harmonics on a wandering level are a season, which the members follow.
    top = np.flatnonzero(np.abs(np.arange(len(power)) - lines.argmax()) <= 2)
    strongest = np.average(top, weights=power[top])
    distance = np.abs((np.arange(len(power)) + strongest / 2) % strongest - strongest / 2)
    is_steady = power[:_MIN_CYCLES].mean() < 30 * middle(power) + 1e-8 * power.max()
    return bool(is_steady or lines[distance > 2.5].sum() > 0.02 * lines.sum())


def _extract(values: Floats, steps: Integers) -> WaveEffect | None:
    time, span = steps.astype(float), float(np.ptp(steps))
    size = float(np.abs(values).max())
    most = min(_MAX_LINES, 2 + len(values) // 50)
    limits = Limits(_MIN_CYCLES / 2 / span, 0.5)
    frequency = find_frequencies(time, values / size, limits, most, cpu_backend())
    if len(frequency) == 0:
        return None
    normal, rows = np.zeros((2 * len(frequency) + 3,) * 2), _ELEMENTS_PER_CHUNK // len(frequency)
    for first in range(0, len(time), rows):
        part = slice(first, first + rows)
        design = np.column_stack([_design(time[part], frequency, span), values[part] / size])
        normal += design.T @ design
    coefficients = size * np.linalg.lstsq(normal[:-1, :-1], normal[:-1, -1], rcond=1e-10)[0]
    return WaveEffect(
        frequency, coefficients[: len(frequency)] + 1j * coefficients[len(frequency) : -2]
    )
