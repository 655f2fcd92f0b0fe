"""The kernels in plain NumPy: the fall-back without a compiler, and the others' reference."""

import numpy as np

from schurcast.backend import fallback_genetic, nufft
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
    own = slice(*terms.offsets[series : series + 2])
    return terms.time[own], terms.weight[own] * terms.rows[:, own]


def _solve(matrix: Floats, right: Floats) -> tuple[Floats, Floats]:
    """The power and the fundamental's amplitude; matrix (n, n, ...), right (n, ...)."""
    matrix, right = matrix.copy(), right.copy()
    power, sure = np.zeros(right.shape[1:]), np.ones(right.shape[1:], dtype=bool)
    with np.errstate(over="ignore", invalid="ignore"):
        for j in range(len(right)):
            sure &= matrix[j, j] > SMALLEST_PIVOT
            pivot = np.maximum(matrix[j, j], SMALLEST_PIVOT)
            power += right[j] ** 2 / pivot
            right[j] /= pivot
            right[j + 1 :] -= matrix[j + 1 :, j] * right[j]
            matrix[j + 1 :, j] /= pivot
            matrix[j + 1 :, j + 1 :] -= matrix[j + 1 :, j, None] * matrix[j, j + 1 :]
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
    norms, parts = [], []
    reach = np.abs(time).max()
    for harmonic in range(nterms, 0, -1):
        half = np.pi * _turns(frequency, time, harmonic)
        phase_noise = 16 * np.pi * np.finfo(float).eps * harmonic * np.abs(frequency) * reach
        for column in (-2 * np.sin(half) ** 2 * basis[0], np.sin(2 * half) * basis[0]):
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
    sine = parts[-1] / norms[-1]
    amplitude = np.where(
        np.isfinite(norms[-1]),
        np.hypot(sine, (parts[-2] - overlap * sine) / norms[-2]),
        np.abs(parts[-2]) / np.hypot(norms[-2], overlap),
    )
    return np.minimum(np.square(parts).sum(0), 1.0), amplitude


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
        return fallback_genetic.fitness(sequences, weights, penalty, corrections)

    def evolve(self, sequences: Array, weights: Array, rules: GeneticSettings) -> Array:
        best = [fallback_genetic.evolve(sequence, weights, rules) for sequence in sequences]
        return np.reshape(best, (len(sequences), rules.trials, len(weights)))

    def memory_budget(self) -> int:
        return 32 << 20

    def _spread(self, terms: Summands, blocks: Blocks, harmonic: int, mesh: int) -> Array:
        from scipy.sparse import csr_array

        rows = len(terms.rows)
        cells = np.zeros((len(blocks.series), rows, mesh), dtype=complex)
        for series in np.unique(blocks.series):
            own = np.flatnonzero(blocks.series == series)
            all_time, all_values = _weighted(terms, series)
            for part in _chunks(len(all_time), max(4, len(own) * rows)):
                time, values = all_time[part], all_values[:, part]
                position = _turns(blocks.df[own[0]], time, harmonic) * mesh
                cell = np.floor(position)
                weights = np.vander(2 * (position - cell) - 1, SPREAD_COEFFICIENTS)
                weights = weights @ nufft.window_polynomial()
                reached = (
                    cell.astype(int)[:, None] - SPREAD_BEFORE + np.arange(SPREAD_WIDTH)
                ) % mesh
                starts = np.arange(len(time) + 1) * SPREAD_WIDTH
                window = csr_array((weights.ravel(), reached.ravel(), starts), (len(time), mesh))
                shift = np.exp(2j * np.pi * _turns(blocks.centre(mesh)[own], time, harmonic))
                shifted = (shift[:, None] * values).reshape(-1, len(time))
                cells[own] += (shifted @ window).reshape(len(own), rows, mesh)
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
        a, b = np.ogrid[1 : nterms + 1, 1 : nterms + 1]
        plus, minus = window[a + b] / 2, window[a - b] / 2
        matrix = np.empty((2 * nterms, 2 * nterms, blocks, bins))
        matrix[::2, ::2], matrix[1::2, 1::2] = (minus + plus).real, (minus - plus).real
        matrix[1::2, ::2], matrix[::2, 1::2] = (plus + minus).imag, (plus - minus).imag

        def products(column: int) -> Floats:
            first = (column + 1) * nterms if column else 0
            own = sums[first : first + nterms]
            return np.stack([own.real, own.imag], axis=1).reshape(2 * nterms, blocks, bins)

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
            own = batch.samples(series[block])
            time, rows = batch.time[own], batch.rows[:, own]
            basis, residual = rows[: batch.columns], rows[-1]
            unsure = np.flatnonzero(scores[block] < 0)
            for part in _chunks(len(unsure), nterms * len(time)):
                where = block, unsure[part]
                scores[where] = _exact_fit(time, basis, residual, frequency[where], nterms)[
                    amplitude
                ]

    def _select_peaks(self, scores: Array, stop: Array, keep: int) -> tuple[Array, Array]:
        inner, place = scores[..., 1:-1], np.arange(1, scores.shape[1] - 1)
        is_peak = (inner > scores[..., :-2]) & (inner >= scores[..., 2:])
        is_peak &= place < stop[:, None]
        padding = ((0, 0), (0, keep))
        power = np.pad(np.where(is_peak, inner, 0.0), padding)
        places = np.pad(np.where(is_peak, place, -1), padding, constant_values=-1)
        return best_peaks(power, places, keep)
