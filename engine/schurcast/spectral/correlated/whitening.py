"""Whitening under a fitted covariance C, by a banded factor W with W' W in place of C^-1.

Each sample is conditioned on a few before it (Vecchia 1988). That is itself a valid covariance,
under which the scan is exact. kernels/whitening.cu is the compiled form.
"""

from dataclasses import dataclass, replace

import numpy as np

from schurcast.backend import ScanKernels, to_host
from schurcast.backend.kalman import Term, whiten
from schurcast.data.segments import Segments
from schurcast.spectral.correlated.likelihood import POWER_LAW_TERMS
from schurcast.types import Array, Floats, Integers

# The neighbours double until ln|C| is this close to the Kalman filter's. The excess is twice the
# information that the banded form loses, so 1 is as much as one parameter costs.
_CLOSE_ENOUGH = 1.0
_MEMORIES = (2, 4, 8, 16, 32, 64)
_FILTER_COST = 500  # operations for one sample
_PIECE = 2048  # samples that stay in the cache while every diagonal passes over them
_PLACES = {"exponential": 0, "matern": POWER_LAW_TERMS, "oscillator": POWER_LAW_TERMS + 1}


@dataclass(frozen=True)
class Covariance:
    """diag(white) plus the terms, for each series of a batch. The terms' numbers are (series,).

    There may be four exponentials, one Matern-3/2 term and one oscillator.
    """

    segments: Segments
    time: Floats
    white: Floats
    terms: list[Term]

    def whiten(self, backend: ScanKernels, rows: Floats) -> tuple[Floats, Floats]:
        """By the Kalman filter: the whitened rows, and each series' ln|C|."""
        segments = self.segments
        if backend.is_compiled:
            whitened = backend.to_device(rows.copy())
            variances = backend.xp.empty(len(self.time))
            arrays = (segments.offsets, self.time, self.white, self._processes())
            backend.run(
                "kalman_whiten",
                len(segments) * len(rows),
                *map(backend.to_device, arrays),
                len(self.time),
                len(rows),
                whitened,
                variances,
                cost=_FILTER_COST * float(segments.lengths.max()),
            )
            return to_host(whitened), segments.sum(np.log(to_host(variances)))
        whitened = np.empty(rows.shape)
        variances = np.empty(len(self.time))
        for series in range(len(segments)):
            part = slice(*segments.offsets[series : series + 2])
            whitened[:, part], variances[part] = whiten(
                self.time[part], self.white[part], self._terms_of(series), rows[:, part]
            )
        return whitened, segments.sum(np.log(variances))

    def factor(self, backend: ScanKernels, memory: Integers | None = None) -> "Factor":
        """`memory`: each series' neighbours; by default the fewest that stand for C."""
        weights: Floats = np.zeros((1, len(self.time)))
        if memory is not None:
            return Factor(self.segments, self._conditioned(backend, memory, weights), memory)
        weights[0] = self.white**-0.5
        memory = np.zeros(len(self.segments), np.int64)
        is_open = self._processes()[:, 0].sum(axis=1) > 0
        if is_open.any():
            exact = self.whiten(backend, weights)[1]
        for size in _MEMORIES:
            if not is_open.any():
                break
            memory[is_open] = size
            weights = self._conditioned(backend, np.where(is_open, size, -1), weights)
            is_open &= -2 * self.segments.sum(np.log(weights[0])) > exact + _CLOSE_ENOUGH
        return Factor(self.segments, weights, memory)

    def _conditioned(self, backend: ScanKernels, memory: Integers, earlier: Floats) -> Floats:
        """A series with a negative memory keeps its earlier weights."""
        segments = self.segments
        samples = len(self.time)
        size = int(memory.max()) + 1
        weights = np.zeros((size, samples))
        weights[: len(earlier)] = earlier
        if not backend.is_compiled:
            for series in np.flatnonzero(memory >= 0).tolist():
                part = slice(*segments.offsets[series : series + 2])
                weights[: memory[series] + 1, part] = _plain_weights(
                    self.time[part], self.white[part], self._terms_of(series), memory[series]
                )
            return weights
        arrays = (segments.offsets, segments.owner, self.time, self.white, self._processes())
        on_device = backend.to_device(weights)
        backend.run(
            "condition_on_neighbours",
            samples,
            *map(backend.to_device, (*arrays, memory)),
            samples,
            on_device,
            cost=float(_FILTER_COST * size),
            scratch=size * (POWER_LAW_TERMS + 2),
        )
        return to_host(on_device)

    def _processes(self) -> Floats:
        """(series, 3, terms): the variances, rates and frequencies, in the kernels' order."""
        numbers = np.zeros((len(self.segments), 3, POWER_LAW_TERMS + 2))
        places = dict(_PLACES)
        for kind, *values in self.terms:
            for row, value in enumerate(values):
                numbers[:, row, places[kind]] = value
            places[kind] += 1
        return numbers

    def _terms_of(self, series: int) -> list[Term]:
        shape = (len(self.segments),)
        terms = [
            Term(kind, *(np.broadcast_to(value, shape)[series] for value in values))
            for kind, *values in self.terms
        ]
        return [term for term in terms if term.variance > 0]


def _plain_weights(time: Floats, white: Floats, terms: list[Term], memory: int) -> Floats:
    """The first column of the inverse covariance of each sample and those before it, scaled."""
    weights = np.empty((memory + 1, len(time)))
    step = max(1, 2**20 // (memory + 1) ** 2)
    for first in range(0, len(time), step):
        window = np.arange(first, min(first + step, len(time)))[:, None] - np.arange(memory + 1)
        is_real = window >= 0
        window = np.maximum(window, 0)
        lag = time[window][:, :, None] - time[window][:, None, :]
        covariance = sum((term.covariance(lag) for term in terms), np.zeros(lag.shape))
        covariance *= is_real[:, :, None] & is_real[:, None, :]
        covariance += white[window][:, :, None] * np.eye(memory + 1)
        column = np.linalg.solve(covariance, np.eye(memory + 1)[0])
        weights[:, first : first + step] = (column / np.sqrt(column[:, :1])).T
    return weights


@dataclass(frozen=True)
class Factor:
    """W, for series that lie end to end."""

    segments: Segments
    weights: Array  # (memory + 1, samples): [d, i] is that of sample i - d in whitened sample i
    memory: Integers  # (series,)

    def normalised(self) -> tuple["Factor", Floats]:
        """With trace(W' W) = 1, as the weights of a white scan have; and what W was divided by."""
        norm = np.sqrt(self.segments.sum((self.weights**2).sum(axis=0)))
        return replace(self, weights=self.weights / self.segments.expand(norm)), norm

    def on(self, backend: ScanKernels) -> "Factor":
        return replace(self, weights=backend.to_device(self.weights))

    def of(self, series: int) -> "Factor":
        part = slice(*self.segments.offsets[series : series + 2])
        return Factor(
            Segments([part.stop - part.start]),
            self.weights[: self.memory[series] + 1, part].copy(),
            self.memory[series : series + 1],
        )

    def apply(self, backend: ScanKernels, rows: Array, transposed: bool = False) -> Array:
        """W or W' times each row. The weights and the rows are on the back end's device."""
        weights = self.weights
        samples = weights.shape[1]
        if len(weights) == 1 or not backend.is_compiled:
            result = rows * weights[0]
            for d in range(1, min(len(weights), samples)):
                if transposed:
                    result[..., :-d] += weights[d, d:] * rows[..., d:]
                else:
                    result[..., d:] += weights[d, d:] * rows[..., :-d]
            return result
        result = backend.xp.empty(rows.shape)
        backend.run(
            "apply_factor",
            rows.size // samples * -(-samples // _PIECE),
            weights,
            len(weights) - 1,
            backend.xp.ascontiguousarray(rows),
            samples,
            _PIECE,
            int(transposed),
            result,
            cost=2.0 * len(weights) * min(samples, _PIECE),
        )
        return result

    def precision(self, diagonals: int | None = None) -> Floats:
        """The band of Q = W' W, on the host: [d, i] is Q[i, i - d]."""
        weights = to_host(self.weights)
        size, samples = weights.shape
        band = np.zeros((diagonals or size, samples))
        # Whitened sample i + k holds sample i with weights[k], and i - d with weights[k + d].
        for k in range(min(size, samples)):
            later = weights[k : k + len(band), k:]
            band[: len(later), : samples - k] += weights[k, k:] * later
        return band
