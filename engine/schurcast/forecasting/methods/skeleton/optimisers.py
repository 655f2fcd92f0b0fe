"""The paper's search for the corrections that make a window an algebraic progression."""

from dataclasses import dataclass

import numpy as np

from schurcast.backend import ForecastKernels, GeneticSettings
from schurcast.data.saved import saved
from schurcast.forecasting.numerics.autoregression import windows
from schurcast.forecasting.numerics.panel import Horizon
from schurcast.forecasting.numerics.predictors import Details, Predictor
from schurcast.types import Array, Floats

# The inertia and the acceleration of the paper's three sets.
SWARMS = {"pso1": (0.9, 2.0), "pso2": (0.729, 1.494), "pso3": (0.6, 1.7)}


def corridor(n: int, b: float) -> Floats:
    """The weights of the corrections (equation 19)."""
    weights = np.exp(b * np.arange(-2.0 * n, 1))
    return weights / weights.sum()


def swarm(
    backend: ForecastKernels, sequences: Array, weights: Array, rules: GeneticSettings, name: str
) -> Array:
    """Particle swarm optimisation (equation 20): each trial's best, (series, trials, genes)."""
    xp, (series, genes) = backend.xp, sequences.shape
    inertia, acceleration = SWARMS[name]
    rng, shape = np.random.default_rng(rules.seed), (rules.trials, rules.population, genes)
    start = backend.to_device(rng.uniform(-rules.bound, rules.bound, shape))
    position, velocity = start + xp.zeros((series, 1, 1, 1)), xp.zeros((series, *shape))
    own_best, own_fitness = position, xp.zeros(position.shape[:3])
    for _ in range(rules.generations + 1):
        flat = position.reshape(series, -1, genes)
        fitness = backend.skeleton_fitness(sequences, weights, rules.penalty, flat)
        fitness = fitness.reshape(own_fitness.shape)
        own_best = xp.where((fitness > own_fitness)[..., None], position, own_best)
        own_fitness = xp.maximum(fitness, own_fitness)
        best = xp.take_along_axis(own_best, own_fitness.argmax(axis=2)[..., None, None], axis=2)
        pulls = acceleration * backend.to_device(rng.random((2, *shape)))
        velocity = (
            inertia * velocity + pulls[0] * (own_best - position) + pulls[1] * (best - position)
        )
        position = xp.clip(position + velocity, -rules.bound, rules.bound)
    return best[:, :, 0]


@saved("SearchedSkeleton")
@dataclass(frozen=True)
class SearchedSkeleton(Predictor):
    """One step at a time: each forecast joins the window, and the search runs again."""

    window: Array  # (series, 2 n + 1)
    rules: tuple[int, int, int, int, float, float, float, float, float]  # GeneticSettings
    optimiser: str
    b: float
    deleted: float

    def predict(self, future: Horizon) -> Array:
        xp, window = future.backend.xp, self.window
        forecasts = xp.empty((len(window), future.horizon))
        for step in range(future.horizon):
            forecasts[:, step] = self._next(window, future.backend)
            window = xp.concatenate([window[:, 1:], forecasts[:, step : step + 1]], axis=1)
        return forecasts

    def details(self) -> Details:
        return {"n": np.full(len(self.window), self.window.shape[1] // 2)}

    def _next(self, window: Array, backend: ForecastKernels) -> Array:
        xp, n, rules = backend.xp, window.shape[1] // 2, GeneticSettings(*self.rules)
        # The bounds and the fitness depend on the scale. A shift would change the rank.
        spread = window.max(axis=1, keepdims=True) - window.min(axis=1, keepdims=True)
        sequences = backend.to_device(window / xp.where(spread > 0, spread, np.inf))
        weights = backend.to_device(corridor(n, self.b))
        if self.optimiser == "genetic":
            corrections = backend.evolve(sequences, weights, rules)
        else:
            corrections = swarm(backend, sequences, weights, rules, self.optimiser)
        skeletons = sequences[:, None] - corrections
        runs = windows(skeletons[..., :-1], n + 1)
        recurrence = xp.linalg.solve(runs[..., :-1] + 1e-14 * xp.eye(n), runs[..., -1:])[..., 0]
        trials = (recurrence * skeletons[..., -n:]).sum(axis=2)

        # Trials far from the others, in their forecast or in the size of their corrections, go.
        cloud = xp.stack([trials, abs(corrections).sum(axis=2)])
        cloud = cloud - cloud.mean(axis=2, keepdims=True)
        distance = ((cloud / (cloud.std(axis=2, keepdims=True) + 1e-300)) ** 2).sum(axis=0)
        kept = max(1, round((1 - self.deleted) * rules.trials))
        mean = xp.take_along_axis(trials, xp.argsort(distance, axis=1)[:, :kept], axis=1).mean(
            axis=1
        )
        return xp.where(spread[:, 0] > 0, mean * spread[:, 0], window[:, -1])
