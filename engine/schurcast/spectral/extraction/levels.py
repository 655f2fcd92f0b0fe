"""The noise level around a frequency, measured on the spectrum of a residual.

Real noise is red, so a level from the whole spectrum is too low at low frequencies. A level from
a narrow window is unbiased but uncertain. We start from the whole spectrum and move to a narrower
window wherever its median disagrees with the wider one's by more than chance (Lepski's method).
Red noise varies on the scale of the frequency itself, so the narrowest windows are used only near
zero: elsewhere they would take the members of a multiplet for each other's noise.
"""

import math
from typing import NamedTuple

import numpy as np

from schurcast.backend import Grid, to_host
from schurcast.spectral.extraction.design import WINDOW_STEP, Design
from schurcast.spectral.extraction.spectrum import FitSpectrum
from schurcast.types import Array, Floats

# In independent frequencies, 1 / span.
_HALF_WIDTHS = np.array([4096.0, 256.0, 64.0, 32.0, 16.0, 8.0, 4.0])
_WIDE = 64
_BAND = 48  # the half-width of the rough level that nominates candidates
_FIRST_BAND = 3.0
_SAMPLES_PER_HALF_WIDTH = 256
# A window's half-width over its frequency: the least for a level, and that for the rough one.
_NARROWEST = 0.6
_ROUGH_WIDTH = 0.7
_BANDS_IN_RANGE = 50  # far from zero, the rough level's bands widen so that their number is bounded

_MEDIAN_OF_EXPONENTIAL = math.log(2)
_MEDIAN_EFFICIENCY = 0.6  # of an oversampled spectrum's median, against its mean; simulated
# The independent values that it takes to change the level, and the disagreement that does.
# bench/calibration.py checks what they let through.
_MIN_TO_RAISE_NARROW = 2.5
_MIN_TO_RAISE_WIDE = 10
_MIN_TO_LOWER = 20
_SIGMAS = 2.5
_RED_SIGMAS = 2.0  # of the lag-one correlation
_QUADRATURE = np.linspace(0, 1, 300)


class NoiseLevel(NamedTuple):
    """The noise's mean power, the gamma shape of that estimate, and its window's half-width."""

    mean: Floats
    shape: Floats
    half_width: Floats

    def false_alarm(self, power: Floats | float, trials: Floats) -> Floats:
        """The chance of a peak this high in noise of each level, anywhere that it holds."""
        contrast = np.maximum(power / self.mean, 0.0)[:, None]
        shape = self.shape[:, None]
        in_window = np.minimum(trials, 2 * self.half_width)
        windows = np.where(self.half_width >= _WIDE, trials / in_window, 1)
        # Peaks in one window share the error of its level, which is gamma-distributed. The integral
        # runs over its logarithm, as far as the density exceeds about exp(-20).
        low = -20 / shape - 8 / shape**0.5
        high = np.minimum(4.0, 8 / shape**0.5)
        logarithm = low + (high - low) * _QUADRATURE
        density = np.exp(shape * (logarithm - np.expm1(logarithm)))
        # At a known level it is Rice's formula, the limit of `significance.false_alarm`.
        height = contrast * np.exp(logarithm)
        chance = np.minimum(np.exp(-height) * (1 + in_window[:, None] * np.sqrt(height)), 1)
        return np.minimum(1.0, windows * np.vecdot(chance, density) / density.sum(axis=1))


def bins_near(grid: Grid, frequency: Floats, distance: float) -> Array:
    """The bins within `distance` of any of the frequencies, on the host."""
    radius = min(math.ceil(distance / grid.df), grid.bins)
    bins = np.rint((frequency[:, None] - grid.fmin) / grid.df) + np.arange(-radius, radius + 1)
    near = (
        (np.abs(grid.at(bins) - frequency[:, None]) < distance) & (bins >= 0) & (bins < grid.bins)
    )
    return bins[near].astype(np.int64)


class LevelEstimator:
    def __init__(self, design: Design, grid: Grid) -> None:
        self.backend = design.backend
        self.grid = grid
        self.span = design.span
        self.bins_per_peak = 1 / (grid.df * design.span)
        window = design.window
        # Gaps and uneven weights correlate the spectrum by the window's |W(f)|^2, so a band holds
        # fewer independent values than its width in 1 / span.
        lags = np.arange(min(len(window), int(2 * _HALF_WIDTHS[0] / WINDOW_STEP)))
        widths = np.minimum(2 * _HALF_WIDTHS[:, None] / WINDOW_STEP, len(window))
        taper = np.maximum(1 - lags / widths, 0)
        overlap = WINDOW_STEP * (2 * taper @ window[: len(lags)] ** 2 - 1)
        self.correlation = np.maximum(overlap, 1)

    def at(self, model: FitSpectrum, where: Floats) -> tuple[NoiseLevel, NoiseLevel]:
        """The levels at `where` from wide windows alone, and from the narrowest that applies."""
        fit = model.fit
        dof = fit.dof
        # Over the whole spectrum, a sinusoid takes two of the residual's degrees of freedom.
        level = NoiseLevel(*np.outer([2 / dof, dof / 2, np.inf], np.ones(len(where))))
        wide = level
        # Neighbouring residuals that agree show red noise where a few medians could not.
        is_red = fit.neighbour_sigmas > _RED_SIGMAS
        centres = np.rint((where - self.grid.fmin) / self.grid.df)
        strides = np.ceil(_HALF_WIDTHS * self.bins_per_peak / _SAMPLES_PER_HALF_WIDTH)
        medians, counts = to_host(
            self._medians(
                self._without(model.power, np.union1d(fit.frequency, where)),
                np.tile(centres, len(strides)),
                np.repeat(_HALF_WIDTHS * self.bins_per_peak, len(where)),
                np.repeat(strides, len(where)),
            )
        ).reshape(2, len(strides), len(where))
        windows = zip(_HALF_WIDTHS, medians, counts, strides, self.correlation, strict=True)
        for half_width, median, count, stride, correlation in windows:
            independent = count * np.minimum(1, stride / self.bins_per_peak / correlation)
            local = NoiseLevel(
                mean=np.maximum(median, 1e-200) / _MEDIAN_OF_EXPONENTIAL,
                shape=np.clip(_MEDIAN_EFFICIENCY * independent, 1e-9, dof / 2),
                half_width=np.full(len(where), half_width),
            )
            # The cube root of a gamma variable is close to normal (Wilson and Hilferty).
            sigmas = (np.cbrt(local.mean / level.mean) - 1) * 3 * np.sqrt(local.shape)
            fewest = _MIN_TO_RAISE_WIDE if half_width >= _WIDE else _MIN_TO_RAISE_NARROW
            raised = (sigmas > (0 if is_red else _SIGMAS)) & (independent >= fewest)
            lowered = (sigmas < -_SIGMAS) & (independent >= _MIN_TO_LOWER)
            applies = half_width >= np.minimum(_NARROWEST * where * self.span, _WIDE)
            level = NoiseLevel(*np.where(applies & (raised | lowered), local, level))
            if half_width >= _WIDE:
                wide = level
        return wide, level

    def contrast(self, power: Array) -> Array:
        """Each bin's power over a rough local mean, to nominate candidates."""
        xp = self.backend.xp
        grid = self.grid
        # Bands widen away from zero frequency, where red noise is steepest.
        low = grid.fmin * self.span
        high = grid.fmax * self.span
        steps = [max(low, _FIRST_BAND)]
        while steps[-1] < high:
            steps.append(
                steps[-1] + min(steps[-1], max(_BAND, (steps[-1] - low) / _BANDS_IN_RANGE))
            )
        centres = np.unique(np.clip(steps, low, high))
        half_widths = np.clip(
            _ROUGH_WIDTH * centres,
            _HALF_WIDTHS[-1],
            np.maximum(_BAND, (centres - low) / _BANDS_IN_RANGE),
        )
        bins = (centres - low) * self.bins_per_peak
        strides = np.maximum(
            1, np.floor(self.bins_per_peak * np.maximum(1, half_widths / _SAMPLES_PER_HALF_WIDTH))
        )
        medians = self._medians(power, np.rint(bins), half_widths * self.bins_per_peak, strides)[0]
        logarithms = xp.log(xp.clip(medians, 1e-200, 1) / _MEDIAN_OF_EXPONENTIAL)
        contrast = xp.interp(
            xp.arange(grid.bins, dtype=float), self.backend.to_device(bins), -logarithms
        )
        xp.exp(contrast, out=contrast)
        contrast *= power
        return contrast

    def _without(self, power: Array, fitted: Floats) -> Array:
        """A fit takes the noise beside its own frequency with it."""
        power = power.copy()
        power[self.backend.to_device(bins_near(self.grid, fitted, 1 / self.span))] = -1.0
        return power

    def _medians(
        self, power: Array, centres: Floats, half_widths: Floats, strides: Floats
    ) -> Array:
        """The median and the count of the valid powers in each window: (2, windows)."""
        xp = self.backend.xp
        to_device = self.backend.to_device
        radius = math.ceil(np.max(half_widths / strides, initial=1))
        offsets = to_device(strides.astype(np.int64))[:, None] * xp.arange(-radius, radius + 1)
        bins = to_device(centres.astype(np.int64))[:, None] + offsets
        values = power[xp.clip(bins, 0, len(power) - 1)]
        valid = (abs(offsets) <= to_device(half_widths)[:, None]) & (values >= 0)
        valid &= (bins >= 0) & (bins < len(power))
        count = valid.sum(axis=1)
        # No power exceeds 1, so those that are not valid sort last.
        ordered = xp.sort(xp.where(valid, values, 1.0), axis=1)
        return xp.stack(
            [ordered[xp.arange(len(count)), count // 2].astype(float), count.astype(float)]
        )
