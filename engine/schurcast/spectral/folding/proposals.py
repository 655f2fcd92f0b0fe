"""Candidate frequencies: the peaks of one periodogram, summed over 1, 2, 4, ... 32 harmonics."""

import numpy as np

from schurcast.backend.arrays import namespace, to_host
from schurcast.backend.batch import Grid
from schurcast.backend.constants import MAX_SHAPE_TERMS
from schurcast.backend.interface import ScanKernels
from schurcast.spectral.core.projection import Projection
from schurcast.types import Array, Floats

BINS_PER_PEAK = 3
_REACH = 3  # the periodogram goes to this many times the highest frequency
_MAX_BINS = 1 << 19  # up to which it does
_PER_SUM = 12
_BLOCK = 64  # bins, of which only the highest is proposed
_VISITS_PER_HARMONIC = 6
_ORDERS = [1 << shift for shift in range(MAX_SHAPE_TERMS.bit_length())]


def propose(backend: ScanKernels, projection: Projection, fmin: Floats, fmax: Floats) -> Floats:
    """(series, candidates), with NaN for none."""
    batch, xp, span = projection.batch(backend), backend.xp, projection.curves.span
    orders = [
        order for order in _ORDERS if order <= max(2, projection.dof.max() / _VISITS_PER_HARMONIC)
    ]
    found = xp.full((batch.series, len(orders), _PER_SUM), np.nan)
    for series in range(batch.series):
        own, df = batch.samples(series), 1 / (BINS_PER_PEAK * span[series])
        bins = int(max(fmax[series] / df, min(_REACH * fmax[series] / df, _MAX_BINS))) + 2
        sums = backend.grid_sums(
            batch.time[own],
            batch.rows[0, own],
            xp.ascontiguousarray(batch.rows[-1:, own]),
            Grid(0.0, df, bins),
        )
        parts = sums[0].astype(np.complex64)
        power = parts.real**2 + parts.imag**2
        total = power.copy()
        for rank, order in enumerate(orders):
            if order > max(2, projection.dof[series] / _VISITS_PER_HARMONIC):
                break
            if order > 1:
                backend.add_harmonics(power, order, total)
            # A sum is indexed by the bin of its highest harmonic.
            first, stop = (
                int(order * fmin[series] / df),
                min(int(order * fmax[series] / df) + 2, bins),
            )
            if first < stop:
                best = _highest(total[first:stop])
                found[series, rank, : len(best)] = (first + best) * (df / order)
    return np.clip(to_host(found).reshape(batch.series, -1), fmin[:, None], fmax[:, None])


def _highest(values: Array) -> Array:
    xp = namespace(values)
    size = int(np.clip(len(values) // (8 * _PER_SUM), 1, max(_BLOCK, len(values) // 1000)))
    blocks = values[: len(values) // size * size].reshape(-1, size)
    best = xp.argsort(-blocks.max(axis=1))[:_PER_SUM]
    return size * best + blocks[best].argmax(axis=1)
