"""Noise as a Gaussian process, white plus red, on the samples' means in up to 256 bins of time.

Within a few cycles of zero frequency, and at its aliases, a spectrum has too few neighbours to
measure a level on. A likelihood needs none. The red part is an exponential covariance of one of
several time scales (the longest acts as a random walk), or their sum (flicker noise). One
eigendecomposition of each makes every strength a diagonal matrix.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from schurcast.data.segments import Segments
from schurcast.types import Booleans, Complexes, Floats

_BINS = 256
_TIME_SCALES = 6
_RED_PENALTY = 4.0  # in deviance, for the time scale and the strength
_PROBES_PER_BIN = 32
_CHUNK = 1 << 15  # samples


class LineColumns(NamedTuple):
    """Weighted columns: dense rows, then the derivatives of some lines' parameters."""

    rows: Floats
    frequency: Floats
    coefficients: Complexes
    free: Booleans


class RedNoise:
    """On the host. sum(weight^2) is 1."""

    def __init__(self, time: Floats, weight: Floats) -> None:
        self.time, self.weight, count = time, weight, len(time)
        self.is_binned = count > _BINS
        starts = np.arange(min(count, _BINS))
        # The shortest bins of which no more than _BINS hold a sample.
        for cells in (_BINS * 1.25 ** np.arange(30 * self.is_binned)).astype(np.int64):
            edges = np.linspace(time[0], time[-1], cells, endpoint=False)
            if len(finer := np.unique(np.searchsorted(time, edges))) > _BINS:
                break
            starts = finer
        self.bins = Segments(np.diff(starts, append=count))

    def overlap(self, frequency: Floats) -> Floats:
        """The share of each sinusoid that survives the binning, and that red noise could mimic."""
        if not self.is_binned:
            return np.ones(len(frequency))
        time, weight = self._probes
        turns = np.multiply.outer(frequency, time)
        angle = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        means = (weight * np.cos(angle)).sum(axis=2) ** 2 + (weight * np.sin(angle)).sum(
            axis=2
        ) ** 2
        return means @ self._mass**2

    def deviance(self, columns: LineColumns, residual: Floats, tested: int, dof: int) -> float:
        """-2 ln(likelihood) under the likeliest noise.

        It is the restricted likelihood for all but the last `tested` columns.
        """
        factor, binned = _orthonormal(self._reduce(columns, residual, False)[1])
        return float(self._deviances(binned, tested, dof).min() + 2 * dof * np.log(factor[-1, -1]))

    def covariance(self, columns: LineColumns, residual: Floats, dof: int) -> tuple[Floats, bool]:
        """That of the columns' least-squares coefficients, and whether the noise is red."""
        gram, means = self._reduce(columns, residual, True)
        # What varies only within the bins has no part in the choice of the noise.
        is_seen = np.append((means[:-1] ** 2).sum(axis=1) > 0.3 * np.diag(gram)[:-1], True)
        factor, binned = _orthonormal(means[is_seen])
        vectors, strengths = self._kernels
        left = min(dof, len(self.bins) - len(binned) + 1)
        inverse = np.linalg.inv(gram[:-1, :-1] + 1e-12 * np.eye(len(gram) - 1))
        white = gram[-1, -1] / dof
        deviances = self._deviances(binned, 0, max(left, 1)) + _RED_PENALTY * strengths.any(axis=2)
        best = np.unravel_index(deviances.argmin(), deviances.shape)
        if left < 4 or not (strength := strengths[best]).any():
            return white * inverse, False
        rotated = binned @ vectors[best[0]]
        whitened = np.eye(len(binned)) - (rotated * (strength / (1 + strength))) @ rotated.T
        in_bins = (factor[-1, -1] * np.linalg.cholesky(whitened)[-1, -1]) ** 2 / left
        within = (gram[-1, -1] - means[-1] @ means[-1]) / max(len(residual) - len(self.bins), 1)
        red = inverse @ means[:-1] @ vectors[best[0]]
        return max(in_bins, within) * inverse + in_bins * (red * strength) @ red.T, True

    def _deviances(self, binned: Floats, tested: int, dof: int) -> Floats:
        """(kernels, strengths), for orthonormal columns of which the last is the residual."""
        vectors, strengths = self._kernels
        rotated = (binned @ vectors)[:, None]
        whitened = (
            np.eye(len(binned)) - (rotated * (strengths / (1 + strengths))[:, :, None]) @ rotated.mT
        )
        pivots = 2 * np.log(np.diagonal(np.linalg.cholesky(whitened), axis1=2, axis2=3))
        restricted = pivots[..., : len(binned) - 1 - tested].sum(axis=2)
        return dof * pivots[..., -1] + np.log1p(strengths).sum(axis=2) + restricted

    def _reduce(
        self, columns: LineColumns, residual: Floats, with_gram: bool
    ) -> tuple[Floats, Floats]:
        """The Gram matrix of the columns and the residual, and their weighted means in the bins."""
        size = len(columns.rows) + 2 * len(columns.frequency) + int(columns.free.sum()) + 1
        gram, binned = np.zeros((size, size)), np.zeros((size, len(self.bins)))
        phase = np.angle(columns.coefficients)[:, None]
        is_used = np.column_stack([np.ones((len(phase), 2), dtype=bool), columns.free])
        for first in range(0, len(residual), _CHUNK):
            part = slice(first, first + _CHUNK)
            time, weight = self.time[part], self.weight[part]
            turns = np.outer(columns.frequency, time)
            angle = 2 * np.pi * (turns - np.rint(turns)) - phase
            angle = angle.astype(np.float32 if self.is_binned else float)
            cosine, sine = weight * np.cos(angle), weight * np.sin(angle)
            lines = np.stack(
                [cosine, sine, sine * (2 * time / (self.time[-1] - self.time[0]))],
                axis=1,
            )
            block = np.concatenate([columns.rows[:, part], lines[is_used], residual[None, part]])
            gram += block @ block.T if with_gram else 0
            touched = np.flatnonzero(
                (self.bins.offsets[1:] > first) & (self.bins.starts < first + len(time))
            )
            binned[:, touched] += np.add.reduceat(
                block * weight, np.maximum(self.bins.starts[touched] - first, 0), axis=1
            )
        return gram, binned / self._mass

    @cached_property
    def _mass(self) -> Floats:
        return np.sqrt(self.bins.sum(self.weight**2)) + 1e-150

    @cached_property
    def _probes(self) -> tuple[Floats, Floats]:
        """The times and weights of some samples of each bin: (bins, probes)."""
        lengths = self.bins.lengths[:, None]
        # Irregular places, since a regular stride would have aliases of its own.
        scattered = (
            np.random.default_rng(0).random((len(lengths), _PROBES_PER_BIN)) * lengths
        ).astype(np.int64)
        places = np.where(lengths > _PROBES_PER_BIN, scattered, np.arange(_PROBES_PER_BIN))
        samples = self.bins.starts[:, None] + np.minimum(places, lengths - 1)
        weight = (places < lengths) * self.weight[samples] ** 2
        return self.time[samples], weight / (weight.sum(axis=1, keepdims=True) + 1e-300)

    @cached_property
    def _kernels(self) -> tuple[Floats, Floats]:
        """Eigenvectors, (kernels, bins, bins), and red over white variances, (kernels, strengths,
        bins).
        """
        centre = self.bins.sum(self.weight**2 * self.time) / self._mass**2
        lag = np.abs(centre[:, None] - centre) / (self.time[-1] - self.time[0])
        shortest = max(0.4 * float(np.median(np.diagonal(lag, 1))), 1e-5)
        kernels = np.exp(-lag / np.geomspace(3, shortest, _TIME_SCALES)[:, None, None])
        kernels = np.concatenate([kernels, kernels.mean(axis=0)[None]])
        values, vectors = np.linalg.eigh(self._mass[:, None] * kernels * self._mass)
        strengths = np.append(0, 2.0 ** np.arange(0, 28))
        return vectors, np.clip(strengths[:, None] * values[:, None], 0, 1e7)


def _orthonormal(rows: Floats) -> tuple[Floats, Floats]:
    """rows = factor @ orthonormal, where a row that adds no direction shrinks to nothing."""
    lengths = (
        np.linalg.norm(rows, axis=1)[:, None]
        + np.append(np.full(len(rows) - 1, 1e-7), 1e-150)[:, None]
    )
    rows = rows / lengths
    factor = np.linalg.cholesky(rows @ rows.T + 1e-9 * np.eye(len(rows)))
    return factor * lengths, np.linalg.solve(factor, rows)
