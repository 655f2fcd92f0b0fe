"""Sinusoids that hold their phase: a yearly cycle, and steady lines such as tides."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from schurcast.backend.selection import cpu_backend
from schurcast.data.saved import saved
from schurcast.forecasting import constants
from schurcast.forecasting.numerics.cycles import (
    in_cycles,
    in_sequence,
    interpolated,
    middle,
    running_median,
    whole_periods,
    without_line,
)
from schurcast.forecasting.preparation.effects import Effect, Lift, Timeline, lift_of, transformed
from schurcast.spectral.core.grids import Limits
from schurcast.spectral.extraction.extract import find_frequencies
from schurcast.types import Booleans, Complexes, Floats, Integers

MIN_YEARS = 1.5
_YEARLY_HARMONICS = 12
_WEEKLY_MEMORY = 0.8  # of a week's mean, which the next one loses
_MAX_LINES = 40
_MIN_CYCLES = 6
_FEWEST_SAMPLES = 200
_SCREENED_SAMPLES = 8192
_MAX_SAMPLES = 1 << 17
_LINE_CONTRAST = 30  # a line's power over that around it
_ELEMENTS_PER_CHUNK = 1 << 20


@saved("WaveEffect")
@dataclass(frozen=True)
class WaveEffect(Effect):
    """The real part of the sum of conj(coefficient) * exp(2 pi i frequency step)."""

    frequency: Floats
    coefficients: Complexes  # (series, waves), or (waves,) for one series
    lift: Lift = None
    name: str = "cycles"

    by_series: ClassVar = ("coefficients", "lift")

    def at(self, timeline: Timeline) -> Floats:
        steps = timeline.steps.astype(float)
        if self.coefficients.ndim == 1:
            return cpu_backend().synthesize(steps, self.frequency, self.coefficients)
        angle = 2 * np.pi * self.frequency[:, None] * steps
        return self.coefficients.real @ np.cos(angle) + self.coefficients.imag @ np.sin(angle)

    def parts(self, timeline: Timeline) -> dict[str | int, Floats]:
        return {self.name: self.at(timeline)}


def _design(time: Floats, frequency: Floats, span: float) -> Floats:
    angle = 2 * np.pi * time[:, None] * frequency
    return np.column_stack([np.cos(angle), np.sin(angle), time / span, time**0])


def fit_year(values: Floats, steps: Integers, year: float, week: int) -> WaveEffect:
    """From the weeks' means, with each harmonic shrunk by the noise at its frequency."""
    # A gross spike would outweigh every other week.
    low, high = np.quantile(values, [0.01, 0.99], axis=1, keepdims=True)
    values = np.clip(values, 2 * low - high, 2 * high - low)
    cut = len(steps) % week
    lift = lift_of(values)
    lift[_misfit(values[:, cut:], week, None) <= _misfit(values[:, cut:], week, lift)] = np.nan
    means = transformed(values[:, cut:], lift).reshape(len(values), -1, week).mean(axis=2)
    size = abs(means).max(axis=1, keepdims=True) + 1e-300
    means /= size
    frequency = np.arange(1, _YEARLY_HARMONICS + 1) / year
    design = _design(steps[cut:].reshape(-1, week).mean(axis=1), frequency, len(steps))

    # Changes from week to week keep a wandering level out, and the weights keep odd weeks out.
    changes = design[1:] - _WEEKLY_MEMORY * design[:-1]
    target = means[:, 1:] - _WEEKLY_MEMORY * means[:, :-1]
    weight = np.ones(target.shape)
    for _ in range(3):
        weighted = changes.T * weight[:, None]
        inverse = np.linalg.inv(weighted @ changes + 1e-12 * np.eye(design.shape[1]))
        coefficients = (inverse @ (weighted @ target[..., None]))[..., 0]
        errors = target - coefficients @ changes.T
        weight = 1 / np.maximum(abs(errors) / (4 * middle(abs(errors))[:, None] + 1e-9), 1)
    # The noise at a harmonic is the periodogram's mean around it, less the bins that were fitted.
    power = abs(np.fft.rfft(errors * np.sqrt(weight))) ** 2 / len(changes)
    turns = np.arange(power.shape[1]) * year / (week * len(changes))
    near = abs(turns - np.arange(1, _YEARLY_HARMONICS + 1)[:, None]) < 1 + 4 * turns[1]
    noise = power @ near.T / near.sum(axis=1) / (1 - turns[1])
    spreads = np.diagonal(inverse, axis1=1, axis2=2)[:, :-2].reshape(len(values), 2, -1).sum(axis=1)
    waves = coefficients[:, :_YEARLY_HARMONICS] + 1j * coefficients[:, _YEARLY_HARMONICS:-2]
    contrast = abs(waves) ** 2 / (noise * spreads + 1e-16)
    is_there = contrast[:, :4].sum(axis=1, keepdims=True) >= constants.YEAR_EVIDENCE * (
        1 + turns[1]
    )
    trust = np.maximum(1 - constants.YEAR_SHRINKAGE / (contrast + 1e-300), 0.0) * is_there
    # A week's mean weakens each harmonic by a sinc.
    return WaveEffect(
        frequency, size * waves * trust / np.sinc(frequency * week), lift, "yearly_cycle"
    )


def _misfit(values: Floats, week: int, lift: Lift) -> Floats:
    """Of one weekly shape on each week's level, in the data's units."""
    rest = transformed(values, lift).reshape(len(values), -1, week)
    rest = rest - rest.mean(axis=2, keepdims=True)
    rest = abs(rest - rest.mean(axis=1, keepdims=True)).reshape(values.shape)
    return np.mean(rest * (1 if lift is None else values + lift), axis=1)


def fit_lines(
    values: Floats, steps: Integers, seasons: tuple[float, ...], year: float
) -> dict[int, WaveEffect]:
    """By row: lines that the seasons' harmonics lack, if they predict the series' last quarter."""
    if len(steps) < _FEWEST_SAMPLES:
        return {}
    period = whole_periods(seasons, len(steps), 3)[1]
    period = period if period in seasons and min(seasons) % 1 == 0 else 1
    rows = np.flatnonzero(_have_lines(interpolated(values[:, -_SCREENED_SAMPLES:]), period, year))
    found = {row: _tested_lines(values[row], steps, period) for row in rows.tolist()}
    return {row: lines for row, lines in found.items() if lines is not None}


def _tested_lines(values: Floats, steps: Integers, period: int) -> WaveEffect | None:
    known = np.flatnonzero(~np.isnan(values))[-_MAX_SAMPLES:]
    values, steps = values[known], steps[known]
    origin = 3 * len(values) // 4
    if (
        origin < _FEWEST_SAMPLES // 8
        or (earlier := _extract(values[:origin], steps[:origin])) is None
    ):
        return None
    later, phase = values[origin:], steps[origin:] % period
    rest = later - earlier.at(Timeline(steps[origin:], None, None))
    seasonal = later - (np.bincount(phase, later) / np.maximum(np.bincount(phase), 1))[phase]
    if without_line(rest).var() > constants.LINES_LEAVE * without_line(seasonal).var():
        return None
    return _extract(values, steps)


def _have_lines(values: Floats, period: int, year: float) -> Booleans:
    """Whether narrow peaks hold most of the variance that a fixed cycle leaves, and some of all."""
    samples = values.shape[1]
    values = without_line(values / (abs(values).max(axis=1, keepdims=True) + 1e-300))
    whole = values.var(axis=1)
    if period > 1:
        table = in_cycles(values, period)
        values = in_sequence(table - table.mean(axis=1, keepdims=True), samples)
    power = abs(np.fft.rfft(values * np.hanning(samples))) ** 2
    share = np.maximum(constants.LINES_HOLD, 0.03 * whole / (values.var(axis=1) + 1e-300))
    needed = np.minimum(share, 1) * power.sum(axis=1)
    bins = np.arange(power.shape[1])
    is_open = bins > max(_MIN_CYCLES, (_YEARLY_HARMONICS + 1) * samples / year)
    if period > 1:  # what lies beside a harmonic is that harmonic changing
        turns = bins * period / samples
        is_open &= (abs(turns - np.rint(turns)) * samples > 1.5 * period) | (turns < 0.5)
    have_lines = power @ is_open > needed
    power, needed = power[have_lines], needed[have_lines]
    lines = power * (is_open & (power > _LINE_CONTRAST * running_median(power, 31)))
    # One line and its harmonics on a wandering level are a season, which the members follow.
    top = power * (abs(bins - lines.argmax(axis=1)[:, None]) <= 2) + 1e-300
    strongest = (top @ bins / top.sum(axis=1))[:, None]
    is_apart = abs((bins + strongest / 2) % strongest - strongest / 2) > 2.5
    floor = _LINE_CONTRAST * middle(power) + 1e-8 * power.max(axis=1)
    is_steady = power[:, :_MIN_CYCLES].mean(axis=1) < floor
    total = lines.sum(axis=1)
    have_lines[have_lines] = (total > needed) & (
        is_steady | ((lines * is_apart).sum(axis=1) > 0.02 * total)
    )
    return have_lines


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
