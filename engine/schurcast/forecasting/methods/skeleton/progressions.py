"""The Hankel rank of a sequence, and the algebraic progression that it implies."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from schurcast.backend import to_host
from schurcast.data.checks import as_vector, real_number, refuse_where, whole_number
from schurcast.errors import InputError
from schurcast.forecasting.numerics.autoregression import windows
from schurcast.types import Array, Floats, Integers

TOLERANCE = 1e-11  # above the rounding of a recurrence of tens of terms, and below any noise
_MAX_RANK = 500  # that is looked for; the cost grows with its fourth power
_RCOND = 1e-15
_MERGING_DISTANCES = (0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-5, 0)  # eps^(1/m) for m from 16 down
_MERGING_ERROR = 1e-7  # of the polynomial's largest coefficient: about sqrt(eps)


def _sequence(values: ArrayLike) -> Floats:
    values = to_host(as_vector(values, "sequence"))
    refuse_where(~np.isfinite(values), values, "sequence", "every element must be finite")
    return values


def _recurrence(values: Floats, rank: int) -> tuple[Floats, float]:
    """c with x[t] = c . x[t - rank : t], and its largest error against the size of the terms."""
    runs = windows(values, rank + 1)
    # Each equation is scaled by its largest term, or a growing sequence's last ones would rule.
    runs = runs / np.maximum(np.abs(runs).max(axis=1, keepdims=True), 1e-300)
    coefficients = np.linalg.lstsq(runs[:, :-1], runs[:, -1], rcond=_RCOND)[0]
    return coefficients, float(np.abs(runs[:, :-1] @ coefficients - runs[:, -1]).max())


def exact_recurrence(values: Floats, most: int, tolerance: float = TOLERANCE) -> Floats | None:
    """The shortest recurrence, up to the order `most`, that the values obey; None if none."""
    if not values.any():
        return np.empty(0)
    if most < 1 or _recurrence(values, most)[1] > tolerance:
        return None
    fits = (_recurrence(values, rank) for rank in range(1, most + 1))
    return next(coefficients for coefficients, error in fits if error <= tolerance)


def hankel_rank(sequence: ArrayLike, tolerance: float = TOLERANCE) -> int | None:
    """The order of the shortest linear recurrence that a sequence obeys.

    Args:
        sequence: The values. A rank of m shows only in 2 m + 1 or more of them.
        tolerance: The largest relative error at which a recurrence holds.

    Returns:
        The rank, or None if these values show none.
    """
    values = _sequence(sequence)
    tolerance = real_number(tolerance, "tolerance", 0, 1)
    coefficients = exact_recurrence(values, min((len(values) - 1) // 2, _MAX_RANK), tolerance)
    return None if coefficients is None else len(coefficients)


def log_determinants(values: Floats, most: int) -> Floats:
    """log |det| of the Hankel minor of the last 2 n + 1 values over their range, n = 0 .. most."""
    values = values / (np.ptp(values) or 1.0)
    minors = (windows(values[-2 * n - 1 :], n + 1) for n in range(most + 1))
    return np.array([np.linalg.slogdet(minor)[1] for minor in minors])


def first_determinant_minimum(values: Floats, most: int) -> int:
    """The paper's choice of n (Figure 2)."""
    sizes = log_determinants(values, most)
    minima = (n for n in range(1, most) if sizes[n - 1] > sizes[n] <= sizes[n + 1])
    return next(minima, most)


@dataclass(frozen=True, eq=False)
class AlgebraicProgression:
    """A sequence that obeys a linear recurrence, in closed form.

    `x[n]` is the sum over roots k, and over l below the root's multiplicity, of
    `mu[k][l] * binom(n, l) * roots[k] ** (n - l)`.

    Attributes:
        roots: The distinct roots of the recurrence's characteristic polynomial.
        multiplicities: Of each root.
        coefficients: The values of mu, root by root.
        recurrence: The weights that give `x[n]` from the values before it, oldest first.
        length: The number of values that were given.
    """

    roots: NDArray[np.complex128]
    multiplicities: Integers
    coefficients: NDArray[np.complex128]
    recurrence: Floats
    length: int

    @classmethod
    def fit(cls, sequence: ArrayLike, rank: int | None = None) -> "AlgebraicProgression":
        """Finds the progression through a sequence.

        Args:
            sequence: The values.
            rank: If given, the progression of this rank through the first 2 * `rank` values.

        Returns:
            The progression.
        """
        values = _sequence(sequence)
        used = values
        if rank is None:
            if (rank := hankel_rank(values)) is None:
                raise InputError(
                    f"These {len(values)} values show no Hankel rank: they are noisy, or too few. "
                    "Give rank=, or use Skeleton() to correct them first."
                )
        else:
            used = values[: 2 * whole_number(rank, "rank", 1, len(values) // 2)]
        recurrence = _recurrence(used, rank)[0] if rank else np.empty(0)
        # Equation 11 is rho^m - c[m - 1] rho^(m - 1) - ... - c[0] = 0, and equation 12 gives mu.
        roots, multiplicities = _distinct_roots(np.concatenate([[1], -recurrence[::-1]]))
        terms = _terms(roots, multiplicities, np.arange(len(used)))
        sizes = np.maximum(np.abs(terms).max(axis=1, initial=0), 1e-300)
        coefficients = np.linalg.lstsq(terms / sizes[:, None], used / sizes + 0j, rcond=_RCOND)[0]
        return cls(
            roots=roots,
            multiplicities=multiplicities,
            coefficients=coefficients,
            recurrence=recurrence,
            length=len(values),
        )

    @property
    def rank(self) -> int:
        """The order of the recurrence."""
        return len(self.recurrence)

    def __call__(self, index: ArrayLike) -> Floats:
        """Evaluates the progression.

        Args:
            index: Any indices. The first given value has the index 0.

        Returns:
            The elements there.
        """
        terms = _terms(self.roots, self.multiplicities, np.ravel(index))
        return (terms @ self.coefficients).real.reshape(np.shape(index))

    def predict(self, h: int) -> Floats:
        """Continues the given values.

        Args:
            h: The number of elements.

        Returns:
            The next `h` elements.
        """
        return self(self.length + np.arange(whole_number(h, "h")))


def _distinct_roots(polynomial: Floats) -> tuple[Array, Integers]:
    """Rounding splits a root of multiplicity m by eps^(1/m), but keeps the mean of the pieces.

    So roots are merged over the widest distance that still gives back the polynomial.
    """
    roots = np.roots(polynomial).astype(complex)
    for distance in _MERGING_DISTANCES:
        near = np.abs(roots[:, None] - roots) <= distance * np.maximum(np.abs(roots), 1)
        groups = np.unique(near, axis=0) if len(roots) else near
        counts = groups.sum(axis=1)
        means = groups @ roots / counts
        if counts.sum() == len(roots):
            error = np.abs(np.poly(np.repeat(means, counts)) - polynomial).max()
            if error <= _MERGING_ERROR * np.abs(polynomial).max():
                break
    return means, counts


def _terms(roots: Array, multiplicities: Integers, index: Array) -> Array:
    """The terms binom(n, l) rho^(n - l) of equation 12, at each index n: (indices, rank)."""
    columns = []
    for root, multiplicity in zip(roots, multiplicities, strict=True):
        binomial = np.ones(len(index))
        for order in range(multiplicity):
            columns.append(binomial * root ** np.where(binomial == 0, 0, index - order))
            binomial = binomial * (index - order) / (order + 1)
    return np.array(columns).reshape(-1, len(index)).T
