"""The first paper's procedure: basis functions, and then one frequency after another."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import Backend, to_host
from schurcast.data.saved import saved
from schurcast.errors import InputError
from schurcast.forecasting.methods.harmonic.pseudoinverse import Pseudoinverse
from schurcast.forecasting.methods.harmonic.search import NO_BIN, FrequencySearch, grid_size
from schurcast.forecasting.numerics.panel import Horizon
from schurcast.forecasting.numerics.predictors import Details, Predictor
from schurcast.types import Array, Booleans, Floats, Integers

BasisFunction: TypeAlias = str | Callable[[Floats], ArrayLike]

_LARGEST_EXPONENT = 700  # exp overflows a little above it
NAMED_BASIS: dict[str, Callable[[Floats], Floats]] = {
    "constant": np.ones_like,
    "linear": lambda u: u,
    "exponential": lambda u: np.exp(np.minimum(u, _LARGEST_EXPONENT)),
}
PAPER_BASIS = tuple(NAMED_BASIS)

_SAME_VALUE = 1e-9  # of a basis function's largest value: rounding
_ELEMENTS_PER_BATCH = 1 << 23  # of the columns of the series that are fitted together: 64 MB


def basis_columns(basis: tuple[BasisFunction, ...], u: Floats) -> Floats:
    """(functions, times), at u = t / N."""
    columns = np.empty((len(basis), len(u)))
    for number, (column, function) in enumerate(zip(columns, basis, strict=True), 1):
        evaluate = NAMED_BASIS[function] if isinstance(function, str) else function
        values = np.asarray(evaluate(u.copy()))
        is_column = values.shape in ((), u.shape) and not np.iscomplexobj(values)
        if is_column:
            column[...] = values
        if not is_column or not np.isfinite(column).all():
            raise InputError(
                f"Basis function {number} must give one finite value a time, a real one."
            )
    return columns


def _refuse_unless_pointwise(basis: tuple[BasisFunction, ...], samples: int) -> None:
    """A function such as u - u.mean() would be another one at the times that are forecast."""
    u = np.arange(1, samples + 1) / samples
    whole = basis_columns(basis, u)
    parts = np.hstack([basis_columns(basis, half) for half in np.array_split(u, 2)])
    if (abs(parts - whole) > _SAME_VALUE * abs(whole).max(axis=1, keepdims=True)).any():
        raise InputError(
            "A basis function's value at one time depends on the other times, as that of "
            "u - u.mean() does, so it cannot be continued. Use fixed numbers, as in u - 0.5."
        )


@saved("Expansion")
@dataclass(frozen=True)
class Expansion(Predictor):
    """One series as size * X a: the basis functions, then cosines and sines of omega t."""

    basis: tuple[BasisFunction, ...]
    omega: Floats  # for each trigonometric column
    is_sine: Floats
    coefficients: Floats
    g: Floats
    d: Floats
    size: float
    samples: int

    def columns(self, t: Floats) -> Floats:
        """X at the times t = 1, 2, ..., transposed."""
        angle = np.outer(self.omega, t)
        waves = np.where(self.is_sine[:, None], np.sin(angle), np.cos(angle))
        return np.concatenate([basis_columns(self.basis, t / self.samples), waves])

    def predict(self, future: Horizon) -> Array:
        backend, count = future.backend, len(self.basis)
        if any(map(callable, self.basis)):
            _refuse_unless_pointwise(self.basis, self.samples)
        t = self.samples + future.steps
        # A cosine's coefficient is the real part of its frequency's, and a sine's the imaginary.
        amplitudes = self.coefficients[count:] * 1j**self.is_sine
        waves = backend.synthesize(
            *map(backend.to_device, (t, self.omega / (2 * np.pi), amplitudes))
        )
        trend = self.coefficients[:count] @ basis_columns(self.basis, t / self.samples)
        return self.size * (waves + backend.to_device(trend))[None]

    @cached_property
    def _pseudoinverse(self) -> Floats:
        """G D^-1 G' X', with X G formed first: its columns are orthogonal."""
        return (self.g / self.d) @ (self.g.T @ self.columns(np.arange(1.0, self.samples + 1)))

    def refitted(self, y: Floats) -> "Expansion":
        """For new values at the same times, by one matrix-vector product."""
        new = replace(self, coefficients=self._pseudoinverse @ y / self.size)
        vars(new)["_pseudoinverse"] = self._pseudoinverse
        return new

    def details(self) -> Details:
        omega = np.array(list(dict.fromkeys(self.omega.tolist())))
        return {
            "frequency": [omega / (2 * np.pi)],
            "omega": [omega],
            "G": [self.g],
            "D": [self.d],
            "coefficients": [self.size * self.coefficients],
        }


def fit_expansions(
    backend: Backend,
    values: Array,
    *,
    basis: tuple[BasisFunction, ...],
    step: float,
    tol: float,
    max_frequencies: int,
) -> tuple[Expansion, ...]:
    """For each row of `values`. As many series as memory allows take each step together."""
    samples = values.shape[1]
    columns = backend.to_device(basis_columns(basis, np.arange(1, samples + 1) / samples))
    max_frequencies = min(max_frequencies, grid_size(step))
    most_columns = min(samples, len(basis) + 2 * max_frequencies)
    batch = max(1, _ELEMENTS_PER_BATCH // max(samples * most_columns, 5 * grid_size(step)))
    fitted: dict[int, Expansion] = {}
    for first in range(0, len(values), batch):
        each = _fit_batch(
            backend, values[first : first + batch], basis, columns, step, tol, max_frequencies
        )
        fitted |= {first + row: expansion for row, expansion in each}
    return tuple(fitted[row] for row in range(len(values)))


def _fit_batch(
    backend: Backend,
    values: Array,
    basis: tuple[BasisFunction, ...],
    columns: Array,
    step: float,
    tol: float,
    max_frequencies: int,
) -> Iterator[tuple[int, Expansion]]:
    """Each row with its expansion, in the order in which they finish."""
    # The paper scales each series by its maximum, and stops at |r| / |y| < tol.
    size = to_host(abs(values).max(axis=1))
    size = np.where(size > 0, size, 1.0)
    model = Pseudoinverse(backend, values / backend.to_device(size[:, None]))
    target = tol**2 * model.rho
    rows = np.arange(len(values))  # of the series that are still in `model`

    def is_unfinished() -> Booleans:
        has_room = model.is_taken.sum(axis=1) < model.samples
        return (model.rho >= target[rows]) & (model.rho > 0) & has_room

    if basis == PAPER_BASIS:  # the paper keeps these three for every series (Section 5.4)
        model.add(columns[None], np.ones(len(rows), dtype=bool))
    else:  # Algorithm 1: one function after another, until the tolerance is met
        for k in range(len(basis)):
            if (is_wanted := is_unfinished()).any():
                model.add(columns[None, k : k + 1], is_wanted)
    offered = basis[: model.columns]

    def expansion(position: int, chosen: Integers) -> Expansion:
        is_taken = model.is_taken[position]
        is_wave_taken = is_taken[len(offered) :]
        return Expansion(
            basis=tuple(compress(offered, is_taken)),
            omega=step * (np.repeat(chosen, 2)[is_wave_taken] + 1.0),
            is_sine=np.tile([0.0, 1.0], len(chosen))[is_wave_taken],
            coefficients=model.a[position, is_taken],
            g=model.g[position][np.ix_(is_taken, is_taken)],
            d=model.d[position, is_taken],
            size=float(size[rows[position]]),
            samples=model.samples,
        )

    search = FrequencySearch(model, step)
    can_gain = np.ones(len(rows), dtype=bool)
    while True:
        goes_on = is_unfinished() & can_gain & (search.chosen.shape[1] < max_frequencies)
        for position in np.flatnonzero(~goes_on).tolist():
            yield int(rows[position]), expansion(position, search.chosen[position])
        if not goes_on.any():
            return
        if not goes_on.all():
            search.keep(np.flatnonzero(goes_on))
            rows = rows[goes_on]
        best = search.choose()
        can_gain = best != NO_BIN
        model.add(model.waves(step * (best[:, None] + 1.0)), can_gain)
