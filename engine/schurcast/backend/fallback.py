"""The kernels in plain NumPy: the fall-back without a compiler, and the others' reference."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from schurcast.backend import nufft
from schurcast.backend.batch import Batch, best_peaks
from schurcast.backend.blockwise import Blocks, BlockwiseBackend, Summands
from schurcast.backend.constants import (
    ILL_CONDITIONED,
    LARGEST_POWER,
    LARGEST_SQUARED_COEFFICIENTS,
    SMALLEST_PIVOT,
    SPREAD_BEFORE,
    SPREAD_COEFFICIENTS,
    SPREAD_WIDTH,
)
from schurcast.backend.interface import GeneticSettings
from schurcast.types import Array, Floats, Integers

_ELEMENTS_PER_CHUNK = 1 << 19


def _turns(frequency: Array, time: Floats, harmonic: int = 1) -> Floats:
    turns = np.multiply.outer(frequency, time)
    return (turns - np.rint(turns)) * harmonic


def _chunks(count: int, elements_per_item: int) -> list[slice]:
    step = max(1, _ELEMENTS_PER_CHUNK // max(1, elements_per_item))
    return [slice(first, first + step) for first in range(0, count, step)]


def _weighted(terms: Summands, series: int) -> tuple[Floats, Floats]:
    samples = slice(*terms.offsets[series : series + 2])
    return terms.time[samples], terms.weight[samples] * terms.rows[:, samples]


def _solve(matrix: Floats, right: Floats) -> tuple[Floats, Floats]:
    """The power and the fundamental's amplitude; matrix (n, n, ...), right (n, ...)."""
    matrix = matrix.copy()
    right = right.copy()
    power = np.zeros(right.shape[1:])
    sure = np.ones(right.shape[1:], dtype=bool)
    with np.errstate(over="ignore", invalid="ignore"):
        # matrix = L D L', and the power is right' matrix^-1 right.
        for j in range(len(right)):
            sure &= matrix[j, j] > SMALLEST_PIVOT
            pivot = np.maximum(matrix[j, j], SMALLEST_PIVOT)
            power += right[j] ** 2 / pivot
            right[j] /= pivot
            right[j + 1 :] -= matrix[j + 1 :, j] * right[j]
            matrix[j + 1 :, j] /= pivot
            matrix[j + 1 :, j + 1 :] -= matrix[j + 1 :, j, None] * matrix[j, j + 1 :]
        # Back substitution leaves the coefficients in `right`.
        for j in reversed(range(len(right))):
            right[j] -= (matrix[j + 1 :, j] * right[j + 1 :]).sum(0)
        sure &= (power < LARGEST_POWER) & ((right**2).sum(0) < LARGEST_SQUARED_COEFFICIENTS)
        return np.where(sure, power, ILL_CONDITIONED), np.where(
            sure, np.hypot(*right[:2]), ILL_CONDITIONED
        )


def _exact_fit(
    time: Floats, basis: Floats, residual: Floats, frequency: Floats, nterms: int
) -> tuple[Floats, Floats]:
    """The power and amplitude at each frequency, as in kernels/exact_fit.cuh."""
    kept: list[Floats] = []
    norms = []
    parts = []
    reach = np.abs(time).max()
    for harmonic in range(nterms, 0, -1):
        half = np.pi * _turns(frequency, time, harmonic)
        phase_noise = 16 * np.pi * np.finfo(float).eps * harmonic * np.abs(frequency) * reach
        # cos - 1 keeps its digits near zero frequency, and the mean is in the model.
        for column in (-2 * np.sin(half) ** 2 * basis[0], np.sin(2 * half) * basis[0]):
            # What the rounding of the column and of its phases could leave is no direction.
            noise = 1e-13 * np.linalg.norm(column, axis=1) + phase_noise
            overlap = np.zeros(len(frequency))
            for _ in range(2):
                column -= (column @ basis.T) @ basis
                for earlier in kept:
                    share = np.vecdot(earlier, column)
                    column -= share[:, None] * earlier
                overlap += share if kept else 0.0
            norm = np.linalg.norm(column, axis=1)
            norms.append(np.where(norm > noise, norm, np.inf))
            kept.append(column / norms[-1][:, None])
            parts.append(kept[-1] @ residual)
    # The fundamental came last, so its coefficients follow from the factor's last 2 x 2 corner.
    sine = parts[-1] / norms[-1]
    amplitude = np.where(
        np.isfinite(norms[-1]),
        np.hypot(sine, (parts[-2] - overlap * sine) / norms[-2]),
        np.abs(parts[-2]) / np.hypot(norms[-2], overlap),
    )
    return np.minimum(np.square(parts).sum(0), 1.0), amplitude


def _fitness(sequences: Floats, weights: Floats, penalty: float, corrections: Floats) -> Floats:
    """As skeleton_fitness in kernels/skeleton.cuh. The genetic operators below follow it too."""
    minors = sliding_window_view(sequences[:, None] - corrections, len(weights) // 2 + 1, axis=2)
    return 1 / (1e-300 + np.abs(corrections) @ weights + penalty * np.abs(np.linalg.det(minors)))


def _derive(key: Array, counter: Array | int) -> Array:
    """The finaliser of SplitMix64, over a key and a counter."""
    key = key + 0x9E3779B97F4A7C15 * (np.atleast_1d(counter).astype(np.uint64) + 1)
    key = (key ^ (key >> 30)) * 0xBF58476D1CE4E5B9
    key = (key ^ (key >> 27)) * 0x94D049BB133111EB
    return key ^ (key >> 31)


def _uniform(key: Array, draw: Array | int) -> Floats:
    """In (0, 1): the same numbers as the compiled kernels draw."""
    bits = key.astype(np.uint32) + 0x9E3779B9 * np.atleast_1d(draw).astype(np.uint32)
    bits = (bits ^ (bits >> 16) ^ (key >> 32).astype(np.uint32)) * 0x7FEB352D
    bits = (bits ^ (bits >> 15)) * 0x846CA68B
    return (((bits ^ (bits >> 16)) >> 1) + 0.5) / 2**31


def _evolve(sequence: Floats, weights: Floats, rules: GeneticSettings) -> Floats:
    """The fittest individual that each trial met, (trials, genes), for one sequence."""
    trial = np.arange(rules.trials)
    individual = np.arange(rules.population)
    gene = np.arange(len(sequence))
    trial_keys = _derive(np.array([rules.seed], dtype=np.uint64), trial)[:, None]
    keys = _derive(_derive(trial_keys, 0), individual)[..., None]
    population = rules.bound * (2 * _uniform(keys, gene) - 1)
    best = population[:, 0].copy()
    best_fitness = np.full(rules.trials, -1.0)
    for generation in range(1, rules.generations + 2):
        values = _fitness(sequence[None], weights, rules.penalty, population)
        better = values.max(axis=1) > best_fitness
        best[better] = population[trial, values.argmax(axis=1)][better]
        best_fitness = np.maximum(best_fitness, values.max(axis=1))

        keys = _derive(_derive(trial_keys, generation), individual)[..., None]
        # Roulette: each individual draws a parent with a chance in proportion to its fitness.
        totals = values.cumsum(axis=1)[:, None]
        chosen = (totals[..., :-1] <= _uniform(keys, -1) * totals[..., -1:]).sum(axis=2)
        parent = population[trial[:, None], chosen]
        # Neighbours blend their genes, and swap their shares at a random point.
        pair = keys[:, individual & ~1]
        before = rules.beta / (rules.beta + 1)
        point = 1 + (_uniform(pair, -3) * (len(gene) - 1)).astype(int)
        share = np.where(gene < point, before, 1 - before)
        share = np.where(_uniform(pair, -2) < rules.crossover, share, 1.0)
        # A draw below the rate of mutation is uniform there, so it also gives the new gene.
        draw = _uniform(keys, gene)
        mutant = rules.bound * (2 * draw / (rules.mutation or 1) - 1)
        child = share * parent + (1 - share) * parent[:, individual ^ 1]
        population = np.where(draw < rules.mutation, mutant, child)
    return best


class FallbackBackend(BlockwiseBackend):
    kernels = "NumPy"

    def synthesize(self, time: Array, frequency: Array, coefficients: Array) -> Array:
        values = np.zeros((*coefficients.shape[:-1], len(time)))
        for part in _chunks(len(frequency), len(time)):
            angle = 2 * np.pi * _turns(frequency[part], time)
            values += coefficients[..., part].real @ np.cos(angle)
            values += coefficients[..., part].imag @ np.sin(angle)
        return values

    def update_and_score(
        self, state: Array, sums: Array, projections: Array, scale: float
    ) -> Array:
        for z, projection in zip(sums, projections, strict=True):
            state[:3] -= z.real**2, z.real * z.imag, z.imag**2
            state[3:] -= projection * z.real, projection * z.imag
        return _solve(state[[[0, 1], [1, 2]]], state[3:] * scale)[0]

    def skeleton_fitness(
        self, sequences: Array, weights: Array, penalty: float, corrections: Array
    ) -> Array:
        return _fitness(sequences, weights, penalty, corrections)

    def evolve(self, sequences: Array, weights: Array, rules: GeneticSettings) -> Array:
        best = [_evolve(sequence, weights, rules) for sequence in sequences]
        return np.reshape(best, (len(sequences), rules.trials, len(weights)))

    def memory_budget(self) -> int:
        return 32 << 20

    def _spread(self, terms: Summands, blocks: Blocks, harmonic: int, mesh: int) -> Array:
        from scipy.sparse import csr_array

        rows = len(terms.rows)
        cells = np.zeros((len(blocks.series), rows, mesh), dtype=complex)
        for series in np.unique(blocks.series):
            chosen = np.flatnonzero(blocks.series == series)
            all_time, all_values = _weighted(terms, series)
            for part in _chunks(len(all_time), max(4, len(chosen) * rows)):
                time = all_time[part]
                values = all_values[:, part]
                position = _turns(blocks.df[chosen[0]], time, harmonic) * mesh
                cell = np.floor(position)
                weights = np.vander(2 * (position - cell) - 1, SPREAD_COEFFICIENTS)
                weights = weights @ nufft.window_polynomial()
                reached = (
                    cell.astype(int)[:, None] - SPREAD_BEFORE + np.arange(SPREAD_WIDTH)
                ) % mesh
                # The window as a sparse matrix, (samples, mesh), is the same for every block.
                starts = np.arange(len(time) + 1) * SPREAD_WIDTH
                window = csr_array((weights.ravel(), reached.ravel(), starts), (len(time), mesh))
                shift = np.exp(2j * np.pi * _turns(blocks.centre(mesh)[chosen], time, harmonic))
                shifted = (shift[:, None] * values).reshape(-1, len(time))
                cells[chosen] += (shifted @ window).reshape(len(chosen), rows, mesh)
        cells[..., 1::2] *= -1
        return cells

    def _sum_directly(self, terms: Summands, frequency: Array, harmonic: int) -> Array:
        sums = np.empty((len(frequency), len(terms.rows), frequency.shape[1]), dtype=complex)
        for series in range(len(frequency)):
            time, values = _weighted(terms, series)
            for part in _chunks(frequency.shape[1], len(time)):
                angle = 2 * np.pi * _turns(frequency[series, part], time, harmonic).T
                sums[series, :, part] = values @ np.cos(angle) + 1j * (values @ np.sin(angle))
        return sums

    def _score(
        self, sums: Array, low: Array, high: Array, columns: int, nterms: int, amplitude: bool
    ) -> Array:
        blocks, _, bins = sums.shape
        sums = sums.transpose(1, 0, 2)
        # window[m] = sum(w^2 exp(i m x)) for m = -2 nterms .. 2 nterms, negative m from the end.
        upper = sums[: 2 * nterms]
        window = np.concatenate([np.ones((1, blocks, bins)), upper, upper[::-1].conj()])
        # cos(a x) cos(b x) and the like, by the product-to-sum formulas.
        a, b = np.ogrid[1 : nterms + 1, 1 : nterms + 1]
        plus = window[a + b] / 2
        minus = window[a - b] / 2
        matrix = np.empty((2 * nterms, 2 * nterms, blocks, bins))
        matrix[::2, ::2] = (minus + plus).real
        matrix[1::2, 1::2] = (minus - plus).real
        matrix[1::2, ::2] = (plus + minus).imag
        matrix[::2, 1::2] = (plus - minus).imag

        def products(column: int) -> Floats:
            first = (column + 1) * nterms if column else 0
            rows = sums[first : first + nterms]
            return np.stack([rows.real, rows.imag], axis=1).reshape(2 * nterms, blocks, bins)

        # The Schur complement: matrix -= z z' for each orthonormal column of the model.
        for column in range(columns):
            z = products(column)
            matrix -= z[:, None] * z
        scores = _solve(matrix, products(columns))[amplitude]
        place = np.arange(bins)
        return np.where((place >= low[:, None]) & (place < high[:, None]), scores, 0.0)

    def _refit(
        self,
        batch: Batch,
        series: Integers,
        frequency: Array,
        scores: Array,
        nterms: int,
        amplitude: bool,
    ) -> None:
        for block in np.flatnonzero((scores < 0).any(axis=1)):
            samples = batch.samples(series[block])
            time = batch.time[samples]
            rows = batch.rows[:, samples]
            basis = rows[: batch.columns]
            residual = rows[-1]
            unsure = np.flatnonzero(scores[block] < 0)
            for part in _chunks(len(unsure), nterms * len(time)):
                where = block, unsure[part]
                scores[where] = _exact_fit(time, basis, residual, frequency[where], nterms)[
                    amplitude
                ]

    def _select_peaks(self, scores: Array, stop: Array, keep: int) -> tuple[Array, Array]:
        inner = scores[..., 1:-1]
        place = np.arange(1, scores.shape[1] - 1)
        is_peak = (inner > scores[..., :-2]) & (inner >= scores[..., 2:])
        is_peak &= place < stop[:, None]
        padding = ((0, 0), (0, keep))
        power = np.pad(np.where(is_peak, inner, 0.0), padding)
        places = np.pad(np.where(is_peak, place, -1), padding, constant_values=-1)
        return best_peaks(power, places, keep)
