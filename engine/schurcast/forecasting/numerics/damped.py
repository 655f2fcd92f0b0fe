"""Least squares for damped sinusoids: mean + sum(Re(coefficient exp(pole t))), t in steps."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from schurcast.types import Booleans, Complexes, Floats

_ELEMENTS_PER_CHUNK = 1 << 18
_MAX_GROWTH, _MAX_DAMPING = 20.0, 3.0  # e-folds: over the record, and in one step
_NOISE_BINS = 64  # on each side of a mode
_FADED = 40.0  # e-folds, after which a mode is below rounding error


@dataclass(frozen=True)
class DampedFit:
    """The parameters are the mean, then a block each for Re and Im of coefficients and poles."""

    time: Floats  # from 0
    value: Floats
    poles: Complexes  # -damping + 2 pi i frequency
    coefficients: Complexes
    mean: float

    @classmethod
    def at(cls, time: Floats, value: Floats, poles: Complexes) -> "DampedFit":
        """The best amplitudes for these poles."""
        fit = cls(time, value, poles, np.zeros(len(poles), dtype=complex), 0.0)._within_limits()
        return fit._stepped(_inverse(fit._linear[0]) @ fit._linear[1])

    @cached_property
    def residual(self) -> Floats:
        model = [(waves @ self.coefficients).real for _, waves in self._waves()]
        return self.value - self.mean - np.concatenate(model)

    @property
    def chi2(self) -> float:
        return float(self.residual @ self.residual)

    @property
    def dof(self) -> int:
        return len(self.time) - 1 - 4 * len(self.poles) + 2 * int(self.is_real.sum())

    @property
    def is_real(self) -> Booleans:
        """The modes that do not oscillate, or that alternate."""
        return (self.poles.imag == 0) | (self.poles.imag == np.pi)

    def refined(self, steps: int) -> "DampedFit":
        """Levenberg-Marquardt, until a step gains a small part of the noise variance."""
        fit, damping = self, 1e-9
        gram, gradient = fit._normal_equations(with_poles=True)
        for _ in range(steps):
            step = _inverse(gram + damping * np.diag(np.diag(gram))) @ gradient
            if step @ gradient <= 1e-3 * fit.chi2 / max(fit.dof, 1):
                break
            trial = fit._stepped(step)
            if not trial.chi2 < fit.chi2:  # the amplitudes must follow a curved valley
                trial = DampedFit.at(self.time, self.value, trial.poles)
            if trial.chi2 < fit.chi2:
                fit, damping = trial, damping / 10
                gram, gradient = fit._normal_equations(with_poles=True)
            else:
                damping = max(30 * damping, 1e-4)
        return fit

    def gains(self) -> Floats:
        """By how much the chi-square would rise without each mode, if the other poles stayed."""
        count = len(self.poles)
        pairs = 1 + np.arange(2 * count).reshape(2, count).T
        blocks = _inverse(self._linear[0])[pairs[:, :, None], pairs[:, None]]
        size = np.column_stack([self.coefficients.real, self.coefficients.imag])
        return np.einsum("ki,kij,kj->k", size, np.linalg.pinv(blocks, hermitian=True), size)

    def noise(self, robust: bool = False) -> Floats:
        """The variance of the white noise that has the residual's power around each mode."""
        from scipy.fft import next_fast_len

        gridded = np.bincount(np.rint(self.time).astype(np.int64), self.residual)
        size = next_fast_len(len(gridded), real=True)
        power = np.abs(np.fft.rfft(gridded, size)) ** 2 / max(self.dof, 1)
        levels = []
        for pole in self.poles * size / (2 * np.pi):
            reach = max(_NOISE_BINS, -2 * pole.real)
            near = power[max(1, int(pole.imag - reach)) : int(pole.imag + reach) + 1]
            levels.append(np.median(near) / np.log(2) if robust else near.mean())
        return np.array(levels)

    def errors(self) -> Floats:
        """(4, modes): of the amplitude, the phase, the damping and the angular frequency."""
        count = len(self.poles)
        covariance = _inverse(self._normal_equations(with_poles=True)[0])[1:, 1:]
        variance = np.diag(covariance).reshape(4, count)
        mixed = covariance[np.arange(count), count + np.arange(count)]
        cos, sin = np.cos(np.angle(self.coefficients)), np.sin(np.angle(self.coefficients))
        radial = cos**2 * variance[0] + 2 * cos * sin * mixed + sin**2 * variance[1]
        angular = (variance[0] + variance[1] - radial) / np.abs(self.coefficients) ** 2
        return np.sqrt(np.abs([radial, angular, variance[2], variance[3]]) * self.noise())

    @cached_property
    def _linear(self) -> tuple[Floats, Floats]:
        return self._normal_equations(with_poles=False)

    def _waves(self) -> Iterator[tuple[slice, Complexes]]:
        """exp(pole t) in chunks of (samples, modes). Even times share one table of powers."""
        step = max(256, _ELEMENTS_PER_CHUNK // (4 * len(self.poles) + 1))
        known_offsets, table = np.empty(0), np.empty((0, 0), dtype=complex)
        for first in range(0, len(self.time), step):
            offsets = self.time[first : first + step] - self.time[first]
            if not np.array_equal(offsets, known_offsets):
                known_offsets, table = offsets, _exp(offsets[:, None] * self.poles)
            yield slice(first, first + step), table * _exp(self.time[first] * self.poles)

    def _normal_equations(self, with_poles: bool) -> tuple[Floats, Floats]:
        size = 1 + (4 if with_poles else 2) * len(self.poles)
        gram, gradient, oscillates = np.zeros((size, size)), np.zeros(size), ~self.is_real
        residual = self.residual if self.coefficients.any() else self.value - self.mean
        for rows, waves in self._waves():
            parts = (
                [waves, waves * self.coefficients * self.time[rows, None]]
                if with_poles
                else [waves]
            )
            blocks = [block for part in parts for block in (part.real, -part.imag * oscillates)]
            jacobian = np.hstack([np.ones((len(waves), 1)), *blocks])
            gram += jacobian.T @ jacobian
            gradient += residual[rows] @ jacobian
        return gram, gradient

    def _stepped(self, step: Floats) -> "DampedFit":
        change = np.append(step[1:], np.zeros(1 + 4 * len(self.poles) - len(step))).reshape(4, -1)
        change[[1, 3]] *= ~self.is_real
        return replace(
            self,
            mean=self.mean + step[0],
            coefficients=self.coefficients + change[0] + 1j * change[1],
            poles=self.poles + change[2] + 1j * change[3],
        )._within_limits()

    def _within_limits(self) -> "DampedFit":
        rate = np.clip(self.poles.real, -_MAX_DAMPING, _MAX_GROWTH / max(self.time[-1], 1))
        return replace(self, poles=rate + 1j * np.clip(self.poles.imag, 0, np.pi))


def _exp(exponent: Complexes) -> Complexes:
    """Without subnormal numbers, which are slow."""
    return np.exp(exponent, out=np.zeros_like(exponent), where=exponent.real > -_FADED)


def _inverse(gram: Floats) -> Floats:
    """A parameter without a column gets no step, and an unconstrained one a huge variance."""
    norm = np.sqrt(np.diag(gram))
    scale = np.divide(1, norm, out=np.zeros(len(norm)), where=norm > 0)
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    return (vectors / np.maximum(values, 1e-13)) @ vectors.T * np.outer(scale, scale)
