"""The paper's search for the corrections that make a window an algebraic progression."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from schurcast.backend import ForecastKernels, GeneticSettings
from schurcast.data.saved import saved
from schurcast.forecasting.numerics.autoregression import windows
from schurcast.forecasting.numerics.panel import Horizon
from schurcast.forecasting.numerics.predictors import Details, Predictor
from schurcast.types import Array, Floats

# The inertia w and the acceleration c1 = c2 of the paper's three sets (Section 4.1).
SWARMS = {"pso1": (0.9, 2.0), "pso2": (0.729, 1.494), "pso3": (0.6, 1.7)}

_RIDGE = 1e-14  # lets a skeleton of lower rank than n be solved for


def corridor(n: int, b: float) -> Floats:
    """Equation 19: the weights of the corrections, which grow as exp(b k) and sum to 1."""
    weights = np.exp(b * np.arange(-2.0 * n, 1))
    return weights / weights.sum()


def swarm(
    backend: ForecastKernels, sequences: Array, weights: Array, rules: GeneticSettings, name: str
) -> Array:
    """Particle swarm optimisation: each trial's best corrections, (series, trials, genes)."""
    xp = backend.xp
    series, genes = sequences.shape
    inertia, acceleration = SWARMS[name]
    # Every series gets the same random numbers, so that its forecast does not depend on the batch.
    rng = np.random.default_rng(rules.seed)
    shape = (rules.trials, rules.population, genes)
    velocity = xp.zeros((series, *shape))
    position = velocity + backend.to_device(rng.uniform(-rules.bound, rules.bound, shape))
    particle_best = position
    particle_fitness = xp.zeros(position.shape[:3])
    for _ in range(rules.generations + 1):
        flat = position.reshape(series, -1, genes)
        fitness = backend.skeleton_fitness(sequences, weights, rules.penalty, flat)
        fitness = fitness.reshape(particle_fitness.shape)
        particle_best = xp.where((fitness > particle_fitness)[..., None], position, particle_best)
        particle_fitness = xp.maximum(fitness, particle_fitness)
        leader = particle_fitness.argmax(axis=2)[..., None, None]
        swarm_best = xp.take_along_axis(particle_best, leader, axis=2)
        # Equation 20: v = w v + c r1 (particle's best - x) + c r2 (swarm's best - x), then x += v.
        pulls = acceleration * backend.to_device(rng.random((2, *shape)))
        velocity = (
            inertia * velocity
            + pulls[0] * (particle_best - position)
            + pulls[1] * (swarm_best - position)
        )
        position = xp.clip(position + velocity, -rules.bound, rules.bound)
    return swarm_best[:, :, 0]


class Trials(NamedTuple):
    """The independent runs of the optimiser on one window of each series, in the data's units."""

    corrections: Array  # (series, trials, 2 n + 1)
    forecasts: Array  # (series, trials), as is the next
    distance: Array  # from the centre of the cloud of trials, in standard deviations
    kept: Array  # (series, fewer): the trials that are averaged, nearest first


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
            trials = self.trials(window, future.backend)
            forecasts[:, step] = xp.take_along_axis(trials.forecasts, trials.kept, axis=1).mean(
                axis=1
            )
            window = xp.concatenate([window[:, 1:], forecasts[:, step : step + 1]], axis=1)
        return forecasts

    def details(self) -> Details:
        return {"n": np.full(len(self.window), self.window.shape[1] // 2)}

    def trials(self, window: Array, backend: ForecastKernels) -> Trials:
        """Steps 4.1 and 4.2 of the paper's algorithm."""
        xp, n = backend.xp, window.shape[1] // 2
        rules = GeneticSettings(*self.rules)
        # The bounds and the fitness depend on the scale. A shift would change the rank.
        spread = window.max(axis=1, keepdims=True) - window.min(axis=1, keepdims=True)
        sequences = backend.to_device(window / xp.where(spread > 0, spread, np.inf))
        weights = backend.to_device(corridor(n, self.b))
        if self.optimiser == "genetic":
            corrections = backend.evolve(sequences, weights, rules)
        else:
            corrections = swarm(backend, sequences, weights, rules, self.optimiser)

        # The first 2 n values of a skeleton give c in x[t] = c . x[t - n : t], whose characteristic
        # roots are those of equation 11. One more step of it is the forecast.
        skeletons = sequences[:, None] - corrections
        runs = windows(skeletons[..., :-1], n + 1)
        recurrence = xp.linalg.solve(runs[..., :-1] + _RIDGE * xp.eye(n), runs[..., -1:])[..., 0]
        forecasts = (recurrence * skeletons[..., -n:]).sum(axis=2)

        # Section 4.3: each trial is a point (forecast, sum of |corrections|). With both axes scaled
        # to the same variance, those furthest from the centre are deleted.
        cloud = xp.stack([forecasts, abs(corrections).sum(axis=2)])
        cloud = cloud - cloud.mean(axis=2, keepdims=True)
        squared = ((cloud / (cloud.std(axis=2, keepdims=True) + 1e-300)) ** 2).sum(axis=0)
        count = max(1, round((1 - self.deleted) * rules.trials))
        return Trials(
            corrections=corrections * spread[:, :, None],
            forecasts=xp.where(spread > 0, forecasts * spread, window[:, -1:]),
            distance=xp.sqrt(squared),
            kept=xp.argsort(squared, axis=1)[:, :count],
        )
