"""The chance that noise gave a line or a group of lines, and the noise behind their errors."""

import math
from itertools import compress

import numpy as np

from schurcast.backend.arrays import to_host
from schurcast.backend.batch import Grid
from schurcast.spectral.core.projection import Projection
from schurcast.spectral.extraction.design import Design
from schurcast.spectral.extraction.joint import JointFit
from schurcast.spectral.extraction.noise import NoiseEstimator
from schurcast.spectral.extraction.red_noise import LineColumns, RedNoise
from schurcast.spectral.extraction.spectrum import FitSpectrum
from schurcast.types import Booleans, Floats, Integers

SMALLEST_CHI2 = 1e-20  # below this share, what is left is the rounding of the phases
_SLOW = 0.75  # the overlap with the Gaussian process's bins above which that judges a line
_MAX_SLOW_LINES = 24
# Red noise of any strength and time scale can mimic nearly any weak line. So a line that is
# significant in white noise may have this many times the false alarm in the likeliest red noise.
RED_ALLOWANCE = 10
_FEW_CYCLES = 4.5
_HOPELESS = 0.2
_DECISIVE = 100.0  # in deviance


class Evidence:
    def __init__(self, projection: Projection, design: Design, grid: Grid) -> None:
        self.noise = NoiseEstimator(design, grid)
        self.red = RedNoise(projection.curves.time, projection.rows[0])
        self._basis, self._grid, self._span = projection.rows[:-1], grid, design.span
        self._effective_span = float(projection.effective_span[0])
        self.all_trials = (grid.fmax - grid.fmin) * self._effective_span

    def trials(self, frequency: Floats) -> Floats:
        """The independent frequencies that a line competes with.

        Half of the allowed false alarms are spread evenly over frequency, and half evenly over its
        logarithm. So a wide range costs a slow line little, and a fast one at most a factor of 2.
        """
        floor, grid = 1 / self._span, self._grid
        octaves = math.log((grid.fmax + floor) / (grid.fmin + floor))
        logarithmic = (frequency + floor) * octaves * self._effective_span
        return 1e-9 + 2 * self.all_trials * logarithmic / (self.all_trials + logarithmic + 1e-300)

    def is_slow(self, frequency: Floats) -> Booleans:
        return self.red.overlap(frequency) > _SLOW

    def in_spectrum(self, model: FitSpectrum, frequency: Floats, power: Floats | float) -> Floats:
        """Against the levels of the model's spectrum, for peaks of this share of its residual."""
        wide, narrow = (
            level.false_alarm(power, self.trials(frequency))
            for level in self.noise.levels(model, frequency)
        )
        return np.maximum(wide, narrow)

    def of_line(self, before: JointFit, after: FitSpectrum, line: int) -> float:
        """`before` lacks that line."""
        fit, lines = after.fit, np.array([line])
        if fit.chi2 >= before.chi2:
            return 1.0
        if fit.chi2 <= SMALLEST_CHI2:
            return 0.0 if before.chi2 > SMALLEST_CHI2 else 1.0
        if self.is_slow(fit.frequency[lines])[0]:
            is_white = float(fit.residual[1:] @ fit.residual[:-1]) < fit.chi2 / fit.dof**0.5
            is_hopeless = is_white and self.in_white_noise(before, fit, lines) > _HOPELESS
            if is_hopeless:
                return 1.0
            chance = self.in_red_noise(before, fit, lines)
            return max(chance / RED_ALLOWANCE, min(chance, self.in_white_noise(before, fit, lines)))
        return float(self.in_spectrum(after, fit.frequency[lines], before.chi2 / fit.chi2 - 1)[0])

    def in_white_noise(self, before: JointFit, after: JointFit, lines: Integers) -> float:
        return self._expected_count(
            math.log(max(after.chi2, 1e-300) / before.chi2), after, lines, after.dof
        )

    def in_red_noise(self, before: JointFit, after: JointFit, lines: Integers) -> float:
        """By the likelihood ratio, with the likeliest noise for either fit; 0 for fast lines."""
        lines = lines[self.is_slow(after.frequency[lines])]
        if after.chi2 <= SMALLEST_CHI2 or len(lines) == 0:
            return 0.0
        others = np.setdiff1d(self._slow_lines(after), lines)
        tested, dof = _parameters(after, lines), self._binned_dof(after, others)
        if dof - tested < 1:
            return self.in_white_noise(before, after, lines)
        with_them = self.red.deviance(
            self._columns(after, np.append(others, lines)), to_host(after.residual), tested, dof
        )
        without = self.red.deviance(
            self._columns(before, self._slow_lines(before, len(others))),
            to_host(before.residual),
            0,
            dof,
        )
        # Within a cycle or two the ratio is far from its limiting distribution;
        # bench/calibration.py
        # checks this correction.
        cycles = max(float(after.frequency[lines].min()) * self._span, _FEW_CYCLES / 5)
        correction = max(1.0, _FEW_CYCLES / cycles) ** 3
        return correction * self._expected_count(
            (with_them - without) / dof, after, lines, dof - tested
        )

    def _binned_dof(self, fit: JointFit, lines: Integers) -> int:
        return len(self.red.bins) - len(self._basis) - _parameters(fit, lines)

    def deviances(self, fits: list[JointFit], line: int) -> Floats:
        """-2 ln(likelihood) of fits that differ in one line, in red noise if that matters."""
        dof = fits[0].dof
        white = dof * np.log([max(fit.chi2, SMALLEST_CHI2) for fit in fits])
        is_open = white < white.min() + _DECISIVE
        is_slow = (
            self.red.overlap(np.array([fit.frequency[line] for fit in fits]))[is_open] > _SLOW / 2
        )
        if (
            is_open.sum() < 2
            or fits[0].design.is_long
            or fits[0].chi2 <= SMALLEST_CHI2
            or not is_slow.all()
        ):
            return white
        lines = np.union1d(self._slow_lines(fits[0]), [line])
        red = [
            self.red.deviance(
                self._columns(fit, lines),
                to_host(fit.residual),
                _parameters(fit, lines),
                max(1, self._binned_dof(fit, lines)),
            )
            for fit in compress(fits, is_open)
        ]
        white[is_open] = white.min() + np.array(red) - min(red)
        return white

    def variances(self, model: FitSpectrum) -> tuple[Floats, Floats]:
        """`JointFit.unit_variances`, and the variance of the white noise that has each line's
        level.
        """
        fit = model.fit
        unit = fit.unit_variances()
        level = fit.chi2 * self.noise.levels(model, fit.frequency)[1].mean / 2
        if fit.chi2 > SMALLEST_CHI2 and len(slow := self._slow_lines(fit)):
            covariance, is_red = self.red.covariance(
                self._columns(fit, slow), to_host(fit.residual), fit.dof
            )
            variances = np.diag(covariance)
            first = len(self._basis) + np.cumsum(2 + fit.free[slow]) - (2 + fit.free[slow])
            own = (variances[first] + variances[first + 1]) / (unit[0, slow] + unit[1, slow])
            own = (
                np.where(unit[:2, slow].sum(axis=0) < 1e6, own, level[slow])
                if is_red
                else fit.chi2 / fit.dof
            )
            level[slow] = own
            if is_red:  # red noise also leaks in through the ends, which moves the frequency most
                for parameter, has_it in enumerate([own > 0, own > 0, fit.free[slow]]):
                    lines, rows = slow[has_it], first[has_it] + parameter
                    unit[parameter, lines] = np.where(
                        unit[parameter, lines] < 1e6,
                        variances[rows] / level[lines],
                        unit[parameter, lines],
                    )
        return unit, level

    def _slow_lines(self, fit: JointFit, most: int = _MAX_SLOW_LINES) -> Integers:
        if not self.red.is_binned:
            return np.arange(len(fit))
        overlap = self.red.overlap(fit.frequency)
        slowest = np.argsort(-overlap, kind="stable")[:most]
        return slowest[overlap[slowest] > _SLOW]

    def _columns(self, fit: JointFit, lines: Integers) -> LineColumns:
        return LineColumns(
            self._basis, fit.frequency[lines], fit.coefficients[lines], fit.free[lines]
        )

    def _expected_count(
        self, log_ratio: float, after: JointFit, lines: Integers, dof: int
    ) -> float:
        """Of such groups in noise: the beta distribution's tail, times each line's crossings."""
        count, log_ratio = len(lines), min(log_ratio, 0.0)
        height = max(1.0, -math.expm1(log_ratio) * (dof + 3 * count) / 2)
        crossings = np.log1p(self.trials(after.frequency[lines]) * math.sqrt(height / count)).sum()
        tail = log_ratio * dof / 2 + (count - 1) * math.log(height) - math.lgamma(count)
        return math.exp(min(tail + crossings, 700))


def _parameters(fit: JointFit, lines: Integers) -> int:
    return 2 * len(lines) + int(fit.free[lines].sum())
