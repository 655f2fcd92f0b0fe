"""What a sampling can resolve, and the frequency grid that follows from it."""

import math
from dataclasses import dataclass

import numpy as np

from schurcast.backend import Grid, available_memory, namespace
from schurcast.data.checks import real_number
from schurcast.data.observations import Observations
from schurcast.errors import InputError, TooLargeError
from schurcast.types import Array, Floats, Frequency

SAMPLES_PER_PEAK = 5
MAX_BINS = 10**11
_MAX_TURNS = 1e12  # beyond this many cycles a float64 phase is off by 1e-3 rad


@dataclass(frozen=True)
class Cadence:
    """`highest` is the Nyquist frequency if the sampling is (nearly) even."""

    highest: float
    nearly_even: bool
    exactly_even: bool

    def alias(self, frequency: Floats) -> Floats:
        """The alias below the Nyquist frequency, or NaN where there is none."""
        if not self.nearly_even:
            return np.full(np.shape(frequency), np.nan)
        rate = 2 * self.highest
        folded = np.abs(frequency - rate * np.rint(frequency / rate))
        return np.where(np.abs(frequency) > self.highest * (1 + 1e-9), folded, np.nan)


def find_cadence(time: Array) -> Cadence:
    xp = namespace(time)
    span = float(time[-1] - time[0])
    gaps = xp.sort(xp.diff(time))
    # Samples closer than this are one visit; resolving them would take an enormous grid.
    one_visit = span / max(2e6, 20 * len(time))
    distinct = gaps[gaps > one_visit]
    gaps = distinct if 20 * len(distinct) >= len(gaps) else gaps[gaps > 0]
    least, close, median, most = (float(gaps[k]) for k in (0, len(gaps) // 20, len(gaps) // 2, -1))
    # Single gaps are tried before all of them, as a survey of uneven series comes here often.
    for step in (median, close, least):
        if all(abs(math.remainder(gap / step, 1)) < 1e-4 for gap in (least, median, most)):
            multiples = xp.maximum(xp.rint(gaps / step), 1)
            if float(abs(gaps / step - multiples).max()) < 1e-4:
                return Cadence(0.5 / float(gaps.sum() / multiples.sum()), True, True)
        if close > 0.7 * step and median < 1.25 * step:
            single = abs(gaps / step - 1) < 0.25
            if float(single.mean()) >= 0.7:
                return Cadence(0.5 / float(gaps[single].mean()), True, False)
    # Uneven times resolve far more than their mean spacing does, even without close pairs.
    return Cadence(0.5 / min(max(close, one_visit), span / (5 * len(time))), False, False)


def make_grid(
    data: Observations,
    fmin: Frequency | None,
    fmax: Frequency | None,
    df: Frequency | None,
    nterms: int = 1,
) -> Grid:
    """The grid fmin + k * df up to and including fmax, with defaults for what is None."""
    span = data.span
    fmin, fmax, df = check_range(
        *(data.axis.frequency(v, n) for v, n in ((fmin, "fmin"), (fmax, "fmax"), (df, "df")))
    )
    if df is None:
        df = 1 / (SAMPLES_PER_PEAK * nterms * span)
    if fmax is None:
        fmax = find_cadence(data.time).highest
        if fmin is not None and fmin > fmax:
            raise InputError(
                f"fmin is {fmin:g}, above the {fmax:g} that this sampling resolves by default. "
                "Give fmax too."
            )
    if fmin is None:
        fmin = min(df, fmax)
    check_phases(fmax, span)
    return Grid(fmin, df, count_bins(fmin, fmax, df))


def check_range(
    fmin: Frequency | None, fmax: Frequency | None, df: Frequency | None
) -> tuple[float | None, float | None, float | None]:
    fmin = None if fmin is None else real_number(fmin, "fmin", 0)
    fmax = None if fmax is None else real_number(fmax, "fmax", 0, above=True)
    df = None if df is None else real_number(df, "df", 0, above=True)
    if fmin is not None and fmax is not None and fmin > fmax:
        raise InputError(f"fmin ({fmin:g}) is above fmax ({fmax:g}); swap them.")
    return fmin, fmax, df


def check_phases(fmax: float, span: float) -> None:
    if fmax * span > _MAX_TURNS:
        raise TooLargeError(
            f"The frequency {fmax:g} makes {fmax * span:.1e} cycles over these times, more than "
            f"float64 can follow ({_MAX_TURNS:.0e}). Check that it is in cycles per unit of t."
        )


def count_bins(fmin: float, fmax: float, df: float) -> int:
    steps = (fmax - fmin) / df
    if steps > MAX_BINS:
        raise TooLargeError(
            f"The grid would have {steps:.1e} frequencies, and the limit is {MAX_BINS:.0e}. Narrow "
            "fmin and fmax or raise df, and check that they are in cycles per unit of t."
        )
    # An fmax that lies on the grid may have been rounded to just below it.
    return math.floor(steps + 1e-7 + 4e-16 * fmax / df) + 1


def as_grid(frequency: Array) -> Grid | None:
    """The grid that an array lists, if it is one to within rounding."""
    count = len(frequency)
    if count < 2:
        return None
    first, last = float(frequency[0]), float(frequency[-1])
    if not 0 <= first < last:
        return None
    grid = Grid(first, (last - first) / (count - 1), count)
    deviation = abs(frequency - grid.at(namespace(frequency).arange(count)))
    return grid if float(deviation.max()) <= 4 * np.spacing(last) else None


def check_spectrum_fits(bins: int, bytes_per_bin: int, alternative: str) -> None:
    if bins * bytes_per_bin > 0.8 * available_memory():
        raise TooLargeError(
            f"A spectrum of {bins:,} frequencies needs {bins * bytes_per_bin / 1e9:,.1f} GB, and "
            f"this machine has {available_memory() / 1e9:.1f} GB. {alternative}"
        )
