"""The recursive pseudoinverse of Filelis-Papadopoulos et al. (2021), with its frequency search."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import Backend, Grid, to_host
from schurcast.data.saved import saved
from schurcast.errors import InputError
from schurcast.forecasting.numerics.panel import Horizon
from schurcast.forecasting.numerics.predictors import Details, Predictor
from schurcast.spectral.core.coarse_state import CoarseState
from schurcast.types import Array, Floats

BasisFunction: TypeAlias = str | Callable[[Floats], ArrayLike]

SMALLEST_COMPLEMENT = math.sqrt(np.finfo(float).eps)
NAMED_BASIS: dict[str, Callable[[Floats], Floats]] = {
    "constant": np.ones_like,
    "linear": lambda u: u,
    "exponential": lambda u: np.exp(np.minimum(u, 700)),
}
# The running state ranks the grid, and the paper's formulas settle what it is unsure of.
_TIE_TOLERANCE = 1e-6
_MAX_TIES = 8
_ELEMENTS_PER_CHUNK = 1 << 21


def basis_columns(basis: tuple[BasisFunction, ...], u: Floats) -> Floats:
    """(functions, times), at u = t / N."""
    columns = np.empty((len(basis), len(u)))
    for column, function in zip(columns, basis, strict=True):
        values = np.asarray(
            (NAMED_BASIS[function] if isinstance(function, str) else function)(u.copy()),
            dtype=float,
        )
        if values.shape not in ((), u.shape) or not np.isfinite(values).all():
            raise InputError(f"The basis function {function!r} must give one finite value a time.")
        column[...] = values
    return columns


class Pseudoinverse:
    """(X'X)^-1 = G D^-1 G' and the coefficients a, grown one column at a time.

    Row j of `orthogonal` is column j of X G, so that X itself need not be kept.
    """

    def __init__(self, backend: Backend, y: Array) -> None:
        self.backend, self.y = backend, y
        self._rows = backend.xp.empty((16, len(y)))
        self.g, self.d, self.a = np.empty((0, 0)), np.empty(0), np.empty(0)
        self.rho = float(y @ y)

    @property
    def orthogonal(self) -> Array:
        return self._rows[: len(self.d)]

    def add(self, columns: Array) -> list[bool]:
        """Adds each column that meets the stability conditions b^2 s >= 0 and rho >= b^2 s."""
        xp, earlier = self.backend.xp, len(self.d)
        added = []
        for shares, rest in zip(*self._orthogonalise(columns), strict=True):
            late, rest = self._orthogonalise(rest[None], earlier)
            facts = to_host(xp.concatenate([shares, late[0], rest @ rest[0], rest @ self.y]))
            s = max(facts[-2], SMALLEST_COMPLEMENT)
            b = facts[-1] / s
            added.append(bool(0 <= b * b * s <= self.rho + 1e-13 * len(self.y)))
            if added[-1]:
                self._append(rest[0], -self.g @ facts[:-2], s, b)
        return added

    def _append(self, orthogonal: Array, g: Floats, s: float, b: float) -> None:
        xp, size = self.backend.xp, len(self.d)
        if size == len(self._rows):
            self._rows = xp.concatenate([self._rows, xp.empty(self._rows.shape)])
        self._rows[size] = orthogonal
        self.g = np.block([[self.g, g[:, None]], [np.zeros(size), 1.0]])
        self.d, self.a = np.append(self.d, s), np.append(self.a + g * b, b)
        self.rho = max(self.rho - b * b * s, 0.0)

    def waves(self, omega: Floats) -> Array:
        """The cosine and the sine of each frequency in turn: (2 frequencies, samples)."""
        backend = self.backend
        tones, units = (
            backend.to_device(omega[:, None] / (2 * np.pi)),
            backend.to_device(np.array([[1], [1j]])),
        )
        time = backend.xp.arange(1.0, len(self.y) + 1)
        return backend.xp.stack(
            [backend.synthesize(time, tone, unit) for tone in tones for unit in units]
        )

    def reductions(self, omega: Floats) -> Array:
        """What adding the cosine and then the sine of each frequency would take off rho."""
        xp, rest = self.backend.xp, self._orthogonalise(self.waves(omega))[1]
        cosine, sine = rest[::2], rest[1::2]
        first = xp.maximum((cosine**2).sum(axis=1), SMALLEST_COMPLEMENT)
        sine -= ((sine * cosine).sum(axis=1) / first)[:, None] * cosine
        second = xp.maximum((sine**2).sum(axis=1), SMALLEST_COMPLEMENT)
        return (cosine @ self.y) ** 2 / first + (sine @ self.y) ** 2 / second

    def _orthogonalise(self, columns: Array, first: int = 0) -> tuple[Array, Array]:
        """D^-1 G' X' F and F + X g for each row F, over the model's columns from `first` on."""
        rows = self.orthogonal[first:]
        shares = columns @ rows.T / self.backend.to_device(self.d[first:])
        return shares, columns - shares @ rows


def search_frequencies(
    model: Pseudoinverse, step: float, tol: float, limit: int
) -> list[tuple[float, int]]:
    """Adds the best frequency until |r| / |y| < tol. Each column's omega, and 1 for a sine."""
    backend, xp, samples = model.backend, model.backend.xp, len(model.y)
    grid = Grid(step / (2 * np.pi), step / (2 * np.pi), math.floor(np.pi / step + 1e-9))
    time, target = xp.arange(1.0, samples + 1), tol**2 * float(model.y @ model.y)
    # The state's phases count from the middle, which turns a pair but keeps the plane it spans.
    weight = xp.full(samples, samples**-0.5)
    coarse_state = CoarseState(backend, time - (samples + 1) / 2, weight, samples, grid)
    state = coarse_state.state
    state.reset_residual(xp.empty((0, samples)), model.y, 1.0)
    taken: list[int] = []
    columns, entered = [], 0
    while (
        model.rho >= target
        and model.rho > 0
        and len(taken) < min(limit, grid.bins)
        and len(model.d) < samples
    ):
        new = model.orthogonal[entered:] / backend.to_device(np.sqrt(model.d[entered:, None]))
        state.add_columns(new, new @ model.y, math.sqrt(model.rho))
        entered = len(model.d)
        if (best := _best_bin(model, coarse_state, step, taken)) is None:
            break
        taken.append(best)
        omega = step * (taken[-1] + 1)
        added = model.add(model.waves(np.array([omega])))
        columns += [(omega, phase) for phase in (0, 1) if added[phase]]
    return columns


def _best_bin(
    model: Pseudoinverse, coarse_state: CoarseState, step: float, taken: list[int]
) -> int | None:
    """None if no frequency is left that would take anything off the residual."""
    xp = model.backend.xp
    bins, power = coarse_state.scores(math.sqrt(model.rho))
    power = xp.where(xp.isin(bins, xp.asarray(np.array(taken, dtype=np.int64))), 0.0, power)
    close = (
        xp.flatnonzero(power > xp.maximum(power.max(), 0.0) * (1 - _TIE_TOLERANCE))[:_MAX_TIES]
        if len(bins)
        else bins
    )
    rivals = to_host(bins[xp.concatenate([close, xp.flatnonzero(power < 0)])])
    if len(rivals) < 2:
        return int(rivals[0]) if len(rivals) else None
    size = max(1, _ELEMENTS_PER_CHUNK // len(model.y))
    parts = [rivals[first : first + size] for first in range(0, len(rivals), size)]
    gains = xp.concatenate([model.reductions(step * (part + 1.0)) for part in parts])
    return int(rivals[int(xp.argmax(gains))])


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
        angle = np.outer(to_host(self.omega), t)
        waves = np.where(to_host(self.is_sine)[:, None], np.sin(angle), np.cos(angle))
        return np.concatenate([basis_columns(self.basis, t / self.samples), waves])

    def predict(self, future: Horizon) -> Array:
        backend, count = future.backend, len(self.basis)
        t, a = self.samples + future.steps, to_host(self.coefficients)
        tones, weights = to_host(self.omega) / (2 * np.pi), a[count:] * 1j ** to_host(self.is_sine)
        waves = backend.synthesize(*map(backend.to_device, (t, tones, weights)))
        trend = backend.to_device(a[:count] @ basis_columns(self.basis, t / self.samples))
        return self.size * (waves + trend)[None]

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
        omega = np.array(list(dict.fromkeys(to_host(self.omega).tolist())))
        facts = {"frequency": omega / (2 * np.pi), "omega": omega, "G": self.g, "D": self.d}
        facts["coefficients"] = self.size * self.coefficients
        return {name: [value] for name, value in facts.items()}


def fit_expansion(
    backend: Backend,
    y: Array,
    basis: tuple[BasisFunction, ...],
    step: float,
    tol: float,
    limit: int,
) -> Expansion:
    size = float(abs(y).max()) or 1.0
    model = Pseudoinverse(backend, y / size)
    columns = backend.to_device(basis_columns(basis, np.arange(1, len(y) + 1) / len(y)))
    kept = tuple(compress(basis, model.add(columns)))
    omega, is_sine = np.reshape(search_frequencies(model, step, tol, limit), (-1, 2)).T
    return Expansion(kept, omega, is_sine, model.a, model.g, model.d, size, len(y))
