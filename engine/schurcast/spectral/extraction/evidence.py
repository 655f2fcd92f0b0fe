"""The chance that noise gave a line or a group of lines, and the noise behind their errors.

Within a few cycles of zero frequency, and at its aliases, a spectrum has too few neighbours to
measure a level on. A likelihood needs none, so it judges every line of a short series, and the slow
lines of a longer one on its means in bins of time. Fast lines of a long series stand against the
level of the spectrum around them, which follows the noise more closely than any model.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from schurcast.backend import Grid
from schurcast.backend.selection import cpu_backend
from schurcast.spectral.core.aliases import harmonic_order
from schurcast.spectral.correlated.binning import BINS, SLOW, TimeBins
from schurcast.spectral.correlated.fitting import group_false_alarm
from schurcast.spectral.correlated.likelihood import Fitted, NoiseModels, fit_models
from schurcast.spectral.extraction import design as designs
from schurcast.spectral.extraction.design import Design
from schurcast.spectral.extraction.joint import JointFit
from schurcast.spectral.extraction.levels import LevelEstimator
from schurcast.spectral.extraction.spectrum import FitSpectrum
from schurcast.spectral.extraction.terms import MAX_SLOW_LINES, line_columns, weighted_covariance
from schurcast.spectral.extraction.weighting import Weighting
from schurcast.types import Booleans, Floats, Integers

SMALLEST_CHI2 = 1e-20  # below this share, what is left is the rounding of the phases
LOST = 1e6  # a unit variance from which the data do not constrain a parameter
# A fit of the noise costs the square of its columns. Further ones are held at their fitted values.
_MAX_MODEL_COLUMNS = 64
_MAX_BINNED_COLUMNS = 24
_MAX_MODEL_LINES = 8
# False alarms that need no fit of the noise to decide: in white noise, and against the local level.
_HOPELESS = 0.2
_BEYOND_DOUBT = 1e-10
# In simulated noise, doubt about the noise raised the false alarms only of groups, and of lines of
# up to about five cycles. A lone line of more than this many is spared the allowance for it.
_MANY_CYCLES = 20
_REMEMBERED_FITS = 4
_DEPENDENT = 1e-10  # of the largest eigenvalue of a model's Gram matrix
_LONGEST_UNBINNED = 2 * BINS  # samples; beyond, slow lines lose nothing in bins
_FUNDAMENTAL_CYCLES = 2  # any single event is a sum of harmonics of one cycle
_TIED_HARMONICS = 4  # an eccentric orbit's first few pass for smooth noise, unless taken together


class _Gains(NamedTuple):
    """In ln(likelihood), as in `peak_false_alarm`."""

    gain: float
    fixed_gain: float | None
    dof: int


class _Likelihood:
    """The fits of the noise to what the lines leave, on the samples or on their means in bins."""

    def __init__(self, weighting: Weighting, bins: TimeBins) -> None:
        self.weighting = weighting
        self.bins = bins
        self.samples = bins.samples if bins.is_binned else weighting.samples
        most = _MAX_BINNED_COLUMNS if bins.is_binned else _MAX_MODEL_COLUMNS
        basis = weighting.projection.rows[:-1][:most]
        self.basis = np.array([bins.means(row / weighting.weight) for row in basis])
        # Many columns are mostly fast ones, such as tides, which take no freedom from the bins.
        self.columns = len(basis) if bins.is_binned else weighting.projection.columns
        self.latest: list[tuple[JointFit, NoiseModels]] = []

    def gains(self, before: JointFit, after: JointFit, lines: Integers) -> _Gains | None:
        """Of the lines that `after` adds; None if they would leave nothing to measure noise on."""
        others = np.setdiff1d(self._visible_lines(after), lines)
        dof = self._dof(after, others)
        if dof - _parameters(after, lines) < 1:
            return None
        without = self.noise_of(before)
        with_them = self._fit(after, others, lines, dof, [without], searches=True).models
        self.latest = [(after, with_them), *self.latest[:_REMEMBERED_FITS]]
        # The fit without the lines starts again, also from the noise with them.
        earlier = self._visible_lines(before, len(others))
        again = self._fit(before, earlier, lines[:0], dof, [with_them, without], searches=False)
        return _Gains(
            gain=float(again.models.deviance[0] - with_them.deviance[0]) / 2,
            fixed_gain=float(again.start_deviances[0, 0] - with_them.deviance[0]) / 2,
            dof=int(self.samples.usable(np.array([dof]))[0]),
        )

    def noise_of(self, fit: JointFit) -> NoiseModels:
        """The likeliest noise of what the fit leaves, or one that is close to it."""
        for earlier, noise in self.latest:
            if earlier is fit:
                self.latest.insert(0, (fit, noise))
                return noise
        lines = self._visible_lines(fit)
        starts = [noise for _, noise in self.latest[:1]]
        dof = max(self._dof(fit, lines), 1)
        noise = self._fit(fit, lines, lines[:0], dof, starts, searches=True).models
        self.latest = [(fit, noise), *self.latest[:_REMEMBERED_FITS]]
        return noise

    def _fit(
        self,
        fit: JointFit,
        model_lines: Integers,
        tested_lines: Integers,
        dof: int,
        starts: list[NoiseModels],
        searches: bool,
    ) -> Fitted:
        slowest = model_lines[np.argsort(fit.frequency[model_lines])[:_MAX_MODEL_LINES]]
        columns = _columns(self.bins, fit, np.append(slowest, tested_lines))
        count = _parameters(fit, slowest)
        model = np.vstack([self.basis, columns[:count]])
        # The restricted likelihoods of two fits compare only if both models are orthonormal.
        sizes, directions = np.linalg.eigh(model @ model.T)
        is_new = sizes > _DEPENDENT * sizes[-1]
        model = (directions[:, is_new] / np.sqrt(sizes[is_new])).T @ model
        residual = self.weighting.weighted_residual(fit) / self.weighting.weight
        rows = np.vstack([model, columns[count:], self.bins.means(residual)])
        all_dof = np.array([dof])
        return fit_models(cpu_backend(), self.samples, rows, len(model), all_dof, starts, searches)

    def _dof(self, fit: JointFit, lines: Integers) -> int:
        return len(self.bins) - self.columns - _parameters(fit, lines)

    def _visible_lines(self, fit: JointFit, most: int = MAX_SLOW_LINES) -> Integers:
        return _slowest(self.bins, fit, most) if self.bins.is_binned else np.arange(len(fit))


class Evidence:
    def __init__(self, weighting: Weighting, design: Design, grid: Grid) -> None:
        time = weighting.stated.time
        self.weighting = weighting
        self.levels = LevelEstimator(design, grid)
        self.bins = TimeBins(time, weighting.weight)
        self._grid = grid
        self._span = design.span
        self._effective_span = float(weighting.projection.effective_span[0])
        self.all_trials = (grid.fmax - grid.fmin) * self._effective_span
        self._is_long = len(time) > designs.LONG_SERIES and self.bins.is_binned
        self._bins_slow_lines = self._is_long or len(time) > _LONGEST_UNBINNED

    @cached_property
    def _on_samples(self) -> _Likelihood:
        return _Likelihood(self.weighting, _unbinned(self.weighting))

    @cached_property
    def _on_bins(self) -> _Likelihood:
        return _Likelihood(self.weighting, self.bins)

    def is_red(self, fit: JointFit) -> bool:
        """Whether what the fit leaves is correlated enough to pay for a term."""
        return bool(self._on_samples.noise_of(fit).is_red[0])

    def trials(self, frequency: Floats) -> Floats:
        """The independent frequencies that a line competes with.

        Half of the allowed false alarms are spread evenly over frequency, and half evenly over its
        logarithm. So a wide range costs a slow line little, and a fast one at most a factor of 2.
        """
        floor = 1 / self._span
        octaves = math.log((self._grid.fmax + floor) / (self._grid.fmin + floor))
        logarithmic = (frequency + floor) * octaves * self._effective_span
        return 1e-9 + 2 * self.all_trials * logarithmic / (self.all_trials + logarithmic + 1e-300)

    def is_slow(self, frequency: Floats) -> Booleans:
        return self.bins.is_slow(frequency)

    def in_spectrum(self, model: FitSpectrum, frequency: Floats, power: Floats | float) -> Floats:
        """Against the levels of the model's spectrum, for peaks of this share of its residual."""
        trials = self.trials(frequency)
        wide, narrow = self.levels.at(model, frequency)
        return np.maximum(wide.false_alarm(power, trials), narrow.false_alarm(power, trials))

    def of_line(
        self, before: JointFit, after: FitSpectrum, line: int, group: Integers | None = None
    ) -> float:
        """`before` lacks that line. It is not searched for if it is a harmonic within `group`."""
        fit = after.fit
        lines = np.array([line])
        if fit.chi2 >= before.chi2:
            return 1.0
        if fit.chi2 <= SMALLEST_CHI2:
            return 0.0 if before.chi2 > SMALLEST_CHI2 else 1.0
        if not self.is_slow(fit.frequency[lines])[0]:
            power = before.chi2 / fit.chi2 - 1
            chance = float(self.in_spectrum(after, fit.frequency[lines], power)[0])
            if self._is_long or not _BEYOND_DOUBT < chance < _HOPELESS:
                return chance
        looks_white = group is None and fit.neighbour_sigmas < 1
        if looks_white and self.in_fixed_noise(before, fit, lines) > _HOPELESS:
            return 1.0
        return self.in_fitted_noise(before, fit, lines, group)

    def in_fixed_noise(self, before: JointFit, after: JointFit, lines: Integers) -> float:
        """Under the covariance that the fits are weighted by."""
        dof = after.dof + 3 * len(lines)
        gain = dof / 2 * math.log(before.chi2 / max(after.chi2, 1e-300))
        return self._chance(_Gains(gain=gain, fixed_gain=None, dof=dof), after, lines, lines)

    def in_fitted_noise(
        self, before: JointFit, after: JointFit, lines: Integers, group: Integers | None = None
    ) -> float:
        """By the likelihood ratio, with the likeliest noise for either fit.

        Where slow lines are judged in bins, the fast ones of a group are left to `of_line`.
        """
        if after.chi2 <= SMALLEST_CHI2:
            return 0.0
        slow = lines[self.is_slow(after.frequency[lines])] if self._bins_slow_lines else lines[:0]
        if len(slow):
            if len(slow) < len(lines):  # the fast ones' gain is not theirs
                before = after.without(slow)
            lines = slow
        elif self._is_long:
            return 0.0
        gains = (self._on_bins if len(slow) else self._on_samples).gains(before, after, lines)
        if gains is None:
            return self.in_fixed_noise(before, after, lines)
        return self._chance(gains, after, lines, lines if group is None else group)

    def model_columns(self, fit: JointFit) -> Floats:
        """Those that a fit of the noise allows for, at every sample, without the mean."""
        lines = np.argsort(fit.frequency)[:_MAX_MODEL_LINES]
        basis = self.weighting.projection.rows[:-1][1:_MAX_MODEL_COLUMNS] / self.weighting.weight
        return np.vstack([basis, _columns(_unbinned(self.weighting), fit, lines)])

    def variances(self, model: FitSpectrum) -> tuple[Floats, Floats]:
        """`JointFit.unit_variances`, and the variance of white noise as strong as each line's."""
        fit = model.fit
        unit = fit.unit_variances()
        level = fit.chi2 * self.levels.at(model, fit.frequency)[1].mean / 2
        slow = (
            _slowest(self.bins, fit, MAX_SLOW_LINES) if self.bins.is_binned else np.arange(len(fit))
        )
        if fit.design.is_whitened:
            level[self.is_slow(fit.frequency)] = fit.chi2 / fit.dof
            gain = fit.design.power_gain(fit.frequency)
            return unit * gain, level / gain
        if fit.chi2 <= SMALLEST_CHI2 or len(slow) == 0:
            return unit, level
        weighting = self.weighting
        covariance, is_red = weighted_covariance(
            self.bins,
            weighting.projection.rows[:-1],
            _columns(self.bins, fit, slow),
            weighting.weighted_residual(fit),
            fit.dof,
        )
        if not is_red:
            level[slow] = fit.chi2 / fit.dof
            return unit, level
        # Red noise also leaks in through the ends, which moves the frequency most.
        is_used = np.column_stack([np.ones((len(slow), 2), dtype=bool), fit.free[slow]])
        red = np.zeros(is_used.shape)
        red[is_used] = np.diag(covariance)[-int(is_used.sum()) :]
        is_seen = unit[:2, slow].sum(axis=0) < LOST
        slow, red = slow[is_seen], red[is_seen].T
        level[slow] = red[:2].sum(axis=0) / unit[:2, slow].sum(axis=0)
        unit[:, slow] = np.where(unit[:, slow] < LOST, red / level[slow], unit[:, slow])
        return unit, level

    def _chance(self, gains: _Gains, fit: JointFit, lines: Integers, group: Integers) -> float:
        is_tied = np.zeros(len(fit), dtype=bool)
        if len(group) > 1:
            is_tied[group] = harmonic_links(fit, group)[0]
        trials = self.trials(fit.frequency[lines[~is_tied[lines]]])
        harmonics = len(lines) - len(trials)
        fixed_gain = gains.fixed_gain
        is_lone = len(group) == 1 and fit.frequency[lines[0]] * self._span > _MANY_CYCLES
        if is_lone and fixed_gain is not None:
            fixed_gain = gains.gain
        return group_false_alarm(gains.gain, gains.dof, trials, harmonics, fixed_gain)


def _unbinned(weighting: Weighting) -> TimeBins:
    return TimeBins(weighting.stated.time, weighting.weight, most=len(weighting.weight))


def _slowest(bins: TimeBins, fit: JointFit, most: int) -> Integers:
    overlap = bins.overlap(fit.frequency)
    slowest = np.argsort(-overlap, kind="stable")[:most]
    return slowest[overlap[slowest] > SLOW]


def harmonic_links(fit: JointFit, lines: Integers) -> tuple[Booleans, Booleans]:
    """Which of the lines are low harmonics of a stronger one among them, and which have such."""
    frequency = fit.frequency[lines]
    amplitude = np.abs(fit.coefficients[lines])
    order = harmonic_order(frequency[:, None], frequency, fit.design.span)
    is_link = (order > 0) & (order <= _TIED_HARMONICS) & (amplitude[:, None] < amplitude)
    is_link &= frequency * fit.design.span > _FUNDAMENTAL_CYCLES
    return is_link.sum(axis=1) > 0, is_link.sum(axis=0) > 0


def _columns(bins: TimeBins, fit: JointFit, lines: Integers) -> Floats:
    return line_columns(bins, fit.frequency[lines], fit.coefficients[lines], fit.free[lines])


def _parameters(fit: JointFit, lines: Integers) -> int:
    return 2 * len(lines) + int(fit.free[lines].sum())
