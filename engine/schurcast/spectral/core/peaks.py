"""Moves peaks off the grid to the true maxima of the power."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, ClassVar, NamedTuple, overload

import numpy as np
from numpy.typing import NDArray

from schurcast.backend import Batch, ScanKernels, to_host
from schurcast.spectral.core.significance import NULL_HYPOTHESIS
from schurcast.types import Array, Floats

if TYPE_CHECKING:
    import pandas as pd

MAX_TOP = 10_000


class Peak(NamedTuple):
    frequency: float
    period: float
    power: float
    false_alarm: float
    alias: float


@dataclass(frozen=True, eq=False)
class Peaks:
    """The highest peaks of a spectrum, best first. Index it by rank for a peak, or by column name.

    Attributes:
        frequency: Refined off the grid.
        period: 1 / frequency.
        power: In the scan's normalisation.
        false_alarm: The chance of so high a peak anywhere in the range, under `null_hypothesis`.
        alias: Under nearly even sampling, the alias below the Nyquist frequency of a peak above it.
            Otherwise NaN.
    """

    frequency: Floats
    period: Floats
    power: Floats
    false_alarm: Floats
    alias: Floats
    null_hypothesis: ClassVar[str] = NULL_HYPOTHESIS

    @property
    def aliased(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.alias)

    def __len__(self) -> int:
        return len(self.frequency)

    def __iter__(self) -> Iterator[Peak]:
        return (self[rank] for rank in range(len(self)))

    @overload
    def __getitem__(self, key: int) -> Peak: ...

    @overload
    def __getitem__(self, key: str) -> Floats: ...

    def __getitem__(self, key: int | str) -> Peak | Floats:
        if isinstance(key, str):
            return {field.name: getattr(self, field.name) for field in fields(self)}[key]
        return Peak(*(float(getattr(self, name)[key]) for name in Peak._fields))

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame({name: self[name] for name in Peak._fields})


def periods(frequency: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return 1 / frequency


def candidates_for(top: int) -> int:
    """Refinement can reorder peaks, so more are taken from the grid than are asked for."""
    return max(16, 2 * top + 6)


def refine_peaks(
    backend: ScanKernels,
    batch: Batch,
    frequency: Floats,
    power: Floats,
    low: Floats,
    high: Floats,
    width: Floats,
    nterms: int,
    top: int,
) -> tuple[Floats, Floats]:
    """The `top` highest maxima, (series, top), with NaN where a series has fewer.

    frequency, power: (series, candidates) on the grid, best first, with power 0 for none. Each
    stays within its own [low, high]. width: (series, 1), a peak's width 1 / (nterms * span).
    """
    step = np.maximum(frequency - low, high - frequency)
    # No maximum half a step away is higher than by this factor (Bernstein's inequality).
    share = np.cos(np.minimum(np.pi * step / (2 * width), np.pi / 2)) ** 2
    may_win = (power > 0) & (power >= 0.9 * share * power[:, top - 1 : top])
    frequency = np.where(may_win, frequency, np.nan)

    def score(where: Floats) -> Array:
        return to_host(backend.exact_scores(batch, backend.to_device(where), nterms, False))

    def climb(where: Floats) -> Array:
        nonlocal frequency, power
        value = score(where)
        frequency, power = np.where(value > power, where, frequency), np.maximum(value, power)
        return value

    power = score(frequency)
    # On a grid too coarse for a parabola, first halve the step until it is fine enough.
    while (coarse := may_win & (step > 0.3 * width)).any():
        step = np.where(coarse, step / 2, step)
        centre = np.where(coarse, frequency, math.nan)
        climb(np.maximum(centre - step, low))
        climb(np.minimum(centre + step, high))
    for _ in range(3):
        centre, middle = frequency, power
        before, after = score(centre - step), score(centre + step)
        bend = np.maximum(2 * middle - before - after, 1e-300)
        shift = np.clip(0.5 * (after - before), -bend, bend) / bend
        climb(np.clip(centre + step * shift, low, high))
        step = step / 8
    order = np.argsort(-power, axis=1, kind="stable")[:, :top]
    frequency, power = np.take_along_axis(frequency, order, 1), np.take_along_axis(power, order, 1)
    return frequency, np.where(np.isnan(frequency), np.nan, power)
