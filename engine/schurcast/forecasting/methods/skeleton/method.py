"""The algebraic progression that lies nearest to a noisy series (Ragulskis et al. 2011)."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import GeneticSettings, namespace, to_host
from schurcast.backend.constants import MAX_MINOR, MAX_POPULATION
from schurcast.data.checks import one_of, real_number, whole_number
from schurcast.data.saved import saved
from schurcast.errors import InputError
from schurcast.forecasting.methods.base import Method
from schurcast.forecasting.methods.skeleton.exhibit import SkeletonExhibit
from schurcast.forecasting.methods.skeleton.progressions import (
    exact_recurrence,
    first_determinant_minimum,
)
from schurcast.forecasting.methods.skeleton.search import SWARMS, SearchedSkeleton, corridor
from schurcast.forecasting.numerics.autoregression import hankel_gram, windows
from schurcast.forecasting.numerics.panel import Horizon, Panel
from schurcast.forecasting.numerics.predictors import (
    Cycle,
    Details,
    Mixture,
    Predictor,
    Recurrence,
    WithDetails,
)
from schurcast.forecasting.numerics.scaling import fit_rescaled
from schurcast.forecasting.numerics.subspace import shift_invariant_system, stabilised
from schurcast.types import Array, Floats

Optimiser: TypeAlias = Literal["cadzow", "genetic", "pso1", "pso2", "pso3"]

# Our form's numbers are choices.
_RANKS = (1, 2, 3, 5, 7, 9, 13)
_MAX_RANK = 500
_LONGEST_CYCLE = 12
_MIN_ROWS = 24  # of the Hankel matrix, which otherwise has four for each root
_MAX_ROWS = 96
_ITERATIONS = 4  # of Cadzow's method
_ORIGINS = 6  # of the backtest
_SHARPNESS = 4  # a candidate's weight is its squared error to the power of minus this
_WORST_MISS = 1e3  # in standard deviations
_EXACT_SAMPLES = 200  # in which a recurrence of up to the next order is looked for
_EXACT_RANK = 32
_ROUNDING = 1e-12  # of the Hankel matrix's sum of squares


@saved("Exact")
@dataclass(frozen=True)
class ExactRecurrence(Predictor):
    """Series that are algebraic progressions already are continued as such, without bounds."""

    recurrence: Recurrence
    is_exact: Array  # (series, 1)
    floor: Array  # (series, 1)
    otherwise: Predictor

    def predict(self, future: Horizon) -> Array:
        xp = future.backend.xp
        exact = self.recurrence.predict(future)
        usable = self.is_exact & xp.isfinite(exact).all(axis=1, keepdims=True)
        return xp.where(usable, xp.maximum(exact, self.floor), self.otherwise.predict(future))

    def details(self) -> Details:
        facts = self.otherwise.details()
        is_exact = to_host(self.is_exact)[:, 0]
        recurrence = to_host(self.recurrence.coefficients)
        ranks = [len(np.trim_zeros(row, "f")) for row in recurrence]
        return facts | {"n": np.where(is_exact, ranks, to_host(facts["n"]))}


@saved("Skeleton")
@dataclass(frozen=True)
class Skeleton(Method):
    """Corrects a series to one of low Hankel rank, and continues that. Its model reports `n`.

    Args:
        n: The rank. By default "cadzow" weighs several by backtest, and the paper's optimisers
            take the first minimum of the Hankel determinant.
        optimiser: "cadzow", or the paper's "genetic", "pso1", "pso2" or "pso3".
        seed: Of the random numbers. Only the paper's optimisers use this and what follows.
        trials: Independent runs of the optimiser, whose forecasts are averaged.
        population: Individuals, or particles, per trial. It must be even.
        generations: Iterations per trial.
        a: The determinant's weight in the fitness.
        b: How steeply the cost of a correction grows towards the latest value.
        bound: The largest correction, as a share of the window's range.
        crossover: The chance that two parents are crossed (the paper's kappa).
        mutation: The chance that a gene is drawn anew (mu).
        beta: A child takes beta parts of one parent's gene to one part of the other's.
        deleted: The share of trials that is dropped as deviant.
    """

    _exhibit: ClassVar = SkeletonExhibit

    n: int | None = None
    _: KW_ONLY
    optimiser: Optimiser = "cadzow"
    seed: int = 0
    trials: int = 100
    population: int = 50
    generations: int = 40
    a: float = 1.0
    b: float = 1.0
    bound: float = 0.2
    crossover: float = 0.7
    mutation: float = 0.15
    beta: float = 2.0
    deleted: float = 0.1

    def __post_init__(self) -> None:
        one_of(self.optimiser, "optimiser", ("cadzow", "genetic", *SWARMS))
        if self.n is not None:
            whole_number(self.n, "n", 1, MAX_MINOR - 1 if self._is_published else _MAX_RANK)
        whole_number(self.seed, "seed", 0, 2**63 - 1)
        whole_number(self.trials, "trials", most=100_000)
        whole_number(self.generations, "generations", 0)
        if whole_number(self.population, "population", 2, MAX_POPULATION) % 2:
            raise InputError(f"population is {self.population}; parents pair up, so make it even.")
        for name in ("a", "bound"):
            real_number(getattr(self, name), name, 0, above=True)
        for name in ("b", "beta"):
            real_number(getattr(self, name), name, 0)
        for name in ("crossover", "mutation", "deleted"):
            real_number(getattr(self, name), name, 0, 1)
        genetic = ("crossover", "mutation", "beta")
        if not self._is_published:
            search = ("seed", "trials", "population", "generations", "bound", "deleted")
            self._warn_if_set(*search, *genetic, "a", "b", because="only Skeleton.paper searches")
        elif self.optimiser != "genetic":
            self._warn_if_set(*genetic, because="a particle swarm has no genetic operators")

    @classmethod
    def paper(
        cls,
        n: int | None = None,
        seed: int = 0,
        *,
        optimiser: Optimiser = "genetic",
        **settings: float,
    ) -> "Skeleton":
        """The search of Ragulskis et al. (2011), on the last 2 n + 1 values.

        Its model reports the search for the first step. `trials` is a frame with each trial's
        forecast, and whether it was `deleted`; `trial_corrections` has a row for each. `skeleton`
        and `corrections` are those of the fittest trial that is kept, and add up to the values.
        `progression` has that skeleton's roots, and `determinants[n]` is what n is chosen by. The
        model offers `plot`.

        Args:
            n: The rank; by default the first minimum of the Hankel determinant.
            seed: Of the random numbers.
            optimiser: "genetic", or the particle swarm "pso1", "pso2" or "pso3".
            **settings: Any other argument of `Skeleton`.

        Returns:
            The method, ready to `fit`.
        """
        settings.setdefault("b", 1.0 if optimiser == "genetic" else 0.5)
        return cls(n, optimiser=optimiser, seed=seed, **settings)  # type: ignore[arg-type]

    def fitness(self, window: ArrayLike, corrections: ArrayLike) -> float:
        """The paper's equation 18, without rescaling the window.

        Args:
            window: 2 n + 1 values.
            corrections: What is subtracted from each.

        Returns:
            1 / (a |Hankel determinant| + the weighted sum of |corrections|).
        """
        window = np.asarray(window, float)
        corrections = np.asarray(corrections, float)
        if window.ndim != 1 or len(window) % 2 == 0 or corrections.shape != window.shape:
            raise InputError("The fitness needs an odd number of values, and a correction of each.")
        n = len(window) // 2
        determinant = abs(np.linalg.det(windows(window - corrections, n + 1)))
        cost = float(self.a * determinant + corridor(n, self.b) @ np.abs(corrections))
        return 1 / cost if cost else np.inf

    @property
    def _is_published(self) -> bool:
        return self.optimiser != "cadzow"

    @property
    def _uses_seasons(self) -> bool:
        return self.n is None and not self._is_published

    def _min_samples(self, seasons: tuple[float, ...]) -> tuple[int, str]:
        return 2 * (self.n or 2) + 1, f"2 n + 1 with n = {self.n or 2}"

    def _fit(self, panel: Panel) -> Predictor:
        if self._is_published:
            return self._fit_published(panel)
        recent = panel.recent(
            max(4 * _MAX_ROWS, 4 * (self.n or 0), *(4 * s for s in panel.seasons))
        )
        fitted = fit_rescaled(recent, False, self._fit_low_rank)
        return _with_exact(
            recent.values[:, -_EXACT_SAMPLES:], self.n or _EXACT_RANK, fitted, nonnegative=True
        )

    def _published_rank(self, values: Floats) -> int:
        most = min((len(values) - 1) // 2, MAX_MINOR - 1)
        return self.n or first_determinant_minimum(values, most)

    def _search(self, window: Array) -> SearchedSkeleton:
        rules = GeneticSettings(
            trials=int(self.trials),
            population=int(self.population),
            generations=int(self.generations),
            seed=int(self.seed),
            penalty=float(self.a),
            bound=float(self.bound),
            crossover=float(self.crossover),
            mutation=float(self.mutation),
            beta=float(self.beta),
        )
        return SearchedSkeleton(
            window=window, rules=rules, optimiser=self.optimiser, b=self.b, deleted=self.deleted
        )

    def _fit_published(self, panel: Panel) -> Predictor:
        xp = panel.backend.xp
        ranks = np.array([self._published_rank(row) for row in to_host(panel.values)])
        # One member for each n that occurs. Each series gives its own all of the weight.
        members = []
        for n in np.unique(ranks).tolist():
            window = panel.values[:, -2 * n - 1 :]
            members.append(_with_exact(window, n, self._search(window), nonnegative=False))
        chosen = xp.asarray(1.0 * (ranks[:, None] == np.unique(ranks)))
        return WithDetails(Mixture(tuple(members), chosen), {"n": ranks})

    def _fit_low_rank(self, panel: Panel) -> Predictor:
        xp = panel.backend.xp
        length = panel.length
        if self.n is not None:
            # Taking out the mean leaves a constant, which is one more root.
            fitted = _cadzow(panel.values, min(self.n + 1, (length - 1) // 2))
            return WithDetails(fitted, {"n": np.full(len(panel.values), self.n)})
        # The candidates are weighed by their errors from origins half a season apart.
        spacing = max(1, min(length // 16, round(min(panel.seasons, default=6)) // 2))
        origins = [length - spacing * k for k in range(1, _ORIGINS + 1)]
        origins = [origin for origin in origins if origin >= max(3, length // 2 + 1)]
        seasons = {round(season) for season in panel.seasons}
        ranks = sorted({*_RANKS, *(s + 1 for s in seasons if s < _MAX_ROWS // 2)})
        candidates: list[tuple[Callable[[Array, int], Predictor], int]] = [
            (_cadzow, rank) for rank in ranks if 3 * rank <= origins[-1]
        ]
        cycles = sorted({*range(1, _LONGEST_CYCLE + 1), *seasons})
        candidates += [(_nearest_cycle, n) for n in cycles if n <= origins[-1] and 2 * n <= length]
        errors = xp.zeros((len(panel.values), len(candidates)))
        for origin in origins:
            past, future, actual = panel.split(origin, 2 * spacing - 1)
            for index, (fit, rank) in enumerate(candidates):
                miss = xp.clip(
                    fit(past.values, rank).predict(future) - actual, -_WORST_MISS, _WORST_MISS
                )
                errors[:, index] += xp.where(xp.isnan(miss), _WORST_MISS, miss**2).sum(axis=1)
        weights = ((errors + 1e-20) / (errors.min(axis=1, keepdims=True) + 1e-20)) ** -_SHARPNESS
        best = xp.asarray(np.array([rank for _, rank in candidates]))[weights.argmax(axis=1)]
        members = tuple(fit(panel.values, rank) for fit, rank in candidates)
        return WithDetails(
            Mixture(members, weights / weights.sum(axis=1, keepdims=True)), {"n": best}
        )


def _with_exact(values: Array, most: int, otherwise: Predictor, nonnegative: bool) -> Predictor:
    xp = namespace(values)
    host = to_host(values)
    # With noisy data of few digits, one equation to spare is too often met by chance.
    most = min(most, (host.shape[1] - 1 - nonnegative) // 2)
    found = [exact_recurrence(row, most) for row in host]
    if all(recurrence is None for recurrence in found):
        return otherwise
    coefficients = np.zeros((len(host), most))
    for row, recurrence in zip(coefficients, found, strict=True):
        if recurrence is not None:
            row[most - len(recurrence) :] = recurrence
    is_exact = np.array([[recurrence is not None] for recurrence in found])
    floor = np.where((host.min(axis=1, keepdims=True) >= 0) & nonnegative, 0.0, -np.inf)
    continued = Recurrence(xp.asarray(coefficients), values[:, -most:])
    return ExactRecurrence(
        recurrence=continued,
        is_exact=xp.asarray(is_exact),
        floor=xp.asarray(floor),
        otherwise=otherwise,
    )


def _nearest_cycle(values: Array, n: int) -> Predictor:
    """The nearest progression whose roots are the n-th roots of unity: the mean at each phase."""
    phase = np.arange(-values.shape[1], 0) % n
    members = 1.0 * (phase[:, None] == np.arange(n))
    return Cycle(values @ namespace(values).asarray(members / members.sum(axis=0)), float(n))


def _cadzow(values: Array, rank: int) -> Predictor:
    """Alternates between the nearest matrix of low rank and the nearest Hankel matrix."""
    xp = namespace(values)
    length = values.shape[1]
    rows = max(rank + 1, min(length // 2, max(_MIN_ROWS, 4 * rank), _MAX_ROWS))
    size = 1 << length.bit_length()
    counts = xp.asarray(np.convolve(np.ones(rows), np.ones(length - rows + 1)))
    for _ in range(_ITERATIONS):
        # The nearest matrix of that rank projects each window on the strongest singular vectors.
        strengths, vectors = xp.linalg.eigh(hankel_gram(values, rows))
        basis = vectors[:, :, -rank:] * (strengths[:, None, -rank:] > _ROUNDING * length * rows)
        shares = windows(values, rows) @ basis
        # The nearest Hankel matrix has the means of its antidiagonals, which are convolutions.
        spectrum = (xp.fft.rfft(basis, size, axis=1) * xp.fft.rfft(shares, size, axis=1)).sum(
            axis=2
        )
        values = xp.fft.irfft(spectrum, size)[:, :length] / counts
    # No root may grow by more than exp(1/2) over as many steps as the data have.
    return stabilised(shift_invariant_system(basis, values[:, -rows:]), 1 + 0.5 / length)
