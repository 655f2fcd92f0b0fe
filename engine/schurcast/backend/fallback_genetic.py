"""kernels/skeleton.cuh in NumPy, with the same random numbers."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from schurcast.backend.interface import GeneticSettings
from schurcast.types import Array, Floats


def fitness(sequences: Floats, weights: Floats, penalty: float, corrections: Floats) -> Floats:
    minors = sliding_window_view(sequences[:, None] - corrections, len(weights) // 2 + 1, axis=2)
    return 1 / (1e-300 + np.abs(corrections) @ weights + penalty * np.abs(np.linalg.det(minors)))


def _derive(key: Array, counter: Array | int) -> Array:
    key = key + 0x9E3779B97F4A7C15 * (np.atleast_1d(counter).astype(np.uint64) + 1)
    key = (key ^ (key >> 30)) * 0xBF58476D1CE4E5B9
    key = (key ^ (key >> 27)) * 0x94D049BB133111EB
    return key ^ (key >> 31)


def _uniform(key: Array, draw: Array | int) -> Floats:
    bits = key.astype(np.uint32) + 0x9E3779B9 * np.atleast_1d(draw).astype(np.uint32)
    bits = (bits ^ (bits >> 16) ^ (key >> 32).astype(np.uint32)) * 0x7FEB352D
    bits = (bits ^ (bits >> 15)) * 0x846CA68B
    return (((bits ^ (bits >> 16)) >> 1) + 0.5) / 2**31


def evolve(sequence: Floats, weights: Floats, rules: GeneticSettings) -> Floats:
    """The fittest individual that each trial met, (trials, genes), for one sequence."""
    trial, individual = np.arange(rules.trials), np.arange(rules.population)
    gene = np.arange(len(sequence))
    trial_keys = _derive(np.array([rules.seed], dtype=np.uint64), trial)[:, None]
    keys = _derive(_derive(trial_keys, 0), individual)[..., None]
    population = rules.bound * (2 * _uniform(keys, gene) - 1)
    best, best_fitness = population[:, 0].copy(), np.full(rules.trials, -1.0)
    for generation in range(1, rules.generations + 2):
        values = fitness(sequence[None], weights, rules.penalty, population)
        better = values.max(axis=1) > best_fitness
        best[better] = population[trial, values.argmax(axis=1)][better]
        best_fitness = np.maximum(best_fitness, values.max(axis=1))

        keys = _derive(_derive(trial_keys, generation), individual)[..., None]
        totals = values.cumsum(axis=1)[:, None]
        chosen = (totals[..., :-1] <= _uniform(keys, -1) * totals[..., -1:]).sum(axis=2)
        own = population[trial[:, None], chosen]
        pair = keys[:, individual & ~1]
        before = rules.beta / (rules.beta + 1)
        point = 1 + (_uniform(pair, -3) * (len(gene) - 1)).astype(int)
        share = np.where(gene < point, before, 1 - before)
        share = np.where(_uniform(pair, -2) < rules.crossover, share, 1.0)
        draw = _uniform(keys, gene)
        mutant = rules.bound * (2 * draw / (rules.mutation or 1) - 1)
        child = share * own + (1 - share) * own[:, individual ^ 1]
        population = np.where(draw < rules.mutation, mutant, child)
    return best
