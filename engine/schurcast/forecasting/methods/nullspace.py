"""Future samples that keep every new window orthogonal to the Hankel null space (Dologlou 2025)."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from schurcast.backend import namespace, to_host
from schurcast.data.checks import whole_number
from schurcast.data.saved import saved
from schurcast.errors import InputError
from schurcast.forecasting.methods.base import Method
from schurcast.forecasting.numerics.autoregression import hankel_gram, windows
from schurcast.forecasting.numerics.panel import Horizon, Panel
from schurcast.forecasting.numerics.predictors import Filter, Integrated, Predictor
from schurcast.forecasting.numerics.scaling import fit_rescaled
from schurcast.forecasting.numerics.subspace import hankel_svd
from schurcast.forecasting.pipeline.exhibit import Exhibit
from schurcast.plotting.papers import plot_null_space
from schurcast.types import Array, FilePath, Floats, Integers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PUBLISHED_ROWS = 600  # the paper's Section 3, as is the next
_PUBLISHED_STEPS = 30
_JOINT_STEPS = 100  # a longer horizon is solved in runs of this many, as the cost is cubic
_RIDGE = 1e-15  # of the normal matrix's largest entry: rounding
_LARGEST = 1e100  # of a sample, so that squares stay finite
_SAMPLES_PER_ROW = 3  # at least, for a default number of rows
# The soft form's numbers are choices.
_SOFT_STEPS = 56
_MAX_ROWS = 400
_CYCLES = 8  # of the shortest season, in a window
_ASSUMED_SEASON = 12  # where there is none
_HISTORY_IN_ROWS = 12
_LEAST_HISTORY = 1000  # samples
_LEAST_EIGENVALUE = 1e-11  # of the mean one, which forming H H' still resolves


class _WindowSolver(Filter):
    """Its tail has rows - 1 samples."""

    def continued(self, tails: Array, future: Horizon) -> Array:
        xp = future.backend.xp
        known = tails.shape[2]
        values = xp.concatenate([tails, xp.empty((*tails.shape[:2], future.horizon))], axis=2)
        run = self._run(future.horizon)
        for first in range(0, future.horizon, run):
            steps = min(run, future.horizon - first)
            solved = self._solve(
                xp.clip(values[:, :, first : first + known], -_LARGEST, _LARGEST), run
            )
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
        stack = namespace(tails).stack
        return stack(
            [
                stack([self._mean(self.solutions(vectors, tail, steps)) for tail in origins])
                for vectors, origins in zip(self.vectors, tails, strict=True)
            ]
        )

    def _mean(self, solutions: Array) -> Array:
        return solutions[self.averaged_sizes(solutions)].mean(axis=0)

    @staticmethod
    def solutions(vectors: Array, tail: Array, steps: int) -> Array:
        """Equation 17 for the null spaces of the first 1, 2, ... vectors: (sizes, steps)."""
        xp = namespace(tail)
        rows = vectors.shape[1]
        # A vector's products with the new windows are L y + k, for the new samples y. L is lower
        # triangular and Toeplitz, and k comes from the known samples.
        lag = np.arange(steps)[:, None] - np.arange(steps)
        inside = xp.asarray((lag >= 0) & (lag < rows))
        blocks = vectors[:, xp.asarray(np.clip(rows - 1 - lag, 0, rows - 1))] * inside
        known = vectors @ windows(xp.concatenate([tail, xp.zeros(steps)]), rows).T
        # Equations 15 and 16: A = sum L'L and b = -sum L'k, as running sums over the vectors.
        normal = (blocks.transpose(0, 2, 1) @ blocks).cumsum(axis=0)
        right = (known[:, None] @ blocks).cumsum(axis=0).transpose(0, 2, 1)
        # A small null space can leave the last samples undetermined.
        normal += (_RIDGE * normal[:, :1, :1] + 1 / _LARGEST) * xp.eye(steps)
        return -xp.linalg.solve(normal, right)[:, :, 0]

    def averaged_sizes(self, solutions: Array) -> slice:
        """Section 3: the consecutive rows of `solutions` of least variance over all steps."""
        if self.is_fixed:
            return slice(len(solutions) - 1, len(solutions))
        xp = namespace(solutions)
        scatter = windows(solutions.T, self.averaged).var(axis=2).sum(axis=0)
        first = int(xp.argmin(xp.where(xp.isnan(scatter), np.inf, scatter)))
        return slice(first, first + self.averaged)


class NullSpaceExhibit(Exhibit["NullSpace"]):
    NAMES = ("singular_values", "null_sizes")

    @cached_property
    def _decomposed(self) -> tuple[Floats, HardNullSpace]:
        rows = self.method._rows(self.panel)
        fitted = self.method._differences(self.panel.values)
        singular, solver = self.method._fit_hard(fitted, rows)
        # The tail may have moved on since the fit.
        latest = self.method._differences(self.backend.to_device(self.values[None]))
        return to_host(singular[0]), replace(solver, tail=latest[:, 1 - rows :])

    @property
    def singular_values(self) -> Floats:
        return self._decomposed[0].copy()

    def null_sizes(self, h: int) -> Integers:
        """The sizes of the null space whose solutions `predict(h)` averages.

        Above 100 steps, each run of 100 has a row of its own.
        """
        solver = self._decomposed[1]
        horizon = whole_number(h, "h") + self.lag
        tail = solver.tail[0]
        sizes = []
        for _ in range(0, horizon, _JOINT_STEPS):
            solutions = solver.solutions(solver.vectors[0], tail, solver._run(horizon))
            chosen = solver.averaged_sizes(solutions)
            sizes.append(np.arange(chosen.start, chosen.stop) + 1)
            longer = namespace(tail).concatenate([tail, solutions[chosen].mean(axis=0)])
            tail = longer[-len(tail) :].clip(-_LARGEST, _LARGEST)
        return sizes[0] if len(sizes) == 1 else np.array(sizes)

    def plot(self, path: FilePath | None, title: str | None) -> Figure:
        solver = self._decomposed[1]
        solutions = solver.solutions(solver.vectors[0], solver.tail[0], _PUBLISHED_STEPS)
        return plot_null_space(
            values=self.method._differences(self.values[None])[0],
            singular_values=self.singular_values,
            solutions=to_host(solutions),
            averaged=solver.averaged_sizes(solutions),
            path=path,
            title=title,
        )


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

    _exhibit: ClassVar = NullSpaceExhibit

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
    ) -> NullSpace:
        """The hard null space of a Hankel matrix, as Dologlou (2025) published it.

        Its model reports the matrix's `singular_values`, largest first, and `null_sizes(h)`, the
        sizes whose solutions are averaged for h steps. It offers `plot`.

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
        return _SAMPLES_PER_ROW * max(3, (self.null_size or 0) + 1) + self.lag, "three windows"

    def _fit(self, panel: Panel) -> Predictor:
        if not self.soft:
            return self._after_differences(panel)
        recent = panel.recent(max(_HISTORY_IN_ROWS * self._rows(panel), _LEAST_HISTORY) + self.lag)
        return fit_rescaled(recent, self.logarithm, self._after_differences)

    def _rows(self, panel: Panel) -> int:
        most = _PUBLISHED_ROWS
        if self.soft:
            most = min(_MAX_ROWS, _CYCLES * round(min(panel.seasons, default=_ASSUMED_SEASON)) + 2)
            most = max([most, *(round(s) + 2 for s in panel.seasons if s + 2 <= 2 * _MAX_ROWS)])
        return self.rows or min(most, (panel.length - self.lag) // _SAMPLES_PER_ROW)

    def _differences(self, values: Array) -> Array:
        return values[:, self.lag :] - values[:, : -self.lag] if self.lag else values

    def _after_differences(self, panel: Panel) -> Predictor:
        values = self._differences(panel.values)
        rows = self._rows(panel)
        fitted = _fit_soft(values, rows) if self.soft else self._fit_hard(values, rows)[1]
        return Integrated(fitted, panel.values[:, -self.lag :]) if self.lag else fitted

    def _fit_hard(self, values: Array, rows: int) -> tuple[Array, HardNullSpace]:
        """The singular values too, (series, rows)."""
        stack = namespace(values).stack
        # Solutions all tend to zero, and so agree, once the null space takes in the signal too.
        largest = self.null_size or (rows + 1) // 2
        singular, vectors = zip(*(hankel_svd(series, rows) for series in values), strict=True)
        return stack(singular), HardNullSpace(
            vectors=stack(
                [_weakest_first(*pair)[:largest] for pair in zip(singular, vectors, strict=True)]
            ),
            tail=values[:, 1 - rows :],
            averaged=max(2, min(self.sizes, rows // 4)),  # at most half of the sizes
            is_fixed=self.null_size is not None,
        )


def _weakest_first(singular: Array, columns: Array) -> Array:
    """The singular vectors as rows, with a definite order for those whose values are rounding.

    Any basis of an exact null space is as weak as any other, and the decomposition may put first
    vectors that end in zeros, which say nothing of new samples. So that basis is turned until its
    first vector is the projection of the last sample's unit vector, its second the next, and so on.
    """
    xp = namespace(columns)
    vectors = columns.T[::-1]
    exact = int((singular <= len(singular) * np.finfo(float).eps * singular[0]).sum())
    if exact < 2:
        return vectors
    # V = Q R for the reversed samples, so the rows of R span what those of V do.
    turned = xp.linalg.qr(vectors[:exact, ::-1], mode="r")[:, ::-1]
    return xp.concatenate([turned, vectors[exact:]])


def _fit_soft(values: Array, rows: int) -> Predictor:
    xp = namespace(values)
    steps = min(rows, _SOFT_STEPS)
    precision = _last_rows_of_precision(hankel_gram(values, rows), steps)
    # A new sample lies `back` places from the end of the window that ends `back` steps after it.
    normal = xp.zeros((len(values), steps, rows - 1 + steps))
    running = xp.zeros((len(values), rows - 1 + steps))
    for back in range(steps):
        running[:, back : back + rows] += precision[:, back]
        normal[:, steps - 1 - back, steps - 1 - back :] = running[:, : rows + back]
    return SoftNullSpace(
        known=normal[:, :, : rows - 1], unknown=normal[:, :, rows - 1 :], tail=values[:, 1 - rows :]
    )


def _last_rows_of_precision(gram: Array, count: int) -> Array:
    """Of (G + reversed G + median eigenvalue)^-1, the last row first: (series, count, rows).

    The matrix is symmetric about both diagonals, so its even and odd vectors are separate problems
    of half the size. Their eigenvalues interlace, and the odd ones alone give the median.
    """
    xp = namespace(gram)
    rows = gram.shape[1]
    half = rows // 2
    size = rows - half
    top = gram[:, :size] + gram[:, ::-1, ::-1][:, :size]
    # For [[A, B], [JBJ, JAJ]] and the reversal J, the two problems are A + BJ and A - BJ.
    near = top[:, :, :size]
    far = top[:, :, ::-1][:, :, :size]
    even = near + far
    odd = (near - far)[:, :half, :half]
    median = xp.linalg.eigvalsh(odd)[:, (half - 1) // 2]
    floor = (xp.maximum(median, 0.0) + _LEAST_EIGENVALUE * top[:, 0, 0] + 1 / _LARGEST)[
        :, None, None
    ]
    unit = np.eye(rows)[:, ::-1][:, :count]
    # With an odd number of rows, the middle one is its own mirror image.
    twice = np.diag(1.0 + (np.arange(size) == half))

    def solve(matrix: Array, right: Floats) -> Array:
        return xp.linalg.solve(
            matrix, xp.broadcast_to(xp.asarray(right), (len(gram), *right.shape))
        )

    # Each unit vector is split into its even and odd part, and the solutions are put together.
    evens = solve(even + floor * xp.asarray(twice), (unit + unit[::-1])[:size] / 2)
    odds = solve(odd + floor * xp.eye(half), (unit - unit[::-1])[:half] / 2)
    parts = evens[:, :half] + odds, 2 * evens[:, half:], (evens[:, :half] - odds)[:, ::-1]
    return xp.concatenate(parts, axis=1).transpose(0, 2, 1)
