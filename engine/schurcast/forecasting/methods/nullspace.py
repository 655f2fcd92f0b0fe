"""Future samples that keep every new window orthogonal to the Hankel null space (Dologlou 2025)."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from schurcast.backend import namespace
from schurcast.data.checks import whole_number
from schurcast.data.saved import saved
from schurcast.errors import InputError
from schurcast.forecasting.methods.base import Method
from schurcast.forecasting.numerics.autoregression import hankel_gram, windows
from schurcast.forecasting.numerics.panel import Horizon, Panel
from schurcast.forecasting.numerics.predictors import Filter, Integrated, Predictor
from schurcast.forecasting.numerics.scaling import fit_rescaled
from schurcast.forecasting.numerics.subspace import hankel_svd
from schurcast.types import Array, Floats

_JOINT_STEPS = 100  # a longer horizon is solved in runs of this many
_SOFT_STEPS = 56
_PUBLISHED_ROWS = 600
_MAX_ROWS = 400
_HISTORY_IN_ROWS = 12
_CYCLES = 8


class _WindowSolver(Filter):
    """Its tail has rows - 1 samples."""

    def continued(self, tails: Array, future: Horizon) -> Array:
        xp, known = future.backend.xp, tails.shape[2]
        values = xp.concatenate([tails, xp.empty((*tails.shape[:2], future.horizon))], axis=2)
        run = self._run(future.horizon)
        for first in range(0, future.horizon, run):
            steps = min(run, future.horizon - first)
            solved = self._solve(xp.clip(values[:, :, first : first + known], -1e100, 1e100), run)
            values[:, :, known + first : known + first + steps] = solved[:, :, :steps]
        return values[:, :, known:]

    @abstractmethod
    def _run(self, horizon: int) -> int:
        """The steps that are solved for together."""

    @abstractmethod
    def _solve(self, tails: Array, steps: int) -> Array:
        """The next `steps` samples, all at once: equation 11."""


@saved("SoftNullSpace")
@dataclass(frozen=True)
class SoftNullSpace(_WindowSolver):
    """The minimum over new windows x of the sum of x' covariance^-1 x, which is linear in the tail.

    It solves a fixed number of steps whatever the horizon, so that a longer one only adds steps.
    """

    known: Array  # (series, steps, rows - 1): the normal matrix's columns for the tail
    unknown: Array  # (series, steps, steps): and for the new samples
    tail: Array

    def _run(self, horizon: int) -> int:
        return self.unknown.shape[1]

    def _solve(self, tails: Array, steps: int) -> Array:
        right = self.known @ tails.transpose(0, 2, 1)
        return -namespace(tails).linalg.solve(self.unknown, right).transpose(0, 2, 1)


@saved("HardNullSpace")
@dataclass(frozen=True)
class HardNullSpace(_WindowSolver):
    """Solves for every size of the null space, and averages the most consistent run of sizes."""

    vectors: Array  # (series, sizes, rows), smallest singular value first
    tail: Array
    averaged: int
    is_fixed: bool  # whether only the largest size counts

    def _run(self, horizon: int) -> int:
        return min(horizon, _JOINT_STEPS)

    def _solve(self, tails: Array, steps: int) -> Array:
        stack, pairs = namespace(tails).stack, zip(self.vectors, tails, strict=True)
        return stack([stack([self._solve_one(v, tail, steps) for tail in own]) for v, own in pairs])

    def _solve_one(self, vectors: Array, tail: Array, steps: int) -> Array:
        xp, rows = namespace(tail), vectors.shape[1]
        # Each vector adds a lower-triangular Toeplitz block, and its products with the known part.
        lag = np.arange(steps)[:, None] - np.arange(steps)
        inside = xp.asarray((lag >= 0) & (lag < rows))
        blocks = vectors[:, xp.asarray(np.clip(rows - 1 - lag, 0, rows - 1))] * inside
        known = vectors @ windows(xp.concatenate([tail, xp.zeros(steps)]), rows).T
        normal = (blocks.transpose(0, 2, 1) @ blocks).cumsum(axis=0)
        right = (known[:, None] @ blocks).cumsum(axis=0).transpose(0, 2, 1)
        # A small null space can leave the last samples undetermined.
        normal += (1e-15 * normal[:, :1, :1] + 1e-100) * xp.eye(steps)
        solutions = -xp.linalg.solve(normal, right)[:, :, 0]
        if self.is_fixed:
            return solutions[-1]
        runs = windows(solutions.T, self.averaged)
        scatter = runs.var(axis=2).sum(axis=0)
        return runs.mean(axis=2)[:, xp.argmin(xp.where(xp.isnan(scatter), np.inf, scatter))]


@saved("NullSpace")
@dataclass(frozen=True, kw_only=True)
class NullSpace(Method):
    """Continues a series so that its new windows resemble its old ones.

    Args:
        rows: The window's length. By default eight of the shortest season plus 2 (98 without a
            season), capped at 400, and raised to hold any season of up to 798 steps. The paper's
            form takes 600. Neither default exceeds a third of the data.
        lag: Differences at this lag are taken first; 0 for none.
        logarithm: Whether positive data are taken as logarithms.
        soft: Whether every singular vector counts, weighted by 1 / (s^2 + median s^2), with windows
            in both directions. Otherwise the method is the paper's, on the data as they are.
        sizes: How many consecutive sizes of the null space the paper's form averages.
        null_size: One size of the null space, in place of that average.
    """

    rows: int | None = None
    lag: int = 0
    logarithm: bool = True
    soft: bool = True
    sizes: int = 20
    null_size: int | None = None

    def __post_init__(self) -> None:
        whole_number(self.lag, "lag", 0)
        whole_number(self.sizes, "sizes", 2)
        if self.rows is not None:
            whole_number(self.rows, "rows", 3, 5000)
        if self.null_size is not None:
            whole_number(self.null_size, "null_size", 1, (self.rows or _PUBLISHED_ROWS) - 1)
            if self.soft:
                raise InputError("A soft null space has no size; use NullSpace.paper(null_size=).")
            self._warn_if_set("sizes", because="null_size= takes the place of that average")
        if self.soft:
            self._warn_if_set("sizes", because="only NullSpace.paper averages over sizes")

    @classmethod
    def paper(
        cls, rows: int | None = None, *, sizes: int = 20, null_size: int | None = None
    ) -> "NullSpace":
        """The hard null space of a Hankel matrix, as Dologlou (2025) published it.

        Args:
            rows: The matrix's rows; by default 600, or a third of a shorter series.
            sizes: How many consecutive sizes of the null space are averaged.
            null_size: One size of the null space, in place of that average.

        Returns:
            The method, ready to `fit`.
        """
        return cls(rows=rows, logarithm=False, soft=False, sizes=sizes, null_size=null_size)

    @property
    def _is_published(self) -> bool:
        return not self.soft

    @property
    def _uses_seasons(self) -> bool:
        return self.soft and self.rows is None

    def _min_samples(self, seasons: tuple[float, ...]) -> tuple[int, str]:
        if self.rows is not None:
            return 2 * self.rows - 1 + self.lag, f"a Hankel matrix of {self.rows} rows"
        return 3 * max(3, (self.null_size or 0) + 1) + self.lag, "three windows"

    def _fit(self, panel: Panel) -> Predictor:
        if not self.soft:
            return self._after_differences(panel)
        recent = panel.recent(max(_HISTORY_IN_ROWS * self._rows(panel), 1000) + self.lag)
        return fit_rescaled(recent, self.logarithm, self._after_differences)

    def _rows(self, panel: Panel) -> int:
        most = _PUBLISHED_ROWS
        if self.soft:
            most = min(_MAX_ROWS, _CYCLES * round(min(panel.seasons, default=12)) + 2)
            most = max([most, *(round(s) + 2 for s in panel.seasons if s + 2 <= 2 * _MAX_ROWS)])
        return self.rows or min(most, (panel.length - self.lag) // 3)

    def _after_differences(self, panel: Panel) -> Predictor:
        values, rows = panel.values, self._rows(panel)
        fit = _fit_soft if self.soft else self._fit_hard
        if self.lag == 0:
            return fit(values, rows)
        return Integrated(
            fit(values[:, self.lag :] - values[:, : -self.lag], rows), values[:, -self.lag :]
        )

    def _fit_hard(self, values: Array, rows: int) -> Predictor:
        # Solutions all tend to zero, and so agree, once the null space takes in the signal too.
        largest = self.null_size or (rows + 1) // 2
        vectors = [hankel_svd(series, rows)[1].T[::-1][:largest] for series in values]
        averaged = max(2, min(self.sizes, rows // 4))
        stacked = namespace(values).stack(vectors)
        return HardNullSpace(stacked, values[:, 1 - rows :], averaged, self.null_size is not None)


def _fit_soft(values: Array, rows: int) -> Predictor:
    xp, steps = namespace(values), min(rows, _SOFT_STEPS)
    precision = _last_rows_of_precision(hankel_gram(values, rows), steps)
    # A new sample lies `back` places from the end of the window that ends `back` steps after it.
    normal = xp.zeros((len(values), steps, rows - 1 + steps))
    running = xp.zeros((len(values), rows - 1 + steps))
    for back in range(steps):
        running[:, back : back + rows] += precision[:, back]
        normal[:, steps - 1 - back, steps - 1 - back :] = running[:, : rows + back]
    return SoftNullSpace(normal[:, :, : rows - 1], normal[:, :, rows - 1 :], values[:, 1 - rows :])


def _last_rows_of_precision(gram: Array, count: int) -> Array:
    """Of (G + reversed G + median eigenvalue)^-1, the last row first: (series, count, rows).

    The matrix is symmetric about both diagonals, so its even and odd vectors are separate problems
    of half the size. Their eigenvalues interlace, and the odd ones alone give the median.
    """
    xp, rows = namespace(gram), gram.shape[1]
    half, size = rows // 2, (rows + 1) // 2
    top = gram[:, :size] + gram[:, ::-1, ::-1][:, :size]
    near, far = top[:, :, :size], top[:, :, ::-1][:, :, :size]
    even, odd = near + far, (near - far)[:, :half, :half]
    median = xp.linalg.eigvalsh(odd)[:, (half - 1) // 2]
    floor = (xp.maximum(median, 0.0) + 1e-11 * top[:, 0, 0] + 1e-100)[:, None, None]
    unit = np.eye(rows)[:, ::-1][:, :count]
    # With an odd number of rows, the middle one is its own mirror image.
    twice = np.diag(1.0 + (np.arange(size) == half))

    def solve(matrix: Array, right: Floats) -> Array:
        return xp.linalg.solve(
            matrix, xp.broadcast_to(xp.asarray(right), (len(gram), *right.shape))
        )

    evens = solve(even + floor * xp.asarray(twice), (unit + unit[::-1])[:size] / 2)
    odds = solve(odd + floor * xp.eye(half), (unit - unit[::-1])[:half] / 2)
    parts = evens[:, :half] + odds, 2 * evens[:, half:], (evens[:, :half] - odds)[:, ::-1]
    return xp.concatenate(parts, axis=1).transpose(0, 2, 1)
