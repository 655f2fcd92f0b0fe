"""The joint least-squares fit of sinusoids, frequencies included.

The linear part of the model is projected out, as in variable projection. Steps use the exact
gradient, and a Gauss-Newton matrix that is built from sums of the window. So a step costs O(N K),
and nothing of size N x K is stored.
"""

from dataclasses import dataclass, replace

import numpy as np

from schurcast.spectral.extraction.design import Design
from schurcast.types import Array, Booleans, Complexes, Floats, Integers

ROUGH, FINE = 1e-2, 1e-8  # tolerances of the fit, between steps and at the end

# In units of 1 / span.
CLOSE_PAIR, _CLOSEST_PAIR = 0.25, 0.02
NEIGHBOURHOOD = 4
_LONGEST_STEP = 0.25
_STALE_SHIFT = 0.01

_CANCELLING = 0.35  # |a + b| / (|a| + |b|), below which a close pair may come no closer
LEAST_NET_POWER = 0.02  # the same limit for any cluster; see `cancellation`
COUPLED = 0.1  # the window's size at which one line disturbs another
_LEAST_DAMPING = 1e-10
_MAX_STEPS, _MAX_SWEEPS, _STEPS_PER_SWEEP = 60, 8, 6
_ALWAYS_JOINT, _GROUP, _LARGEST_GROUP = 8, 32, 300  # lines


@dataclass(frozen=True)
class JointFit:
    """data = basis' c + weight * sum(re cos(2 pi f t) + im sin(2 pi f t)) + residual."""

    design: Design
    frequency: Floats
    coefficients: Complexes
    free: Booleans
    residual: Array
    chi2: float

    @classmethod
    def empty(cls, design: Design, target: Array) -> "JointFit":
        nothing = np.empty(0), np.empty(0, dtype=complex), np.empty(0, dtype=bool)
        return cls(design, *nothing, target, float(target @ target))

    def __len__(self) -> int:
        return len(self.frequency)

    @property
    def dof(self) -> int:
        samples, columns = self.design.basis.shape[::-1]
        return max(1, samples - columns - 2 * len(self) - int(self.free.sum()))

    def extended(
        self, frequency: Floats, free: Booleans | bool = True, coefficients: Complexes | None = None
    ) -> "JointFit":
        """With more lines, by default of no amplitude so far."""
        residual, chi2 = self.residual, self.chi2
        if coefficients is None:
            coefficients = np.zeros(len(frequency), dtype=complex)
        else:
            residual = residual - self.design.waves(frequency, coefficients)
            chi2 = float(residual @ residual)
        frequency, free = (
            np.append(self.frequency, frequency),
            np.append(self.free, np.broadcast_to(free, len(frequency))),
        )
        return JointFit(
            self.design, frequency, np.append(self.coefficients, coefficients), free, residual, chi2
        )

    def with_residual_of(self, lines: Integers) -> Array:
        """What the other lines leave."""
        lines = lines[self.coefficients[lines] != 0]
        if len(lines) == 0:
            return self.residual
        target = self.design.waves(self.frequency[lines], self.coefficients[lines])
        target += self.residual
        return target

    def silenced(self, lines: Integers) -> "JointFit":
        """With no amplitude in these lines."""
        residual, coefficients = self.with_residual_of(lines), self.coefficients.copy()
        coefficients[lines] = 0
        return replace(
            self, coefficients=coefficients, residual=residual, chi2=float(residual @ residual)
        )

    def without(self, lines: Integers) -> "JointFit":
        fit = self.silenced(lines)
        kept = np.delete(np.arange(len(self)), lines)
        return replace(
            fit,
            frequency=fit.frequency[kept],
            coefficients=fit.coefficients[kept],
            free=fit.free[kept],
        )

    def moved(self, lines: Integers, frequency: Floats) -> "JointFit":
        """With these lines started anew at other frequencies."""
        moved = self.frequency.copy()
        moved[lines] = frequency
        return replace(self.silenced(lines), frequency=moved)

    def coupled_to(self, frequency: Floats) -> Integers:
        """The lines that a change at these frequencies disturbs."""
        if len(self) <= _ALWAYS_JOINT and not self.design.is_long:
            return np.arange(len(self))
        return np.flatnonzero(are_coupled(self.design, self.frequency, frequency).any(axis=1))

    def converged(
        self, tolerance: float, lines: Integers | None = None, steps: int = _MAX_STEPS
    ) -> "JointFit":
        """Steps until the next would gain less than `tolerance` times the noise variance.

        Only `lines` are refitted, at a cost that does not depend on the others. Many lines are
        refitted group by group, each against the residual of all.
        """
        groups, fit = self._groups(np.arange(len(self)) if lines is None else lines), self
        sweeps = _MAX_SWEEPS if len(groups) > 1 and tolerance < ROUGH else 1
        if sweeps > 1:  # each group's best fit moves with the others
            tolerance, steps = ROUGH / 10, _STEPS_PER_SWEEP
        for _ in range(sweeps):
            before = fit.chi2
            for group in groups:
                fit = _Solver(fit, group).converge(tolerance, steps)
            if before - fit.chi2 <= ROUGH * len(self) * fit.chi2 / self.dof:
                break
        return fit

    def tied(self, lines: Integers, multiples: Floats, start: Floats) -> "JointFit":
        """The best fit in which these lines' frequencies are `multiples` (lines, parents) @
        parents.

        `start` holds the parents' frequencies; one whose own line is not free stays there.
        """
        count, span = len(lines), self.design.span
        is_own_line = (np.abs(multiples).sum(axis=1) == 1)[:, None] & (multiples == 1)
        moving = self.free[lines][is_own_line.argmax(axis=0)]
        fit = replace(self, free=self.free & ~np.isin(np.arange(len(self)), lines))
        best, parents = None, start.copy()
        for _ in range(_MAX_SWEEPS):
            frequency, target = fit.frequency.copy(), fit.with_residual_of(lines)
            frequency[lines] = multiples @ parents
            residual = target - self.design.waves(frequency[lines], fit.coefficients[lines])
            fit = replace(
                fit, frequency=frequency, residual=residual, chi2=float(residual @ residual)
            )
            fit = fit.converged(FINE)
            if best is not None and fit.chi2 >= best.chi2:
                break
            best, solver = fit, _Solver(fit, lines)
            reduced = np.zeros((3 * count, 2 * count + moving.sum()))
            reduced[: 2 * count, : 2 * count] = np.eye(2 * count)
            reduced[2 * count :, 2 * count :] = (
                np.abs(solver.coefficients)[:, None] * multiples[:, moving]
            )
            gradient = (
                solver.gradient(self.design.sums(fit.residual[None], solver.frequency, 2)) @ reduced
            )
            step = np.linalg.lstsq(reduced.T @ solver.gram() @ reduced, gradient)[0]
            if step @ gradient < ROUGH**2 * fit.chi2 / fit.dof:
                break
            parents[moving] += step[2 * count :] / (np.pi * span)
        return replace(best or fit, free=self.free)

    def unit_variances(self) -> Floats:
        """(3, lines), for a noise variance of 1, in the parameters of `_Solver`.

        A direction that the data do not constrain at all gets a huge variance, not none.
        """
        variance = np.zeros((3, len(self)))
        for group in self._groups(np.arange(len(self))):
            solver = _Solver(self, group)
            used = np.concatenate([np.ones(2 * len(group), dtype=bool), self.free[group]])
            values, vectors = np.linalg.eigh(solver.gram()[np.ix_(used, used)])
            own = np.zeros(len(used))
            own[used] = vectors**2 @ (1 / np.maximum(values, 1e-14))
            variance[:, group] = own.reshape(3, -1)
        return variance

    def _groups(self, lines: Integers) -> list[Integers]:
        """Sets of lines that hardly disturb each other."""
        size = _GROUP if self.design.has_quick_window else 1
        if len(lines) <= (size if self.design.is_long else 4 * size):
            return [lines] * bool(len(lines))
        from scipy.sparse.csgraph import connected_components

        lines = lines[np.argsort(self.frequency[lines])]
        frequency = self.frequency[lines]
        for strictness in (1, 2, 4, 8):
            labels = connected_components(
                are_coupled(self.design, frequency, frequency, strictness)
            )[1]
            if (sizes := np.bincount(labels)).max() <= _LARGEST_GROUP:
                break
        labels = ((sizes.cumsum() - sizes) // size)[labels]
        return [lines[labels == label] for label in np.unique(labels)]


def cancellation(cycles: Floats, coefficients: Complexes) -> float:
    """The least share of its own power that a neighbourhood of lines keeps when they are summed."""
    lag = cycles[:, None] - cycles
    near = (np.abs(lag) < NEIGHBOURHOOD / 2) * coefficients
    net = np.vecdot(near, near @ np.sinc(lag)).real
    return float((net / (np.vecdot(near, near).real + 1e-300) + ~near.any(axis=1)).min())


def are_coupled(design: Design, first: Floats, second: Floats, strictness: float = 1) -> Booleans:
    """(first, second)."""
    lag, level = np.abs(first[:, None] - second), strictness * COUPLED
    is_near = lag * design.span < NEIGHBOURHOOD / strictness
    return (
        is_near
        | (design.coupling(lag) > level)
        | (design.coupling(first[:, None] + second) > level)
    )


class _Solver:
    """Damped Gauss-Newton steps for some lines of a fit.

    Each parameter's column is Re(conj(direction) u^p exp(2 pi i f t)). They come in three groups:
    amplitude and phase with p = 0, and frequency with p = 1.
    """

    def __init__(self, fit: JointFit, lines: Integers) -> None:
        self.fit, self.lines, self.design = fit, lines, fit.design
        self.frequency, self.coefficients = fit.frequency[lines], fit.coefficients[lines]
        self.free, count = fit.free[lines], len(lines)
        self._moment, self._line = np.repeat([0, 0, 1], count), np.tile(np.arange(count), 3)
        # Window sums at the anchors a: sum(w^2 u^p exp(2 pi i (a_i +- a_j) t)), and the basis's.
        self._anchors = np.full(count, np.inf)
        self._plus, self._minus = np.empty((2, 3, count, count), dtype=complex)
        self._cross = np.empty((2, len(self.design.basis), count), dtype=complex)

    def converge(self, tolerance: float, steps: int) -> JointFit:
        fit, design = self.fit, self.design
        residual, chi2, target = fit.residual, fit.chi2, None
        damping, sums = _LEAST_DAMPING, None
        for _ in range(steps):
            sums = design.sums(residual[None], self.frequency, 2) if sums is None else sums
            before = self.frequency, self.coefficients
            gain = self._step(sums, damping, self.free)
            if gain <= max(tolerance * chi2 / fit.dof, 1e-28):
                self.frequency, self.coefficients = before
                break
            target = fit.with_residual_of(self.lines) if target is None else target
            trial = self._residual(target)
            if self._has_close_pair() and chi2 - float(trial @ trial) < gain / 2:
                # Close lines lie in a curved valley, which the amplitudes must follow.
                self._step(
                    design.sums(trial[None], self.frequency, 2), _LEAST_DAMPING, self.free & False
                )
                trial = self._residual(target)
            if (trial_chi2 := float(trial @ trial)) < chi2 and not self._cancels_more_than(*before):
                residual, chi2, damping, sums = (
                    trial,
                    trial_chi2,
                    max(damping / 30, _LEAST_DAMPING),
                    None,
                )
                continue
            self.frequency, self.coefficients = before
            if damping > 1 or gain < 1e-14 * np.sqrt(chi2):
                break
            damping = max(30 * damping, 1e-6)
        frequency, coefficients = fit.frequency.copy(), fit.coefficients.copy()
        frequency[self.lines], coefficients[self.lines] = self.frequency, self.coefficients
        return JointFit(design, frequency, coefficients, fit.free, residual, chi2)

    def gram(self) -> Floats:
        self._renew_anchors()
        direction, moment, line = self._directions(), self._moment, self._line
        pair = moment[:, None] + moment, line[:, None], line
        products = self._plus[pair] * direction.conj() + self._minus[pair] * direction
        cross = (direction.conj()[:, None] * self._cross[moment, :, line]).real
        return 0.5 * (direction.conj()[:, None] * products).real - cross @ cross.T

    def gradient(self, sums: Complexes) -> Floats:
        return (self._directions().conj() * sums[self._moment, 0, self._line]).real

    def _residual(self, target: Array) -> Array:
        waves = self.design.waves(self.frequency, -self.coefficients)
        waves += target
        return waves

    def _has_close_pair(self) -> bool:
        ordered = np.sort(self.frequency) * self.design.span
        return bool(ordered[0] < 1 or (ordered[1:] - ordered[:-1] < 1).any())

    def _cancels_more_than(self, frequency: Floats, coefficients: Complexes) -> bool:
        if not (self._has_close_pair() and coefficients.all()):
            return False
        span = self.design.span
        now = cancellation(self.frequency * span, self.coefficients)
        return now < LEAST_NET_POWER and now < cancellation(frequency * span, coefficients)

    def _directions(self) -> Complexes:
        unit = np.exp(1j * np.angle(self.coefficients))
        return np.concatenate([unit, -1j * unit, -1j * unit])

    def _renew_anchors(self) -> None:
        design, anchors = self.design, self._anchors
        shift = 0.0 if not design.is_long or self._has_close_pair() else _STALE_SHIFT
        if not (is_stale := np.abs(self.frequency - anchors) * design.span > shift).any():
            return
        anchors[is_stale] = self.frequency[is_stale]
        i, j = np.nonzero((is_stale[:, None] | is_stale) & np.tri(len(anchors), dtype=bool))
        sums = design.window_sums(
            np.concatenate([anchors[i] + anchors[j], anchors[i] - anchors[j], anchors[is_stale]])
        )
        plus, minus = sums[:, : len(i)], sums[:, len(i) : 2 * len(i)]
        self._plus[:, i, j] = self._plus[:, j, i] = plus
        self._minus[:, i, j], self._minus[:, j, i] = minus, minus.conj()
        self._cross[:, 0, is_stale] = sums[:2, 2 * len(i) :]
        if len(design.basis) > 1:
            self._cross[:, 1:, is_stale] = design.sums(design.basis[1:], anchors[is_stale], 2)

    def _step(self, sums: Complexes, damping: float, free: Booleans) -> float:
        """Takes a step, and returns the gain that it expects.

        Lines that would break a limit are held.
        """
        count, span, directions = len(self.frequency), self.design.span, self._directions()
        gradient = self.gradient(sums)
        gram = self.gram() + damping * np.eye(3 * count)
        amplitude = np.abs(self.coefficients)
        moving = free & (amplitude > 0) & (amplitude > 0).all()
        while True:
            used = np.concatenate([np.ones(2 * count, dtype=bool), moving])
            step = np.zeros(3 * count)
            step[used] = np.linalg.solve(gram[used][:, used], gradient[used])
            shift = step[2 * count :] / (np.pi * span * np.where(moving, amplitude, 1))
            shrink = _LONGEST_STEP / max(np.abs(shift).max() * span, _LONGEST_STEP)
            frequency = self.frequency + shrink * shift
            change = (shrink * step * directions)[: 2 * count].reshape(2, count).sum(axis=0)
            if not (
                blocked := moving & self._breaks_limits(frequency, self.coefficients + change)
            ).any():
                break
            moving &= ~blocked
        self.frequency, self.coefficients = frequency, self.coefficients + change
        return shrink * float(step @ gradient)

    def _breaks_limits(self, frequency: Floats, coefficients: Complexes) -> Booleans:
        """Out of the range, or on the way to a pair of huge opposite amplitudes."""
        design, size = self.design, np.abs(coefficients)
        distance, before = (
            np.abs(f[:, None] - f) * design.span for f in (frequency, self.frequency)
        )
        cancels = np.abs(coefficients[:, None] + coefficients) < _CANCELLING * (
            size[:, None] + size
        )
        collapsing = (distance < np.where(cancels, CLOSE_PAIR, _CLOSEST_PAIR)) & (distance < before)
        return collapsing.any(axis=1) | (frequency < design.lowest) | (frequency > design.highest)
