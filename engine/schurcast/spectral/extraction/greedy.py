"""The search for lines under one set of weights: add what is significant, then revisit it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from schurcast.backend.arrays import to_host
from schurcast.backend.batch import Grid
from schurcast.backend.interface import ScanKernels
from schurcast.spectral.core.projection import Projection
from schurcast.spectral.core.refinement import highest_bins, max_candidates
from schurcast.spectral.extraction.design import Design
from schurcast.spectral.extraction.evidence import RED_ALLOWANCE, SMALLEST_CHI2, Evidence
from schurcast.spectral.extraction.joint import FINE, NEIGHBOURHOOD, ROUGH, JointFit, are_coupled
from schurcast.spectral.extraction.moves import (
    Rival,
    best_alias,
    refitted_around,
    with_line,
    without_line,
)
from schurcast.spectral.extraction.noise import bins_near
from schurcast.spectral.extraction.spectrum import FitSpectrum, ResidualSpectrum
from schurcast.types import Array, Booleans, Complexes, Floats, Progress

# In units of 1 / span.
_CLOSEST_CANDIDATE = 0.5
_NYQUIST_MARGIN = 0.05
_BEYOND_THE_RANGE = 1.0  # a line just outside is fitted there, lest others be invented to patch it

_COULD_WIN = 0.45  # of the best bin
_NOMINEES = 8
_PROMISING = 0.7  # of the contrast that a significant peak has in white noise
_MAX_AHEAD = 8  # lines that may be fitted on trial, to see the noise without them
_MISSES_AHEAD = 4  # such lines in a row that even white noise could have given
_LARGE_SHARE = 0.08  # of the residual: a few such lines could pass for most of the noise
_GROUP_MARGIN = 3.0  # for each further line of a group, since groups of any size are tried
_MAX_BATCH = 64
_STEPS_IN_A_BATCH = 4


@dataclass(frozen=True)
class Rules:
    grid: Grid
    is_grid_fixed: bool  # whether the caller chose df
    rate: float | None  # of exactly even times
    known: int
    limit: float  # with the known lines
    false_alarm: float | None
    refine: bool
    progress: Progress | None = None
    combinations: int = 0  # their highest order
    has_tides: bool = False  # whether the regressors' constituents are reported as lines


class GreedySearch:
    def __init__(self, projection: Projection, backend: ScanKernels, rules: Rules) -> None:
        self.projection, self.rules = projection, rules
        grid, span = rules.grid, float(projection.curves.span[0])
        rows, time = backend.to_device(projection.rows), backend.to_device(projection.curves.time)
        self.nyquist = np.inf if rules.rate is None else rules.rate / 2
        highest = grid.fmax + _BEYOND_THE_RANGE / span
        if grid.fmax <= self.nyquist * (1 + 1e-9):
            highest = min(highest, self.nyquist - _NYQUIST_MARGIN / span)
        lowest = max(grid.fmin - _BEYOND_THE_RANGE / span, min(grid.fmin, 0.2 / span))
        is_uniform = rules.rate is not None and _is_complete(projection, rules.rate)
        self.design = Design(backend, time, rows[:-1], span, lowest, highest, is_uniform)
        self.spectrum = ResidualSpectrum(
            self.design, grid, rules.rate, rules.is_grid_fixed, not rules.refine
        )
        self.evidence = Evidence(projection, self.design, self.spectrum.grid)
        self.fit = JointFit.empty(self.design, rows[-1])
        self.rivals: dict[int, list[Rival]] = {}
        self._model: FitSpectrum | None = None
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
        coefficients = (
            None if amplitudes is None else amplitudes / (self.projection.scale[0] or 1.0)
        )
        self.fit = self.fit.extended(frequency, free, coefficients).converged(
            ROUGH, steps=_STEPS_IN_A_BATCH
        )
        self._last_joint = len(self.fit), self.fit.chi2

    def run(self) -> None:
        """Until the limit is reached or nothing is significant, and no revisit changes that."""
        for _ in range(4):
            self.add_all()
            if not self.rules.refine or not self._revisit():
                break

    def finish(self) -> Booleans:
        """Keeps to the limit and the range, and converges. Returns which lines are at an edge."""
        grid, fit = self.rules.grid, self.fit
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
        return (margin < (0.02 if self.rules.refine else 1e-6)) & (
            np.arange(len(fit)) >= self.rules.known
        )

    def has_room(self, fit: JointFit) -> bool:
        floor = max(SMALLEST_CHI2, float(self.projection.rounding[0]) ** 2)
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
                rejected, grew_since = np.empty(0), False
            else:
                break
        self._exhausted = self.fit

    def _add_some(self, rejected: Floats) -> Floats:
        """Tries the highest peak, then those that stand out locally.

        Returns all that have failed.
        """
        model, false_alarm = self.model, self.rules.false_alarm
        if len(rejected) == 0:
            frequency, power = self._peaks(model, rejected, _COULD_WIN)
            if (
                len(frequency) == 0
                or self._add_batch(frequency, power)
                or self._add_tested(frequency, power, looks_ahead=True)
            ):
                return rejected
            rejected = frequency[:1]
        if false_alarm is None:
            return rejected
        # A strong peak inflates the level around it by its own leakage.
        needed = _PROMISING * math.log((1 + self.evidence.all_trials) / false_alarm)
        is_promising = self.evidence.noise.contrast(model.power) > needed * (1 - model.power) ** 2
        frequency, power = self._peaks(model, rejected, 0.0, is_promising)
        for first in range(min(_NOMINEES, len(frequency))):
            is_rival = power[first:] > _COULD_WIN * power[first]
            rivals = frequency[first:][is_rival], power[first:][is_rival]
            if self._add_batch(*rivals) or self._add_tested(
                rivals[0][:1], rivals[1][:1], looks_ahead=False
            ):
                break
            rejected = np.append(rejected, frequency[first])
        return rejected

    def _peaks(
        self, model: FitSpectrum, rejected: Floats, share: float, is_open: Array | None = None
    ) -> tuple[Floats, Floats]:
        """The frequency and power of the highest peaks apart from the lines, best first."""
        grid, backend, span = self.spectrum.grid, self.design.backend, self.design.span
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
        before, own, after = np.sqrt(to_host(model.power[around]).astype(float))
        is_inner = (own > before) & (own > after)
        shift = is_inner * 0.5 * (after - before) / np.where(is_inner, 2 * own - before - after, 1)
        heights = (own + 0.25 * (after - before) * shift) ** 2
        order = np.argsort(-heights, kind="stable")
        return grid.at(bins + shift)[order], heights[order]

    def _add_batch(self, frequency: Floats, power: Floats) -> bool:
        """Adds at once the peaks of a periodogram that are plainly significant and far apart."""
        model, design, rules = self.model, self.design, self.rules
        if model.entered is not None:
            return False
        frequency, power, fit = frequency[: 4 * _MAX_BATCH], power[: 4 * _MAX_BATCH], model.fit
        is_plain = ~np.triu(are_coupled(design, frequency, frequency), 1).any(axis=0)
        is_plain &= np.abs(frequency - self.nyquist) * design.span > NEIGHBOURHOOD
        is_beside = (np.abs(frequency[:, None] - fit.frequency) * design.span < NEIGHBOURHOOD).any(
            axis=1
        )
        is_plain &= ~(is_beside & (power > 2 * _LARGE_SHARE))
        chosen = np.flatnonzero(is_plain)[:_MAX_BATCH]
        if rules.false_alarm is not None and is_plain[0]:
            chance = self.evidence.in_spectrum(model, frequency[chosen], power[chosen])
            chosen = chosen[
                (chance < rules.false_alarm / 10) & ~self.evidence.is_slow(frequency[chosen])
            ]
        if len(chosen) == 0 or chosen[0] != 0:
            return False
        room = int(min(rules.limit - len(fit), max(1, fit.dof // 6), len(chosen)))
        chosen = chosen[power[chosen] > 0.9 * power[chosen[room - 1]]]  # the fit settles near ties
        grown = refitted_around(
            fit.extended(frequency[chosen]), frequency[chosen], _STEPS_IN_A_BATCH
        )
        for line in range(len(fit), len(grown)):
            grown = best_alias(grown, line, rules.grid, self.evidence)[0]
        weakest = len(fit) + np.argsort(-np.abs(grown.coefficients[len(fit) :]))[room:]
        if grown.chi2 >= fit.chi2:
            return False
        self.fit = grown.without(weakest)
        return True

    def _add_tested(self, frequency: Floats, power: Floats, looks_ahead: bool) -> bool:
        """Adds the best peak if it is significant, alone or together with the next few."""
        start, evidence, false_alarm = self.model, self.evidence, self.rules.false_alarm
        if false_alarm is not None and power[0] < _LARGE_SHARE and start.entered is None:
            in_white = math.exp(-0.6 * start.fit.dof * power[0]) * evidence.trials(frequency[0])
            if (
                min(
                    in_white if looks_ahead or evidence.is_slow(frequency[:1])[0] else 1,
                    evidence.in_spectrum(start, frequency[:1], 1.2 * power[0])[0],
                )
                > 10 * false_alarm
            ):
                return False
        model = self.spectrum.of(self._with_best(start, frequency), start)
        if model.fit.chi2 >= start.fit.chi2:
            return False
        if false_alarm is None or evidence.of_line(start.fit, model, len(start.fit)) <= false_alarm:
            self.fit, self._model = model.fit, model
            return True
        return looks_ahead and self._add_group(start, model, float(power[0]), false_alarm)

    def _add_group(
        self, start: FitSpectrum, model: FitSpectrum, power: float, false_alarm: float
    ) -> bool:
        """Lines that are not fitted yet look like noise. A few more may show what the noise is."""
        evidence, before, misses = self.evidence, start.fit, 0
        for _ in range(1, _MAX_AHEAD):
            newest = np.array([len(before)])
            misses = misses + 1 if evidence.in_white_noise(before, model.fit, newest) > 0.1 else 0
            if misses >= (1 if power < _LARGE_SHARE else _MISSES_AHEAD):
                return False
            frequency, powers = self._peaks(model, np.empty(0), _COULD_WIN)
            if (
                len(frequency) == 0
                or model.fit.dof < start.fit.dof / 2 + 3
                or not self.has_room(model.fit)
            ):
                return False
            before, power = model.fit, float(powers[0])
            model = self.spectrum.of(self._with_best(model, frequency), model)
            is_plain = evidence.in_white_noise(before, model.fit, newest + 1) < 10 * false_alarm
            if (
                is_plain
                and (kept := self._significant_part(start.fit, model, false_alarm)) is not None
            ):
                self.fit, self._model = kept.fit, kept
                return True
        return False

    def _with_best(self, model: FitSpectrum, frequency: Floats) -> JointFit:
        """The best bin need not lie on the best peak, so every peak that could win is refined."""
        fit, design = model.fit, self.design
        if not self.rules.refine:
            return fit.extended(frequency[:1], free=False).converged(FINE)
        starts = [frequency[0]]
        if len(frequency) > 1 and model.entered is not None:
            best = design.best_peaks(fit.residual, frequency, self.spectrum.grid.df, 1).frequency[
                0, 0
            ]
            starts += [best] * bool(abs(best - starts[0]) * design.span > 0.5)
        grown = min(
            (with_line(fit, start, self.nyquist) for start in starts), key=lambda own: own.chi2
        )
        return best_alias(grown, len(fit), self.rules.grid, self.evidence)[0]

    def _significant_part(
        self, before: JointFit, model: FitSpectrum, false_alarm: float
    ) -> FitSpectrum | None:
        """The new lines that are significant both as a group and each beside the others."""
        evidence = self.evidence
        while len(lines := np.arange(len(before), len(model.fit))):
            bar = false_alarm / _GROUP_MARGIN ** (len(lines) - 1)
            if evidence.in_white_noise(before, model.fit, lines) > bar:
                return None
            if evidence.in_red_noise(before, model.fit, lines) > RED_ALLOWANCE * bar:
                # The higher peaks may be noise that hid the last one.
                last = refitted_around(model.fit.without(lines[:-1]), model.fit.frequency[lines])
                if len(lines) == 1 or not evidence.is_slow(last.frequency[-1:])[0]:
                    return None
                is_kept = (
                    evidence.of_line(before, replace(model, fit=last), len(before)) <= false_alarm
                )
                return self.spectrum.of(last, model) if is_kept else None
            rests = [without_line(model.fit, line) for line in lines.tolist()]
            chances = [
                evidence.of_line(rest, model, line)
                for rest, line in zip(rests, lines.tolist(), strict=True)
            ]
            if max(chances) <= false_alarm:
                return model
            model = self.spectrum.of(rests[np.argmax(chances)], model)
        return None

    def _catch_up(self) -> None:
        """What the other lines miss by standing still stays small if they are refitted now and
        then.
        """
        count, chi2 = self._last_joint
        is_local = len(self.fit.coupled_to(self.fit.frequency[-1:])) < len(self.fit)
        if is_local and (len(self.fit) > 1.5 * count or self.fit.chi2 < 0.25 * chi2):
            self.fit = self.fit.converged(ROUGH, steps=2 if self.design.is_long else 20)
            self._last_joint = len(self.fit), self.fit.chi2

    def _revisit(self) -> bool:
        """Swaps lines for likelier aliases, and drops those that the others have made needless."""
        evidence, false_alarm, start = self.evidence, self.rules.false_alarm, self.fit
        self.rivals, has_changed = {}, False
        for line in np.flatnonzero(start.free).tolist():
            fit, self.rivals[line] = best_alias(self.fit, line, self.rules.grid, evidence)
            has_changed, self.fit = has_changed or fit is not self.fit, fit
        if false_alarm is None or len(self.fit) < 2:
            return has_changed
        fit = self.fit
        level = (
            max(fit.chi2, SMALLEST_CHI2) * evidence.noise.levels(self.model, fit.frequency)[1].mean
        )
        height = np.abs(fit.coefficients) ** 2 / (fit.unit_variances()[0] * level)
        is_doubtful = fit.free & (
            height < np.log(1 + evidence.trials(fit.frequency) / false_alarm) - 4
        )
        for frequency in fit.frequency[is_doubtful][
            np.argsort(np.abs(fit.coefficients[is_doubtful]))
        ]:
            line = int(
                np.where(self.fit.free, np.abs(self.fit.frequency - frequency), np.inf).argmin()
            )
            rest, model = (
                without_line(self.fit, line),
                replace(self._model or self.model, fit=self.fit),
            )
            if evidence.of_line(rest, model, line) > 10 * false_alarm:
                self.fit, self.rivals, has_changed = rest, {}, True
        return has_changed


def _is_complete(projection: Projection, rate: float) -> bool:
    """Whether every step of the lattice has one sample, all of the same weight."""
    time, weight = projection.curves.time, projection.rows[0]
    if round(projection.curves.span[0] * rate) != len(time) - 1 or weight.min() != weight.max():
        return False
    gaps = np.diff(time)
    return bool(gaps.max() - gaps.min() < 1e-6 / rate)
