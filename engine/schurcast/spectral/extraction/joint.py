"""The joint least-squares fit of sinusoids, frequencies included.

The linear part of the model is projected out, as in variable projection. Steps use the exact
gradient and a Gauss-Newton matrix that is built from sums of the window, and is renewed only for
components that have moved. So a step costs O(N K), and nothing of size N x K is stored.
"""

import copy

import numpy as np
from numpy.typing import NDArray

from schurcast.spectral.extraction.design import Design
from schurcast.types import Array, Floats

# In units of 1 / span.
CLOSEST_PAIR = 0.25
_LONGEST_STEP = 0.25
_STALE_SHIFT = 0.01

_LEAST_DAMPING = 1e-10
_MAX_STEPS = 40


class JointFit:
    """target = basis' c + weight * sum(re cos(2 pi f t) + im sin(2 pi f t)) + residual."""

    def __init__(self, design: Design, target: Array, chi2: float) -> None:
        self.design, self.target, self.residual, self.chi2 = design, target, target, chi2
        self.frequency = np.empty(0)
        self.coefficients = np.empty(0, dtype=complex)
        self.free = np.empty(0, dtype=bool)
        # Window sums at the anchors a: sum(w^2 u^p exp(2 pi i (a_i +- a_j) t)), and the basis's.
        self._anchors = np.empty(0)
        self._plus = self._minus = np.empty((3, 0, 0), dtype=complex)
        self._cross = np.empty((2, len(design.basis), 0), dtype=complex)

    def extended(self, frequency: float, free: bool) -> "JointFit":
        """A new fit with one more component, of no amplitude so far."""
        fit = copy.copy(self)
        fit.frequency = np.append(self.frequency, frequency)
        fit.coefficients = np.append(self.coefficients, 0)
        fit.free = np.append(self.free, free)
        fit._anchors = np.append(self._anchors, np.inf)
        fit._plus, fit._minus = (
            np.pad(m, ((0, 0), (0, 1), (0, 1))) for m in (self._plus, self._minus)
        )
        fit._cross = np.pad(self._cross, ((0, 0), (0, 0), (0, 1)))
        return fit

    def converge(self, tolerance: float) -> None:
        """Steps until the next would gain less than `tolerance` times the noise variance."""
        if len(self.frequency) == 0:
            return
        damping, gradient = _LEAST_DAMPING, None
        for _ in range(_MAX_STEPS):
            self._renew_anchors(_STALE_SHIFT if damping == _LEAST_DAMPING else _STALE_SHIFT / 100)
            if gradient is None:
                gradient = self._gradient()
            frequency, coefficients, gain = self._step(gradient, damping)
            if gain <= max(tolerance * self.chi2 / len(self.target), 1e-28):
                return
            residual = self.target - self.design.waves(frequency, coefficients)
            chi2 = float(residual @ residual)
            if chi2 < self.chi2:
                self.frequency, self.coefficients = frequency, coefficients
                self.residual, self.chi2 = residual, chi2
                damping, gradient = max(damping / 30, _LEAST_DAMPING), None
            elif damping > 1 or gain < 1e-14 * np.sqrt(self.chi2):
                return
            else:
                damping = max(30 * damping, 1e-5)

    def converge_some(self, members: NDArray[np.intp], tolerance: float) -> None:
        """Refits only these components, at a cost that does not depend on the others."""
        part = copy.copy(self)
        for name in ("frequency", "coefficients", "free", "_anchors"):
            setattr(part, name, getattr(self, name)[members])
        part._plus, part._minus = (
            m[:, members[:, None], members] for m in (self._plus, self._minus)
        )
        part._cross = self._cross[:, :, members]
        part.target = self.residual + self.design.waves(part.frequency, part.coefficients)
        part.converge(tolerance)
        self.frequency[members], self.coefficients[members] = part.frequency, part.coefficients
        self.residual, self.chi2 = part.residual, part.chi2

    def unit_errors(self) -> tuple[Floats, Floats, Floats]:
        """Standard errors of frequency, amplitude and phase for a noise variance of 1."""
        self._renew_anchors(_STALE_SHIFT)
        count = len(self.frequency)
        used = np.concatenate([np.ones(2 * count, dtype=bool), self.free])
        variance = np.zeros(3 * count)
        gram = self._gram()[np.ix_(used, used)]
        variance[used] = np.diag(np.linalg.pinv(gram, rtol=1e-11, hermitian=True))
        radial, angular, drift = np.sqrt(np.abs(variance)).reshape(3, count)
        amplitude = np.maximum(np.abs(self.coefficients), 1e-150)
        return drift / (np.pi * self.design.span * amplitude), radial, angular / amplitude

    def _directions(self) -> NDArray[np.complex128]:
        """Each parameter's column is Re(conj(direction) u^p exp(2 pi i f t)).

        They come in three groups: amplitude and phase with p = 0, and frequency with p = 1.
        """
        unit = np.exp(1j * np.angle(self.coefficients))
        return np.concatenate([unit, -1j * unit, -1j * unit])

    def _layout(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        count = len(self.frequency)
        return np.repeat([0, 0, 1], count), np.tile(np.arange(count), 3)

    def _gram(self) -> Floats:
        direction, (moment, component) = self._directions(), self._layout()
        pair = moment[:, None] + moment, component[:, None], component
        products = self._plus[pair] * direction.conj() + self._minus[pair] * direction
        cross = (direction.conj()[:, None] * self._cross[moment, :, component]).real
        return 0.5 * (direction.conj()[:, None] * products).real - cross @ cross.T

    def _gradient(self) -> Floats:
        moment, component = self._layout()
        sums = self.design.sums(self.residual[None], self.frequency, 2)
        return (self._directions().conj() * sums[moment, 0, component]).real

    def _renew_anchors(self, shift: float) -> None:
        design = self.design
        stale = np.flatnonzero(np.abs(self.frequency - self._anchors) * design.span > shift)
        if len(stale) == 0:
            return
        self._anchors[stale] = self.frequency[stale]
        is_stale = np.isin(np.arange(len(self._anchors)), stale)
        i, j = np.nonzero(np.tril(is_stale[:, None] | is_stale))
        pairs = [self._anchors[i] + self._anchors[j], self._anchors[i] - self._anchors[j]]
        plus, minus = np.split(design.window_sums(np.concatenate(pairs)), 2, axis=1)
        self._plus[:, i, j] = self._plus[:, j, i] = plus
        self._minus[:, i, j], self._minus[:, j, i] = minus, minus.conj()
        self._cross[:, :, stale] = design.sums(design.basis, self._anchors[stale], 2)

    def _step(
        self, gradient: Floats, damping: float
    ) -> tuple[Floats, NDArray[np.complex128], float]:
        """A damped Gauss-Newton step. Frequencies that would break a limit are held."""
        count, span = len(self.frequency), self.design.span
        gram = self._gram() + damping * np.eye(3 * count)
        amplitude = np.abs(self.coefficients)
        moving = self.free & (amplitude > 0)
        while True:
            used = np.concatenate([np.ones(2 * count, dtype=bool), moving])
            step = np.zeros(3 * count)
            step[used] = np.linalg.solve(gram[np.ix_(used, used)], gradient[used])
            shift = step[2 * count :] / (np.pi * span * np.where(moving, amplitude, 1))
            shrink = _LONGEST_STEP / max(np.abs(shift).max() * span, _LONGEST_STEP)
            frequency = self.frequency + shrink * shift
            if not (blocked := moving & self._breaks_limits(frequency)).any():
                break
            moving &= ~blocked
        change = (shrink * step * self._directions())[: 2 * count].reshape(2, count).sum(axis=0)
        return frequency, self.coefficients + change, shrink * float(step @ gradient)

    def _breaks_limits(self, frequency: Floats) -> NDArray[np.bool_]:
        """Out of the range, or on the way to a pair of huge opposite amplitudes."""
        design = self.design
        distance, before = (np.abs(f[:, None] - f) for f in (frequency, self.frequency))
        collapsing = (distance < CLOSEST_PAIR / design.span) & (distance < before)
        return collapsing.any(axis=1) | (frequency < design.lowest) | (frequency > design.highest)
