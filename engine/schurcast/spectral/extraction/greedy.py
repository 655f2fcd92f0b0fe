"""Greedy selection of sinusoids on the running Schur state, with a test of each."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from schurcast.backend import ILL_CONDITIONED, Grid, ScanKernels, to_host
from schurcast.spectral.core.projection import Projection
from schurcast.spectral.core.state import SchurState
from schurcast.spectral.extraction.design import WINDOW_STEP, Design
from schurcast.spectral.extraction.joint import JointFit
from schurcast.spectral.extraction.noise import (
    FEW_CYCLES,
    NoiseEstimator,
    bins_near,
    false_alarm_of_drift,
    spectral_window,
)
from schurcast.types import Array, Floats

# In units of 1 / span.
_CLOSEST_CANDIDATE = 0.5
_NYQUIST_MARGIN = 0.05
_STALE_STATE = 0.1
_NEIGHBOURHOOD = 4

_COUPLED = 0.05  # the window's size at which one component disturbs another
_ALWAYS_JOINT = 8  # components

_REJECTIONS_TO_STOP = 8
_CLEARLY_BETTER = 12  # in chi-square, for two more parameters
_PROMISING = 0.7  # of the contrast that a significant peak has in white noise
_ROUGH, _FINE = 1e-2, 1e-8  # tolerances of the joint fit, between steps and at the end
_SMALLEST_CHI2 = 1e-20  # below this share, what is left is the rounding of the phases


@dataclass(frozen=True)
class _Model:
    """A joint fit, and the Schur state of its components where they stood when they entered.

    The state's orthonormal columns are not stored: row j of `expansions` holds column j's cosine
    and sine coefficient at each entered frequency.
    """

    fit: JointFit
    state: SchurState
    expansions: Array
    entered: Floats
    last_joint: tuple[int, float]  # the components and chi-square when all were last refitted


class GreedySearch:
    def __init__(
        self, projection: Projection, grid: Grid, backend: ScanKernels, refine: bool, known: Floats
    ) -> None:
        self.projection, self.grid, self.backend, self.refine = projection, grid, backend, refine
        self.span = projection.data.span
        rows, time = backend.to_device(projection.rows), backend.to_device(projection.data.time)
        cadence = projection.cadence
        self.nyquist = cadence.highest if cadence.exactly_even else np.inf
        highest = grid.fmax + grid.df
        if grid.fmax <= self.nyquist * (1 + 1e-9):
            highest = min(highest, self.nyquist - _NYQUIST_MARGIN / self.span)
        lowest = max(grid.fmin - grid.df, min(grid.fmin, 0.2 / self.span))
        self.design = Design(backend, time, rows[:-1], self.span, lowest, highest)
        self.window = spectral_window(self.design, grid)
        self.noise = NoiseEstimator(self.design, grid, self.window)
        self.trials = (grid.fmax - grid.fmin) * projection.effective_span

        fit = JointFit(self.design, rows[-1], 1.0 if projection.scale else 0.0)
        for frequency in known:
            fit = fit.extended(frequency, free=False)
        fit.converge(_FINE)
        self.model = self._rebuilt(fit)

    @property
    def fit(self) -> JointFit:
        return self.model.fit

    def run(self, limit: float, false_alarm: float | None) -> None:
        """Adds components until `limit` are found or none is significant."""
        found, failures, rejected, retry = 0, 0, np.empty(0), False
        while found < limit and self._has_room():
            frequency = self._best_candidate(rejected, false_alarm)
            if frequency is not None and self._try(frequency, false_alarm):
                found, failures, retry = found + 1, 0, len(rejected) > 0
                continue
            if frequency is not None:
                rejected, failures = np.append(rejected, frequency), failures + 1
            if frequency is None or failures >= _REJECTIONS_TO_STOP:
                # What failed earlier may pass against the lower noise or a fresher state.
                if self._is_stale(rejected):
                    self.model = self._rebuilt(self.fit)
                elif not retry:
                    break
                failures, rejected, retry = 0, np.empty(0), False
        self.fit.converge(_FINE)

    def noise_variance(self) -> Floats:
        """The variance of the white noise that has the residual's level at each component."""
        fit = self.fit
        power = self.model.state.power
        _, level = self.noise.levels(power, fit, fit.frequency, self._dof(fit))
        return fit.chi2 * level.mean / 2

    def _dof(self, fit: JointFit) -> int:
        return max(1, self.projection.dof - 2 * len(fit.free) - int(fit.free.sum()))

    def _has_room(self) -> bool:
        floor = max(_SMALLEST_CHI2, self.projection.rounding**2)
        return self._dof(self.fit) > (3 if self.refine else 2) and self.fit.chi2 > floor

    def _is_stale(self, rejected: Floats) -> bool:
        """Whether a component has left the place that the state knows, beside a failed peak."""
        entered = self.model.entered
        drifted = entered[np.abs(self.fit.frequency - entered) * self.span > _STALE_STATE]
        beside = np.abs(drifted[:, None] - rejected) * self.span < _CLOSEST_CANDIDATE
        return bool(beside.any())

    def _best_candidate(self, rejected: Floats, false_alarm: float | None) -> float | None:
        """The highest peak or, once one has failed, the highest that stands out locally."""
        xp, grid = self.backend.xp, self.grid
        power = self._resolved_power()
        near = bins_near(grid, self.fit.frequency, _CLOSEST_CANDIDATE / self.span * self.refine)
        closed = np.concatenate([near, bins_near(grid, rejected, max(1 / self.span, grid.df / 2))])
        if len(rejected) and false_alarm is not None:
            # A strong peak inflates the level around it by its own leakage.
            needed = _PROMISING * np.log((1 + self.trials) / false_alarm) * (1 - power) ** 2
            power = xp.where(self.noise.contrast(power) > needed, power, 0.0)
        power[self.backend.to_device(closed)] = 0.0
        best = xp.argmax(power)
        index, score = to_host(xp.stack([best.astype(float), power[best]]))
        return float(grid.at(index)) if score > 0 else None

    def _resolved_power(self) -> Array:
        """A copy of the state's power, in which only bins too close to the model stay unsure.

        Of the others, some explain nearly everything, and some (Nyquist) have one direction left.
        """
        state, xp = self.model.state, self.backend.xp
        power = state.power.copy()
        unsure = xp.flatnonzero(power < 0)
        cos_cos, cos_sin, sin_sin, with_cos, with_sin = state.fields[:, unsure]
        trace, determinant = cos_cos + sin_sin, cos_cos * sin_sin - cos_sin**2
        full = sin_sin * with_cos**2 - 2 * cos_sin * with_cos * with_sin + cos_cos * with_sin**2
        drop = xp.where(
            determinant > 1e-8 * trace,
            full / xp.maximum(determinant, 1e-30),
            (with_cos**2 + with_sin**2) / xp.maximum(trace, 1e-30),
        )
        power[unsure] = xp.where(
            trace > 1e-4, xp.minimum(drop / self.fit.chi2, 2.0), ILL_CONDITIONED
        )
        return power

    def _try(self, frequency: float, false_alarm: float | None) -> bool:
        """Fits one more component, and keeps it if it stands out from what it leaves behind."""
        before = self.model
        frequency, free = self._place(frequency)
        fit = before.fit.extended(frequency, free)
        members = self._coupled_to_newest(fit)
        fit.converge_some(members, _ROUGH if self.refine else _FINE)
        own_gain = before.fit.chi2 - fit.chi2
        if own_gain <= 0:
            return False
        # What the others miss by standing still stays small if they catch up now and then.
        count, chi2 = last_joint = before.last_joint
        if len(members) == len(fit.free):
            last_joint = len(fit.free), fit.chi2
        elif len(fit.free) > 1.25 * count or fit.chi2 < 0.25 * chi2:
            fit.converge(_ROUGH)
            last_joint = len(fit.free), fit.chi2
        after = self._with_columns(
            replace(before, fit=fit, state=before.state.copy(), last_joint=last_joint)
        )
        if false_alarm is not None and fit.chi2 > _SMALLEST_CHI2:
            dof, newest = self._dof(fit), fit.frequency[-1:]
            levels = self.noise.levels(after.state.power, fit, newest, dof)
            chances = [level.false_alarm(own_gain / fit.chi2, self.trials) for level in levels]
            if newest[0] * self.span < FEW_CYCLES:
                chances.append(false_alarm_of_drift(before.fit, fit, dof))
            if max(chances) > false_alarm:
                return False
        self.model = after
        return True

    def _coupled_to_newest(self, fit: JointFit) -> NDArray[np.intp]:
        if len(fit.free) <= _ALWAYS_JOINT or not self.refine:
            return np.arange(len(fit.free))
        distance = np.abs(fit.frequency - fit.frequency[-1]) * self.span
        lags = np.minimum(np.rint(distance / WINDOW_STEP), len(self.window) - 1).astype(np.int64)
        coupling = to_host(self.window[self.backend.to_device(lags)])
        return np.flatnonzero((distance < _NEIGHBOURHOOD) | (coupling > _COUPLED))

    def _place(self, frequency: float) -> tuple[float, bool]:
        """Where a candidate starts, and whether it may move."""
        if not self.refine or abs(frequency - self.nyquist) * self.span >= _CLOSEST_CANDIDATE:
            return frequency, self.refine
        # At the Nyquist frequency a sinusoid has no sine and no slope to follow.
        alone = JointFit(self.design, self.fit.residual, self.fit.chi2)
        on = alone.extended(self.nyquist, free=False)
        below = alone.extended(self.nyquist - 0.3 / self.span, free=True)
        on.converge(_ROUGH)
        below.converge(_ROUGH)
        if on.chi2 - below.chi2 <= _CLEARLY_BETTER * below.chi2 / self._dof(self.fit):
            return self.nyquist, False
        return float(below.frequency[0]), True

    def _rebuilt(self, fit: JointFit) -> _Model:
        xp, basis = self.backend.xp, self.design.basis
        state = SchurState(self.backend, self.design.time, basis[0], self.grid)
        state.add_columns(basis, xp.zeros(len(basis)), 1.0)
        model = _Model(fit, state, xp.zeros((0, 0)), np.empty(0), (len(fit.free), fit.chi2))
        return self._with_columns(model)

    def _with_columns(self, model: _Model) -> _Model:
        """Brings the components that the state lacks into it."""
        xp, fit = self.backend.xp, model.fit
        pair = xp.empty((0, len(fit.residual)))
        for frequency in fit.frequency[len(model.entered) :]:
            model.state.add_columns(pair, xp.zeros(2), 1.0)
            entered = np.append(model.entered, frequency)
            pair, expansions = self._orthonormal_pair(entered, model.expansions)
            model = replace(model, expansions=expansions, entered=entered)
        model.state.reset_residual(pair, fit.residual, fit.chi2**0.5)
        return model

    def _orthonormal_pair(self, entered: Floats, earlier: Array) -> tuple[Array, Array]:
        """The last frequency's two columns by Gram-Schmidt, and the recipes with theirs added."""
        backend, design, xp = self.backend, self.design, self.backend.xp
        tones, size = backend.to_device(entered), 2 * len(entered)
        expansions = xp.eye(size)
        expansions[:-2, :-2] = earlier
        new = expansions[-2:]
        pair = design.waves(tones[-1:], xp.ascontiguousarray(new[:, -2:]).view(complex))
        if size > 2:
            products = backend.direct_sums(design.time, design.basis[0], pair, tones[:-1])
            new[:, :-2] = -(products.view(float) @ earlier.T) @ earlier
            pair = design.waves(tones, new.view(complex))
        _normalise(pair[0], new[0])
        share = pair[0] @ pair[1]
        pair[1] -= share * pair[0]
        new[1] -= share * new[0]
        _normalise(pair[1], new[1])
        return pair, expansions


def _normalise(column: Array, expansion: Array) -> None:
    """To unit length, or to zero if it adds no direction; without a look at it from the host."""
    norm = (column @ column) ** 0.5
    factor = (norm > 1e-5) / (norm + 1e-300)
    column *= factor
    expansion *= factor
