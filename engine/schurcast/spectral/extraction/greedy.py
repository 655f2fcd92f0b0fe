"""The search for lines under one set of weights: add what is significant, then revisit it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from schurcast.backend.arrays import to_host
from schurcast.backend.interface import ScanKernels
from schurcast.spectral.core.refinement import highest_bins, max_candidates
from schurcast.spectral.extraction.evidence import SMALLEST_CHI2, Evidence, harmonic_links
from schurcast.spectral.extraction.joint import FINE, NEIGHBOURHOOD, ROUGH, JointFit, are_coupled
from schurcast.spectral.extraction.levels import bins_near
from schurcast.spectral.extraction.moves import (
    Rival,
    best_alias,
    refitted_around,
    with_line,
    without_line,
)
from schurcast.spectral.extraction.rules import Rules
from schurcast.spectral.extraction.spectrum import FitSpectrum, ResidualSpectrum
from schurcast.spectral.extraction.weighting import Weighting
from schurcast.types import Array, Booleans, Complexes, Floats

_CLOSEST_CANDIDATE = 0.5  # to a line, in units of 1 / span

# These trade time against missed lines. The seeded cases in tests/spectral/extraction set them.
_COULD_WIN = 0.45  # of the best bin
_NOMINEES = 8
_PROMISING = 0.7  # of the contrast that a significant peak has in white noise
_MAX_AHEAD = 8  # lines that may be fitted on trial, to see the noise without them
_MISSES_AHEAD = 4  # such lines in a row that even white noise could have given
_MISS = 0.1  # the false alarm of one of those
_LARGE_SHARE = 0.11  # of the residual: _MAX_AHEAD such lines could pass for most of the noise
_STRONG_SHARE = 0.16  # such a peak beside a line may show that the line should be split
_TRIED_HARMONICS = 3
_REFINED_GAIN = 1.2  # the most that refining adds to a periodogram's peak
_NEAR_TIE = 0.9  # of a peak's power
_MAX_BATCH = 64
_STEPS_IN_A_BATCH = 4
_DOF_PER_BATCHED_LINE = 6
_MAX_REVISITS = 4
# All lines are refitted when their number or the chi-square has changed by these factors.
_MORE_LINES = 1.5
_LOWER_CHI2 = 0.25

# Factors on the false alarm. bench/calibration.py checks what they let through.
_GROUP_MARGIN = 3.0  # stricter for each line beyond a pair, since groups of any size are tried
_LENIENCY = 10.0  # for a rough test, and for a line that is held beside others which are sure
_SURE_HEIGHT = 4.0  # in ln(false alarm): a line this far short of a new one's bar is tested again


class Miss(NamedTuple):
    """A candidate that failed its test."""

    frequency: float
    false_alarm: float
    after: JointFit | None  # the fit that it would have joined


class GreedySearch:
    def __init__(self, weighting: Weighting, backend: ScanKernels, rules: Rules) -> None:
        self.weighting = weighting
        self.rules = rules
        rows = backend.to_device(weighting.rows)
        self.design = rules.design(weighting, rows, backend)
        self.spectrum = ResidualSpectrum(
            self.design, rules.grid, rules.rate, rules.is_grid_fixed, not rules.refine
        )
        self.evidence = Evidence(weighting, self.design, self.spectrum.grid)
        self.fit = JointFit.empty(self.design, rows[-1])
        self.rivals: dict[int, list[Rival]] = {}
        self._model: FitSpectrum | None = None
        self.nearest_miss = Miss(frequency=math.nan, false_alarm=math.inf, after=None)
        self._lines_at_start = 0
        self._exhausted: JointFit | None = None
        self._last_joint = 0, self.fit.chi2  # the lines and chi-square when all were last refitted

    @property
    def model(self) -> FitSpectrum:
        if self._model is None or self._model.fit is not self.fit:
            self._model = self.spectrum.of(self.fit, self._model)
        return self._model

    def start_from(
        self, frequency: Floats, free: Booleans, amplitudes: Complexes | None = None
    ) -> None:
        """`amplitudes`: the coefficients, in the data's units."""
        coefficients = None if amplitudes is None else amplitudes / (self.weighting.scale or 1.0)
        self.fit = self.fit.extended(frequency, free, coefficients).converged(
            ROUGH, steps=_STEPS_IN_A_BATCH
        )
        self._last_joint = len(self.fit), self.fit.chi2
        self._lines_at_start = len(self.fit)

    def white_power(self) -> Array:
        """The spectrum of what the fit leaves, as if the noise were white."""
        if not self.design.is_whitened:
            return self.model.power
        backend = self.design.backend
        residual = self.weighting.weighted_residual(self.fit)
        rows = backend.to_device(
            residual[None] * (2 / max(float(residual @ residual), 1e-300)) ** 0.5
        )
        return (
            abs(backend.grid_sums(self.design.time, self.design.weight, rows, self.rules.grid)[0])
            ** 2
        )

    def run(self) -> None:
        """Until the limit is reached or nothing is significant, and no revisit changes that."""
        for _ in range(_MAX_REVISITS):
            self.add_all()
            if not self.rules.refine or not self._revisit():
                break

    def finish(self) -> Booleans:
        """Keeps to the limit and the range, and converges. Returns which lines are at an edge."""
        grid = self.rules.grid
        fit = self.fit
        if len(fit) > self.rules.limit:
            fit = fit.without(np.arange(int(self.rules.limit), len(fit)))
        fit = fit.converged(FINE)
        inside = np.clip(fit.frequency, grid.fmin, grid.fmax)
        outside = np.flatnonzero(fit.free & (inside != fit.frequency))
        if len(outside):
            is_held = np.isin(np.arange(len(fit)), outside)
            held = replace(fit.moved(outside, inside[outside]), free=fit.free & ~is_held)
            fit = replace(held.converged(FINE), free=fit.free)
        if len(fit) == len(self.fit) and len(outside) == 0:  # the spectrum has hardly changed
            self._model = replace(self.model, fit=fit)
        self.fit = fit
        margin = np.minimum(fit.frequency - grid.fmin, grid.fmax - fit.frequency) * self.design.span
        is_found = np.arange(len(fit)) >= self.rules.known
        return is_found & (margin < (0.02 if self.rules.refine else 1e-6))

    def has_room(self, fit: JointFit) -> bool:
        """Whether samples are left for a line's parameters, and more than rounding to fit."""
        floor = max(SMALLEST_CHI2, float(self.weighting.projection.rounding[0]) ** 2)
        return fit.dof > (3 if self.rules.refine else 2) and fit.chi2 > floor

    def add_all(self) -> None:
        if self.fit is self._exhausted:
            return
        rejected: Floats = np.empty(0)
        grew_since = False
        while len(self.fit) < self.rules.limit and self.has_room(self.fit):
            before = len(self.fit)
            rejected = self._add_some(rejected)
            if len(self.fit) > before:
                self._catch_up()
                grew_since = len(rejected) > 0
                if self.rules.progress is not None:
                    self.rules.progress(len(self.fit) - before)
            elif grew_since:  # what failed earlier may pass against the lower noise
                rejected = np.empty(0)
                grew_since = False
            else:
                break
        self._exhausted = self.fit

    def _add_some(self, rejected: Floats) -> Floats:
        """Tries the highest peak, then those that stand out locally.

        Returns all that have failed.
        """
        model = self.model
        false_alarm = self.rules.false_alarm
        if len(rejected) == 0:
            frequency, power = self._peaks(model, rejected, _COULD_WIN)
            if (
                len(frequency) == 0
                or self._add_batch(frequency, power)
                or self._add_tested(frequency, power, rejected, looks_ahead=True)
            ):
                return rejected
            rejected = frequency[:1]
        if false_alarm is None:
            return rejected
        if self.design.is_whitened:
            self._add_absorbed(rejected)
            return rejected
        if self.rules.may_whiten and self.evidence.is_red(self.fit):
            return rejected
        # A strong peak inflates the level around it by its own leakage.
        needed = _PROMISING * math.log((1 + self.evidence.all_trials) / false_alarm)
        is_promising = self.evidence.levels.contrast(model.power) > needed * (1 - model.power) ** 2
        frequency, power = self._peaks(model, rejected, 0.0, is_promising)
        for first in range(min(_NOMINEES, len(frequency))):
            is_rival = np.flatnonzero(power[first:] > _COULD_WIN * power[first]) + first
            best = is_rival[:1]
            if self._add_batch(frequency[is_rival], power[is_rival]) or self._add_tested(
                frequency[best], power[best], rejected, looks_ahead=False
            ):
                break
            rejected = np.append(rejected, frequency[first])
        return rejected

    def _add_absorbed(self, rejected: Floats) -> None:
        """Tries the white spectrum's highest peak, which the covariance may have absorbed."""
        if len(self.fit) > self._lines_at_start:  # otherwise the white search has just tried it
            white = replace(self.model, power=self.white_power())
            frequency, power = self._peaks(white, rejected, _COULD_WIN)
            if len(frequency):
                self._add_tested(frequency[:1], power[:1], rejected, looks_ahead=False)

    def _peaks(
        self, model: FitSpectrum, rejected: Floats, share: float, is_open: Array | None = None
    ) -> tuple[Floats, Floats]:
        """The frequency and power of the highest peaks apart from the lines, best first."""
        grid = self.spectrum.grid
        backend = self.design.backend
        span = self.design.span
        near = bins_near(grid, model.fit.frequency, _CLOSEST_CANDIDATE / span * self.rules.refine)
        closed = np.concatenate([near, bins_near(grid, rejected, max(1 / span, grid.df / 2))])
        power = model.power.copy() if is_open is None else model.power * is_open
        power[backend.to_device(closed)] = 0.0
        bins, heights = highest_bins(
            power, max_candidates(1, len(self.design.time)) + 4 * _MAX_BATCH, 1, share
        )
        if model.entered is not None:
            return grid.at(bins), heights
        # A parabola through the amplitudes of three bins.
        around = backend.to_device(np.clip(bins + np.array([[-1], [0], [1]]), 0, grid.bins - 1))
        before, centre, after = np.sqrt(to_host(model.power[around]).astype(float))
        is_inner = (centre > before) & (centre > after)
        bend = np.where(is_inner, 2 * centre - before - after, 1)
        shift = is_inner * 0.5 * (after - before) / bend
        heights = (centre + 0.25 * (after - before) * shift) ** 2
        order = np.argsort(-heights, kind="stable")
        return grid.at(bins + shift)[order], heights[order]

    def _add_batch(self, frequency: Floats, power: Floats) -> bool:
        """Adds at once the peaks of a periodogram that are plainly significant and far apart."""
        model = self.model
        design = self.design
        rules = self.rules
        if model.entered is not None:
            return False
        fit = model.fit
        frequency = frequency[: 4 * _MAX_BATCH]
        power = power[: 4 * _MAX_BATCH]
        # Left out: peaks that a higher one disturbs, and strong ones that may be part of a line.
        is_plain = ~np.triu(are_coupled(design, frequency, frequency), 1).any(axis=0)
        is_plain &= np.abs(frequency - self.rules.nyquist) * design.span > NEIGHBOURHOOD
        distance = np.abs(frequency[:, None] - fit.frequency) * design.span
        is_beside = (distance < NEIGHBOURHOOD).any(axis=1)
        is_plain &= ~(is_beside & (power > _STRONG_SHARE))
        chosen = np.flatnonzero(is_plain)[:_MAX_BATCH]
        if rules.false_alarm is not None and is_plain[0]:
            chance = self.evidence.in_spectrum(model, frequency[chosen], power[chosen])
            is_fast = ~self.evidence.is_slow(frequency[chosen])
            chosen = chosen[is_fast & (chance < rules.false_alarm / _LENIENCY)]
        if len(chosen) == 0 or chosen[0] != 0:
            return False
        room = int(
            min(rules.limit - len(fit), max(1, fit.dof // _DOF_PER_BATCHED_LINE), len(chosen))
        )
        chosen = chosen[power[chosen] > _NEAR_TIE * power[chosen[room - 1]]]  # the fit decides
        grown = refitted_around(
            fit.extended(frequency[chosen]), frequency[chosen], _STEPS_IN_A_BATCH
        )
        for line in range(len(fit), len(grown)):
            grown = best_alias(grown, line, rules.grid)[0]
        weakest = len(fit) + np.argsort(-np.abs(grown.coefficients[len(fit) :]))[room:]
        if grown.chi2 >= fit.chi2:
            return False
        self.fit = grown.without(weakest)
        return True

    def _add_tested(
        self, frequency: Floats, power: Floats, rejected: Floats, looks_ahead: bool
    ) -> bool:
        """Adds the best peak if it is significant, alone or together with the next few."""
        start = self.model
        false_alarm = self.rules.false_alarm
        if false_alarm is not None and self._is_hopeless(frequency[:1], power[0], looks_ahead):
            return False
        grown = self._with_best(start, frequency)
        # A peak may turn out to be an alias of one that has failed.
        is_known = np.abs(rejected - grown.frequency[-1]) * self.design.span < _CLOSEST_CANDIDATE
        if grown.chi2 >= start.fit.chi2 or is_known.any():
            return False
        model = self.spectrum.of(grown, start)
        if false_alarm is None:
            self._accept(model)
            return True
        chance = self.evidence.of_line(start.fit, model, len(start.fit))
        if chance <= false_alarm:
            self._accept(model)
            return True
        if chance < self.nearest_miss.false_alarm or self.nearest_miss.after is not start.fit:
            self.nearest_miss = Miss(float(grown.frequency[-1]), chance, start.fit)
        if not looks_ahead:
            return False
        if chance < _MISS and self._add_with_harmonics(start, model, false_alarm):
            return True
        return self._add_group(start, model, float(power[0]), false_alarm)

    def _add_with_harmonics(
        self, start: FitSpectrum, model: FitSpectrum, false_alarm: float
    ) -> bool:
        """A line that nearly passes may be a shape whose weak harmonics pass for noise."""
        fundamental = model.fit.frequency[-1]
        for order in range(2, _TRIED_HARMONICS + 1):
            frequency = np.array([order * fundamental])
            distance = np.abs(model.fit.frequency - frequency) * self.design.span
            is_open = frequency[0] < self.rules.grid.fmax and distance.min() > 1
            if not (self.rules.refine and is_open and model.fit.dof > start.fit.dof / 2 + 3):
                break
            model = self.spectrum.of(
                refitted_around(model.fit.extended(frequency), frequency), model
            )
            if (kept := self._significant_part(start.fit, model, false_alarm)) is not None:
                self._accept(kept)
                return True
        return False

    def _accept(self, model: FitSpectrum) -> None:
        self.fit = model.fit
        self._model = model

    def _is_hopeless(self, frequency: Floats, power: float, looks_ahead: bool) -> bool:
        """Whether a weak peak is so far from significant that it need not be fitted."""
        model = self.model
        evidence = self.evidence
        if power >= _LARGE_SHARE:
            return False
        # Where a fit is cheap, so is the hope that the peak is the first of a group.
        bar = max(_LENIENCY * (self.rules.false_alarm or 0), _MISS * (model.entered is not None))
        power *= _REFINED_GAIN
        chance = math.exp(model.fit.dof / 2 * math.log1p(-power)) * float(
            evidence.trials(frequency)[0]
        )
        if model.entered is not None and evidence.is_slow(frequency)[0]:
            return bool(chance > bar)
        if not (looks_ahead or evidence.is_slow(frequency)[0]):
            chance = 1.0
        chance = min(chance, evidence.in_spectrum(model, frequency, power)[0])
        return bool(chance > bar)

    def _add_group(
        self, start: FitSpectrum, model: FitSpectrum, power: float, false_alarm: float
    ) -> bool:
        """Lines that are not fitted yet look like noise. A few more may show what the noise is."""
        evidence = self.evidence
        before = start.fit
        misses = 0
        for _ in range(1, _MAX_AHEAD):
            newest = np.array([len(before)])
            misses = misses + 1 if evidence.in_fixed_noise(before, model.fit, newest) > _MISS else 0
            if misses >= (1 if power < _LARGE_SHARE else _MISSES_AHEAD):
                return False
            frequency, powers = self._peaks(model, np.empty(0), _COULD_WIN)
            # The trial lines may take half of the data's freedom at most.
            is_spent = model.fit.dof < start.fit.dof / 2 + 3 or not self.has_room(model.fit)
            if len(frequency) == 0 or is_spent:
                return False
            before = model.fit
            # The likeliest next line, by its gain less the logarithm of its trials.
            gains = -before.dof / 2 * np.log1p(-np.minimum(powers, 1 - 1e-15))
            best = int((gains - np.log1p(evidence.trials(frequency))).argmax())
            power = float(powers[best])
            model = self.spectrum.of(self._with_line(before, frequency[best]), model)
            if evidence.in_fixed_noise(before, model.fit, newest + 1) > _LENIENCY * false_alarm:
                continue
            if (kept := self._significant_part(start.fit, model, false_alarm)) is not None:
                self._accept(kept)
                return True
        return False

    def _with_line(self, fit: JointFit, frequency: float) -> JointFit:
        if self.rules.refine:
            return with_line(fit, frequency, self.rules.nyquist)
        return fit.extended(np.array([frequency]), free=False).converged(FINE)

    def _with_best(self, model: FitSpectrum, frequency: Floats) -> JointFit:
        """The best bin need not lie on the best peak, so every peak that could win is refined."""
        fit = model.fit
        design = self.design
        starts = [frequency[0]]
        if self.rules.refine and len(frequency) > 1 and model.entered is not None:
            peaks = design.best_peaks(fit.residual, frequency, self.spectrum.grid.df, 1)
            best = peaks.frequency[0, 0]
            if abs(best - starts[0]) * design.span > _CLOSEST_CANDIDATE:
                starts.append(best)
        grown = min((self._with_line(fit, start) for start in starts), key=lambda trial: trial.chi2)
        return best_alias(grown, len(fit), self.rules.grid)[0]

    def _significant_part(
        self, before: JointFit, model: FitSpectrum, false_alarm: float
    ) -> FitSpectrum | None:
        """The new lines that are significant both as a group and each beside the others."""
        evidence = self.evidence
        lines = np.arange(len(before), len(model.fit))
        bar = false_alarm / _GROUP_MARGIN ** max(len(lines) - 2, 0)
        if len(lines) == 0 or evidence.in_fixed_noise(before, model.fit, lines) > bar:
            return None
        if evidence.in_fitted_noise(before, model.fit, lines) > bar:
            return self._last_alone(before, model, false_alarm)
        # A line whose harmonics are in the group is as sure as the group.
        is_harmonic, has_harmonics = harmonic_links(model.fit, lines)
        doubtful = lines[is_harmonic | ~has_harmonics].tolist()
        rests = [without_line(model.fit, line) for line in doubtful]
        chances = [
            evidence.of_line(rest, model, line, lines)
            for rest, line in zip(rests, doubtful, strict=True)
        ]
        if max(chances) <= false_alarm:
            return model
        fewer = self.spectrum.of(rests[np.argmax(chances)], model)
        kept = self._significant_part(before, fewer, false_alarm)
        # A member that nearly passes stays only if the others cannot stand without it.
        is_needed = kept is None and len(lines) > 1 and max(chances) <= _LENIENCY * false_alarm
        return model if is_needed else kept

    def _last_alone(
        self, before: JointFit, model: FitSpectrum, false_alarm: float
    ) -> FitSpectrum | None:
        """The higher peaks of a group may be noise that hid the last one."""
        lines = np.arange(len(before), len(model.fit))
        frequency = model.fit.frequency[lines]
        if self.rules.may_whiten or len(lines) == 1 or not self.evidence.is_slow(frequency[-1:])[0]:
            return None
        last = refitted_around(model.fit.without(lines[:-1]), frequency)
        chance = self.evidence.of_line(before, replace(model, fit=last), len(before))
        return self.spectrum.of(last, model) if chance <= false_alarm else None

    def _catch_up(self) -> None:
        """Lines that stand still miss little, if all are refitted now and then."""
        count, chi2 = self._last_joint
        is_local = len(self.fit.coupled_to(self.fit.frequency[-1:])) < len(self.fit)
        if is_local and (len(self.fit) > _MORE_LINES * count or self.fit.chi2 < _LOWER_CHI2 * chi2):
            self.fit = self.fit.converged(ROUGH, steps=2 if self.design.is_long else 20)
            self._last_joint = len(self.fit), self.fit.chi2

    def _revisit(self) -> bool:
        """Swaps lines for likelier aliases, and drops those that the others have made needless."""
        evidence = self.evidence
        false_alarm = self.rules.false_alarm
        start = self.fit
        self.rivals = {}
        for line in np.flatnonzero(start.free).tolist():
            self.fit, self.rivals[line] = best_alias(self.fit, line, self.rules.grid)
        fit = self.fit
        if false_alarm is None or len(fit) < 2:
            return fit is not start
        # A line's gain in ln(likelihood), from its amplitude over that amplitude's error.
        level = evidence.levels.at(self.model, fit.frequency)[1].mean
        variance = fit.unit_variances()[0] * level * max(fit.chi2, SMALLEST_CHI2)
        height = np.abs(fit.coefficients) ** 2 / variance
        needed = np.log(1 + evidence.trials(fit.frequency) / false_alarm) - _SURE_HEIGHT
        doubtful = np.flatnonzero(fit.free & (height < needed))
        for frequency in fit.frequency[doubtful[np.argsort(np.abs(fit.coefficients[doubtful]))]]:
            distance = np.where(self.fit.free, np.abs(self.fit.frequency - frequency), np.inf)
            line = int(distance.argmin())
            rest = without_line(self.fit, line)
            model = replace(self._model or self.model, fit=self.fit)
            if evidence.of_line(rest, model, line) > _LENIENCY * false_alarm:
                self.fit = rest
                self.rivals = {}
        return self.fit is not start
