"""The work that depends only on the times, the weights and the model, and is done once."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from schurcast.backend import Grid, to_host
from schurcast.backend.selection import cpu_backend
from schurcast.spectral.core.projection import Projection
from schurcast.types import Complexes, Floats, Integers

_EPSILON = float(np.finfo(float).eps)
# A complement with an eigenvalue below this magnifies the sums' errors a hundredfold, against 1 / 2
# for a well-sampled frequency. Its bin is scored through orthonormal columns instead.
_LEAST_EIGENVALUE = 5e-3


class Complements(NamedTuple):
    """With a residual's sum z at a bin, the power is (a Re z)^2 + (b Re z + c Im z)^2."""

    factor: Floats  # (3, bins): a, b and c, which are the complement's inverse Cholesky factor
    gain: Floats  # (bins,): the most by which that factor lengthens an error
    unstable: Integers  # the bins at which it is not to be used, and is zero


@dataclass(frozen=True, eq=False)
class SharedWindow:
    """On the host. Windows of the same samples and grid are equal, and so can key a cache."""

    time: Floats  # (N,), centred
    basis: Floats  # (columns, N), orthonormal, the first of which is the weights
    grid: Grid

    @classmethod
    def of(cls, projection: Projection, grid: Grid) -> "SharedWindow":
        """That of the first series."""
        part = slice(0, int(projection.curves.segments.lengths[0]))
        time = to_host(projection.curves.time[part]).copy()
        return cls(time, to_host(projection.rows[:-1, part]).copy(), grid)

    @cached_property
    def _key(self) -> tuple[object, ...]:
        return self.time.tobytes(), self.basis.tobytes(), self.grid

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SharedWindow) and self._key == other._key

    @property
    def span(self) -> float:
        return float(self.time[-1] - self.time[0])

    def moments(self, grid: Grid, count: int) -> Complexes:
        """(bins, columns + 1, count): sums with (2 t / span)^k / k!, for Taylor series in f.

        They are of the window at twice each frequency, and then of each column at the frequency.
        """
        place = 2 * self.time / self.span
        powers = np.array([place**k / math.factorial(k) for k in range(count)])
        sums = cpu_backend().grid_sums
        weight = self.basis[0]
        doubled = sums(self.time, weight, weight * powers, grid, 2)
        columns = [sums(self.time, weight, row * powers, grid) for row in self.basis]
        return np.ascontiguousarray(np.transpose([doubled, *columns], (2, 0, 1)))

    def complements(self, origin: float = 0.0) -> Complements:
        """For sums whose times count from `origin`."""
        sums = self.moments(self.grid, 1)[..., 0].T
        turn = np.exp(-1j * math.tau * (origin * self.grid.at(np.arange(self.grid.bins)) % 1))
        doubled = sums[0] * turn**2
        model = sums[1:] * turn
        # The products of the cosine and the sine with each other, less those with the model.
        cc = (1 + doubled.real) / 2 - (model.real**2).sum(axis=0)
        ss = (1 - doubled.real) / 2 - (model.imag**2).sum(axis=0)
        cs = doubled.imag / 2 - (model.real * model.imag).sum(axis=0)
        least = (cc + ss) / 2 - np.hypot((cc - ss) / 2, cs)
        unstable = np.flatnonzero(least < _LEAST_EIGENVALUE)
        cc[unstable] = ss[unstable] = least[unstable] = 1.0
        cs[unstable] = 0.0
        c = (ss - cs**2 / cc) ** -0.5
        factor = np.array([cc**-0.5, -c * cs / cc, c])
        factor[:, unstable] = 0.0
        return Complements(factor=factor, gain=least**-0.5, unstable=unstable)

    def orthonormal_waves(self, frequency: Floats, nterms: int = 1) -> Floats:
        """(frequencies, 2 nterms, N): the columns of kernels/exact_fit.cuh, by its rules."""
        turns = np.outer(frequency, self.time)
        turns -= np.rint(turns)
        columns = np.zeros((len(frequency), 2 * nterms, len(self.time)))
        for j in range(2 * nterms):
            harmonic = nterms - j // 2
            half = np.pi * harmonic * turns
            column = 2 * self.basis[0] * np.sin(half) * (np.cos(half) if j % 2 else -np.sin(half))
            rounding = 4 * _EPSILON * math.tau * harmonic * np.abs(frequency) * self.span
            noise = 1e-13 * np.linalg.norm(column, axis=1) + rounding
            for _ in range(2):
                column -= column @ self.basis.T @ self.basis
                shares = np.einsum("fkn,fn->fk", columns[:, :j], column)
                column -= np.einsum("fk,fkn->fn", shares, columns[:, :j])
            length = np.linalg.norm(column, axis=1)
            columns[:, j] = column / np.where(length > noise, length, np.inf)[:, None]
        return columns
