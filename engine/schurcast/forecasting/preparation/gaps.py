"""Fills missing values, so that no history is dropped and no phase shifts."""

import math

import numpy as np

from schurcast.types import Floats

_ITERATIONS = 6
_NEIGHBOURING_CYCLES = 4


def interpolated(values: Floats) -> Floats:
    known = ~np.isnan(values)
    return (
        values
        if known.all()
        else np.interp(np.arange(len(values)), np.flatnonzero(known), values[known])
    )


def moving_sum(values: Floats, before: int, after: int) -> Floats:
    totals = np.concatenate([np.zeros((1, *values.shape[1:])), values.cumsum(axis=0)])
    index = np.arange(len(values))
    return (
        totals[np.minimum(index + after + 1, len(values))] - totals[np.maximum(index - before, 0)]
    )


def filled(values: Floats, seasons: tuple[float, ...]) -> Floats:
    """The shape of the neighbouring cycles, on a level that is drawn straight across each gap."""
    known, result = ~np.isnan(values), interpolated(values)
    covered = [season for season in seasons if 3 * season <= len(values) and season % 1 == 0]
    period = max(covered, default=min(seasons, default=math.inf))
    if known.all() or period >= len(values):
        return result
    cycle, phase = (part.astype(np.int64) for part in np.divmod(np.arange(len(values)), period))
    width = round(period)
    centre = np.clip(np.arange(len(values)) - width // 2, 0, len(values) - width)

    def near_in_phase(terms: Floats) -> Floats:
        table = np.zeros((cycle[-1] + 1, math.ceil(period)))
        table[cycle, phase] = np.where(known, terms, 0.0)
        near = moving_sum(table, _NEIGHBOURING_CYCLES, _NEIGHBOURING_CYCLES)
        return (near + 1e-6 * table.sum(axis=0))[cycle, phase]

    counts = np.maximum(near_in_phase(np.ones(len(values))), 1e-300)
    for _ in range(_ITERATIONS):
        level = moving_sum(result, 0, width - 1)[centre] / width
        shape = near_in_phase(values - level) / counts
        result = np.where(known, values, shape + interpolated(values - shape))
    return np.clip(result, values[known].min(), values[known].max())
