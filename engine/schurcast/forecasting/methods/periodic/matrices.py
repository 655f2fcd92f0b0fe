"""The sparse matrices U_m(A) of Atreas and Polychronidou (2008), and their transform.

m = p_1 p_2 ... p_N, where p_1 = len(a) and p_2 >= ... >= p_N are the primes of m / p_1.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import to_host
from schurcast.data.checks import as_vector, refuse_where, whole_number
from schurcast.errors import InputError
from schurcast.types import Array, Floats

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def _checked(m: int, a: ArrayLike) -> tuple[Floats, list[int]]:
    """a, and the factors p_1 .. p_N."""
    a = to_host(as_vector(a, "a"))
    refuse_where(~np.isfinite(a) | (a == 0), a, "a", "every element must be finite and not zero")
    if len(a) == 0 or whole_number(m, "m") % len(a):
        raise InputError(f"The size {m} must be a multiple of the {len(a)} elements of a.")
    # Trial division. Past the square root, what is left is itself a prime.
    primes = []
    rest = m // len(a)
    prime = 2
    while rest > 1:
        if rest % prime:
            prime = prime + 1 if prime * prime < rest else rest
        else:
            primes.append(prime)
            rest //= prime
    return a, [len(a), *reversed(primes)]


def _levels(m: int, factors: list[int]) -> Iterator[tuple[Array, Array, int]]:
    """For each level's rows: the last sample of their run and of its parent, and the width."""
    parents = 1
    for factor in factors:
        # Each run of the level above splits into `factor` runs. All but the last get a row.
        width = m // (parents * factor)
        child, parent = np.divmod(np.arange((factor - 1) * parents), parents)
        yield (parent * factor + child + 1) * width - 1, (parent + 1) * factor * width - 1, width
        parents *= factor


def _ends(m: int, factors: list[int]) -> tuple[Array, Array]:
    """mu and nu of Corollary 3.4 for the rows after the first, counted from 0."""
    child_end, parent_end, _ = zip(*_levels(m, factors), strict=True)
    return np.concatenate(child_end), np.concatenate(parent_end)


def periodic_matrix(m: int, a: ArrayLike) -> csr_array:
    """The sparse matrix U_m(a) of Atreas and Polychronidou (2008).

    Args:
        m: The matrix's size, a multiple of len(a).
        a: Nonzero scale factors, one for each of len(a) equal blocks.

    Returns:
        A SciPy sparse array of shape (m, m).
    """
    from scipy.sparse import csr_array

    a, factors = _checked(m, a)
    # Definition 2.11: each row is one run of ones, times the a of the block that a column is in.
    runs = [
        (np.array([m - 1]), m),
        *((child_end, width) for child_end, _, width in _levels(m, factors)),
    ]
    columns = np.concatenate(
        [(child_end[:, None] - np.arange(width)[::-1]).ravel() for child_end, width in runs]
    )
    starts = np.cumsum(
        np.concatenate([[0], *(np.full(len(child_end), width) for child_end, width in runs)])
    )
    return csr_array((np.repeat(a, m // len(a))[columns], columns, starts), shape=(m, m))


def periodic_matrix_inverse(m: int, a: ArrayLike) -> csr_array:
    """The inverse of U_m(a).

    Args:
        m: The matrix's size, a multiple of len(a).
        a: Nonzero scale factors, one for each of len(a) equal blocks.

    Returns:
        A SciPy sparse array with at most two entries per column.
    """
    from scipy.sparse import csr_array

    a, factors = _checked(m, a)
    child_end, parent_end = _ends(m, factors)
    # Proposition 3.1: column j > 0 has 1 / a at mu and -1 / a at nu. Column 0 has 1 / a last.
    rows = np.concatenate([[m - 1], child_end, parent_end])
    later = np.arange(1, m)
    values = np.repeat([1.0, -1.0], [m, m - 1]) / np.repeat(a, m // len(a))[rows]
    return csr_array((values, (rows, np.concatenate([[0], later, later]))), shape=(m, m))


def periodic_matrix_slogdet(m: int, a: ArrayLike) -> tuple[float, float]:
    """The determinant of U_m(a), by the paper's Proposition 2.13.

    Args:
        m: The matrix's size, a multiple of len(a).
        a: Nonzero scale factors, one for each of len(a) equal blocks.

    Returns:
        Its sign, and the logarithm of its magnitude.
    """
    a, factors = _checked(m, a)
    repeats = m // len(a)
    # |det| = prod |a_i|^(m / p_1). The sign flips p_1 + 1 times, and q_n times at each level n > 1.
    flips = len(a) + 1 + repeats * int((a < 0).sum())
    for n, factor in enumerate(factors[1:], start=1):
        before = math.prod(factors[:n])
        flips += (factor - 1) * before * (before * factor - factor + 4) // 4
    return (-1.0) ** (flips % 2), repeats * float(np.log(np.abs(a)).sum())


def periodic_transform(values: ArrayLike, a: ArrayLike) -> Floats:
    """Transforms values by U_m(a), in O(m) and without a matrix.

    Args:
        values: m values, where m is a multiple of len(a).
        a: Nonzero scale factors, one for each of len(a) equal blocks.

    Returns:
        The coefficients y with `values = U.T @ y`.
    """
    values = to_host(as_vector(values, "values"))
    a, factors = _checked(len(values), a)
    shape = values / np.repeat(a, len(values) // len(a))
    child_end, parent_end = _ends(len(values), factors)
    # Corollary 3.4: y_l = t_mu / a - t_nu / a.
    return np.concatenate([shape[-1:], shape[child_end] - shape[parent_end]])


def inverse_periodic_transform(coefficients: ArrayLike, a: ArrayLike) -> Floats:
    """Undoes `periodic_transform`, in O(m) and without a matrix.

    Args:
        coefficients: m coefficients, where m is a multiple of len(a).
        a: Nonzero scale factors, one for each of len(a) equal blocks.

    Returns:
        The values `U.T @ coefficients`.
    """
    coefficients = to_host(as_vector(coefficients, "coefficients"))
    m = len(coefficients)
    a, factors = _checked(m, a)
    # From the coarsest level down, each run's last sample is its parent's plus a coefficient.
    shape = np.full(m, coefficients[0])
    row = 1
    for child_end, parent_end, _ in _levels(m, factors):
        shape[child_end] = shape[parent_end] + coefficients[row : row + len(child_end)]
        row += len(child_end)
    return shape * np.repeat(a, m // len(a))
