"""The joint least-squares fit of sinusoids, frequencies included.

The linear part of the model is projected out, as in variable projection. Steps use the exact
gradient, and a Gauss-Newton matrix that is built from sums of the window. So a step costs O(N K),
and nothing of size N x K is stored.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from schurcast.spectral.extraction.design import Design
from schurcast.types import Array, Booleans, Complexes, Floats, Integers

# Tolerances of the fit, in chi-square: between the steps of a search, and at its end.
ROUGH = 1e-2
FINE = 1e-8

# In units of 1 / span.
CLOSE_PAIR = 0.25  # lines that cancel may come no closer
_CLOSEST_PAIR = 0.02  # nor may any others
NEIGHBOURHOOD = 4  # beyond it, a line's sidelobes are below COUPLED
_LONGEST_STEP = 0.25  # a frequency's linearisation holds about so far
_STALE_SHIFT = 0.01  # a long series keeps a line's window sums until it has moved so far

_CANCELLING = 0.35  # |a + b| / (|a| + |b|), below which a close pair may come no closer
LEAST_NET_POWER = 0.02  # the same limit for any cluster; see `cancellation`
COUPLED = 0.1  # the window's size at which one line disturbs another
# Levenberg's damping, on a Gram matrix of unit columns.
_LEAST_DAMPING = 1e-10
_FIRST_DAMPING = 1e-6
_DAMPING_FACTOR = 30
MAX_STEPS = 60
_MAX_SWEEPS = 8
_STEPS_PER_SWEEP = 6
# Numbers of lines, at which a joint step's matrices start to cost more than its sums.
_ALWAYS_JOINT = 8
_GROUP = 32
_LARGEST_GROUP = 300
_LEAST_EIGENVALUE = 1e-14  # the rounding of a Gram matrix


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
        return cls(
            design=design,
            frequency=np.empty(0),
            coefficients=np.empty(0, dtype=complex),
            free=np.empty(0, dtype=bool),
            residual=target,
            chi2=float(target @ target),
        )

    def __len__(self) -> int:
        return len(self.frequency)

    @property
    def dof(self) -> int:
        columns, samples = self.design.basis.shape
        return max(1, samples - columns - 2 * len(self) - int(self.free.sum()))

    @cached_property
    def neighbour_sigmas(self) -> float:
        """The residual's lag-one correlation, in the standard errors that white noise gives it."""
        products = float(self.residual[1:] @ self.residual[:-1])
        return products * self.dof**0.5 / max(self.chi2, 1e-300)

    def extended(
        self, frequency: Floats, free: Booleans | bool = True, coefficients: Complexes | None = None
    ) -> "JointFit":
        """With more lines, by default of no amplitude so far."""
        fit = self
        if coefficients is None:
            coefficients = np.zeros(len(frequency), dtype=complex)
        else:
            fit = self.leaving(self.residual - self.design.waves(frequency, coefficients))
        return replace(
            fit,
            frequency=np.append(self.frequency, frequency),
            coefficients=np.append(self.coefficients, coefficients),
            free=np.append(self.free, np.broadcast_to(free, len(frequency))),
        )

    def leaving(self, residual: Array) -> "JointFit":
        return replace(self, residual=residual, chi2=float(residual @ residual))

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
        coefficients = self.coefficients.copy()
        coefficients[lines] = 0
        return replace(self.leaving(self.with_residual_of(lines)), coefficients=coefficients)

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
        self, tolerance: float, lines: Integers | None = None, steps: int = MAX_STEPS
    ) -> "JointFit":
        """Steps until the next would gain less than `tolerance` times the noise variance.

        Only `lines` are refitted, at a cost that does not depend on the others. Many lines are
        refitted group by group, each against the residual of all.
        """
        groups = self._groups(np.arange(len(self)) if lines is None else lines)
        fit = self
        sweeps = _MAX_SWEEPS if len(groups) > 1 and tolerance < ROUGH else 1
        if sweeps > 1:  # each group's best fit moves with the others
            tolerance = ROUGH / 10
            steps = _STEPS_PER_SWEEP
        for _ in range(sweeps):
            before = fit.chi2
            for group in groups:
                fit = _Solver(fit, group).converge(tolerance, steps)
            if before - fit.chi2 <= ROUGH * len(self) * fit.chi2 / self.dof:
                break
        return fit

    def tied(self, lines: Integers, multiples: Floats, start: Floats) -> "JointFit":
        """The best fit in which these lines' frequencies are `multiples` @ their parents'.

        multiples: (lines, parents). `start` holds the parents' frequencies; one whose line is not
        free stays there.
        """
        count = len(lines)
        is_parent = (np.abs(multiples).sum(axis=1) == 1)[:, None] & (multiples == 1)
        moving = self.free[lines][is_parent.argmax(axis=0)]
        fit = replace(self, free=self.free & ~np.isin(np.arange(len(self)), lines))
        best = None
        parents = start.copy()
        for _ in range(_MAX_SWEEPS):
            frequency = fit.frequency.copy()
            frequency[lines] = multiples @ parents
            waves = self.design.waves(frequency[lines], fit.coefficients[lines])
            fit = replace(fit.leaving(fit.with_residual_of(lines) - waves), frequency=frequency)
            fit = fit.converged(FINE)
            if best is not None and fit.chi2 >= best.chi2:
                break
            best = fit
            # A Gauss-Newton step in the parents: `reduced` maps it to the solver's parameters.
            solver = _Solver(fit, lines)
            reduced = np.zeros((3 * count, 2 * count + moving.sum()))
            reduced[: 2 * count, : 2 * count] = np.eye(2 * count)
            amplitude = np.abs(solver.coefficients)
            reduced[2 * count :, 2 * count :] = amplitude[:, None] * multiples[:, moving]
            sums = self.design.sums(fit.residual[None], solver.frequency, 2)
            gradient = solver.gradient(sums) @ reduced
            step = np.linalg.lstsq(reduced.T @ solver.gram() @ reduced, gradient)[0]
            if step @ gradient < ROUGH**2 * fit.chi2 / fit.dof:
                break
            parents[moving] += step[2 * count :] / (np.pi * self.design.span)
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
            diagonal = np.zeros(len(used))  # of the Gram matrix's inverse
            diagonal[used] = vectors**2 @ (1 / np.maximum(values, _LEAST_EIGENVALUE))
            variance[:, group] = diagonal.reshape(3, -1)
        return variance

    def _groups(self, lines: Integers) -> list[Integers]:
        """Sets of lines that hardly disturb each other."""
        size = _GROUP if self.design.has_quick_window else 1
        if len(lines) <= (size if self.design.is_long else 4 * size):
            return [lines] * bool(len(lines))
        from scipy.sparse.csgraph import connected_components

        lines = lines[np.argsort(self.frequency[lines])]
        frequency = self.frequency[lines]
        # Ever fewer lines count as coupled, until no group is too large.
        for strictness in (1, 2, 4, 8):
            labels = connected_components(
                are_coupled(self.design, frequency, frequency, strictness)
            )[1]
            if (sizes := np.bincount(labels)).max() <= _LARGEST_GROUP:
                break
        # Small groups are joined, since each step has a fixed cost.
        labels = ((sizes.cumsum() - sizes) // size)[labels]
        return [lines[labels == label] for label in np.unique(labels)]


def cancellation(cycles: Floats, coefficients: Complexes) -> float:
    """The least share of their separate powers that neighbouring lines keep when summed."""
    # Two unit waves that differ by `lag` cycles over the data have the product sinc(lag).
    lag = cycles[:, None] - cycles
    near = (np.abs(lag) < NEIGHBOURHOOD / 2) * coefficients
    net = np.vecdot(near, near @ np.sinc(lag)).real
    return float((net / (np.vecdot(near, near).real + 1e-300) + ~near.any(axis=1)).min())


def are_coupled(design: Design, first: Floats, second: Floats, strictness: float = 1) -> Booleans:
    """Whether lines disturb each other, as neighbours or as aliases: (first, second)."""
    lag = np.abs(first[:, None] - second)
    level = strictness * COUPLED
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
        count = len(lines)
        self.fit = fit
        self.lines = lines
        self.design = fit.design
        self.frequency = fit.frequency[lines]
        self.coefficients = fit.coefficients[lines]
        self.free = fit.free[lines]
        # Each parameter's power of u, and its line.
        self._moment = np.repeat([0, 0, 1], count)
        self._line = np.tile(np.arange(count), 3)
        # Window sums at the anchors a: sum(w^2 u^p exp(2 pi i (a_i +- a_j) t)), and the basis's.
        self._anchors = np.full(count, np.inf)
        self._plus, self._minus = np.empty((2, 3, count, count), dtype=complex)
        self._cross = np.empty((2, len(self.design.basis), count), dtype=complex)

    def converge(self, tolerance: float, steps: int) -> JointFit:
        fit = self.fit
        design = self.design
        residual = fit.residual
        chi2 = fit.chi2
        damping = _LEAST_DAMPING
        target = None  # what the other lines leave
        sums = None  # of the residual; they outlast a failed step
        for _ in range(steps):
            sums = design.sums(residual[None], self.frequency, 2) if sums is None else sums
            before = self.frequency, self.coefficients
            gain = self._step(sums, damping, self.free)
            if gain <= max(tolerance * chi2 / fit.dof, _LEAST_EIGENVALUE**2):
                self.frequency, self.coefficients = before
                break
            target = fit.with_residual_of(self.lines) if target is None else target
            trial = self._residual(target)
            if self._has_close_pair() and chi2 - float(trial @ trial) < gain / 2:
                # Close lines lie in a curved valley, which the amplitudes must follow.
                at_trial = design.sums(trial[None], self.frequency, 2)
                self._step(at_trial, _LEAST_DAMPING, np.zeros_like(self.free))
                trial = self._residual(target)
            if (trial_chi2 := float(trial @ trial)) < chi2 and not self._cancels_more_than(*before):
                residual = trial
                chi2 = trial_chi2
                damping = max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
                sums = None
                continue
            self.frequency, self.coefficients = before
            if damping > 1 or gain < _LEAST_EIGENVALUE * np.sqrt(chi2):
                break
            damping = max(_DAMPING_FACTOR * damping, _FIRST_DAMPING)
        frequency = fit.frequency.copy()
        frequency[self.lines] = self.frequency
        coefficients = fit.coefficients.copy()
        coefficients[self.lines] = self.coefficients
        return replace(
            fit, frequency=frequency, coefficients=coefficients, residual=residual, chi2=chi2
        )

    def gram(self) -> Floats:
        """The columns' products with each other, less their parts in the basis."""
        if self.design.is_whitened:
            return self.design.whitened_gram(self.frequency, self.coefficients)
        self._renew_anchors()
        direction = self._directions()
        moment = self._moment
        line = self._line
        # Re(a) Re(b) = Re(a b + a conj(b)) / 2, at the sum and the difference of two frequencies.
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
        design = self.design
        anchors = self._anchors
        shift = 0.0 if not design.is_long or self._has_close_pair() else _STALE_SHIFT
        if not (is_stale := np.abs(self.frequency - anchors) * design.span > shift).any():
            return
        anchors[is_stale] = self.frequency[is_stale]
        i, j = np.nonzero((is_stale[:, None] | is_stale) & np.tri(len(anchors), dtype=bool))
        sums = design.window_sums(
            np.concatenate([anchors[i] + anchors[j], anchors[i] - anchors[j], anchors[is_stale]])
        )
        plus = sums[:, : len(i)]
        minus = sums[:, len(i) : 2 * len(i)]
        self._plus[:, i, j] = self._plus[:, j, i] = plus
        self._minus[:, i, j] = minus
        self._minus[:, j, i] = minus.conj()
        self._cross[:, 0, is_stale] = sums[:2, 2 * len(i) :]
        if len(design.basis) > 1:
            self._cross[:, 1:, is_stale] = design.sums(design.basis[1:], anchors[is_stale], 2)

    def _step(self, sums: Complexes, damping: float, free: Booleans) -> float:
        """Takes a step, and returns the gain that it expects.

        Lines that would break a limit are held.
        """
        count = len(self.frequency)
        span = self.design.span
        directions = self._directions()
        gradient = self.gradient(sums)
        gram = self.gram() + damping * np.eye(3 * count)
        amplitude = np.abs(self.coefficients)
        # While any line has no amplitude, only amplitudes are fitted.
        moving = free & (amplitude > 0) & (amplitude > 0).all()
        while True:
            used = np.concatenate([np.ones(2 * count, dtype=bool), moving])
            step = np.zeros(3 * count)
            step[used] = np.linalg.solve(gram[used][:, used], gradient[used])
            # A shift df of the frequency adds pi span df amplitude times the third column.
            shift = step[2 * count :] / (np.pi * span * np.where(moving, amplitude, 1))
            shrink = _LONGEST_STEP / max(np.abs(shift).max() * span, _LONGEST_STEP)
            frequency = self.frequency + shrink * shift
            change = (shrink * step * directions)[: 2 * count].reshape(2, count).sum(axis=0)
            blocked = moving & self._breaks_limits(frequency, self.coefficients + change)
            if not blocked.any():
                break
            moving &= ~blocked
        self.frequency = frequency
        self.coefficients = self.coefficients + change
        return shrink * float(step @ gradient)

    def _breaks_limits(self, frequency: Floats, coefficients: Complexes) -> Booleans:
        """Out of the range, or on the way to a pair of huge opposite amplitudes."""
        design = self.design
        size = np.abs(coefficients)
        distance = np.abs(frequency[:, None] - frequency) * design.span
        before = np.abs(self.frequency[:, None] - self.frequency) * design.span
        total = np.abs(coefficients[:, None] + coefficients)
        cancels = total < _CANCELLING * (size[:, None] + size)
        collapsing = (distance < np.where(cancels, CLOSE_PAIR, _CLOSEST_PAIR)) & (distance < before)
        return collapsing.any(axis=1) | (frequency < design.lowest) | (frequency > design.highest)
