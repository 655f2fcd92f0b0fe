"""The evidence for each candidate frequency, under a shape and a noise that are fitted to it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from schurcast.spectral.folding import plain_judging
from schurcast.spectral.folding.plain_judging import Series
from schurcast.spectral.folding.records import (
    FIT,
    KERNEL,
    DeviceVisits,
    Visits,
    as_records,
    as_table,
)
from schurcast.spectral.folding.shapes import NO_SHAPE, PILOTS
from schurcast.types import Array, Floats

# The passes over a fit's noise. Each has the stencil's first step, as a share of the parameters'
# ranges, and its rounds. The last steps change the likelihood of 1,000 samples by under 1.
NOISE_PASSES = ((1 / 3, 4), (1 / 12, 3), (1 / 24, 3))
WARM_UPS = 1  # turns of the shape alone, so that a badly placed dip makes no outliers
AMPLITUDES = 3  # of each shape in the last turn
PROCESS_PRICE = 3.0  # in log likelihood, for its two parameters
_START_SCALE = 0.3  # of the noise, in a series' scatters


@dataclass(frozen=True)
class Fits:
    """Fits on a device, in the order of their series. Each has its own run of samples."""

    table: Array  # (fits, doubles) of FIT records
    harmonics: Array  # (fits, 2 MAX_HARMONICS): each one's cosine and sine
    inflation: Array  # (samples,): the factor on an outlier's white variance
    residual: Array  # (samples,)

    @classmethod
    def on_device(
        cls, visits: DeviceVisits, records: Array, inherited: Array | None = None
    ) -> "Fits":
        """With `inherited`, each fit takes its inflation from that, at its record's start."""
        xp = visits.backend.xp
        lengths = visits.host.lengths[records["series"].astype(np.int64)]
        starts = np.cumsum(lengths) - lengths
        samples = int(lengths.sum())
        if inherited is None:
            inflation = xp.ones(samples)
        else:
            shift = np.repeat(records["start"].astype(np.int64) - starts, lengths)
            inflation = inherited[visits.backend.to_device(np.arange(samples) + shift)]
        records = records.copy()
        records["start"] = starts
        return cls(
            table=visits.backend.to_device(as_table(records)),
            harmonics=xp.zeros((len(records), 2 * KERNEL.MAX_HARMONICS)),
            inflation=inflation,
            residual=xp.empty(samples),
        )

    def __len__(self) -> int:
        return len(self.table)

    def records(self) -> Array:
        return as_records(self.table, FIT)

    def by_series(self, visits: Visits) -> Iterator[tuple[Series, slice, "Fits"]]:
        """On the host: each series, the rows of its fits, and views of those, a row for each."""
        records = self.records()
        numbers, firsts, counts = np.unique(
            records["series"], return_index=True, return_counts=True
        )
        for number, first, count in zip(numbers.astype(int), firsts, counts, strict=True):
            series = Series(visits, number)
            rows = slice(first, first + count)
            start = int(records["start"][first])
            samples = slice(start, start + count * len(series.time))
            part = Fits(
                table=self.table[rows],
                harmonics=self.harmonics[rows],
                inflation=self.inflation[samples].reshape(count, -1),
                residual=self.residual[samples].reshape(count, -1),
            )
            yield series, rows, part


def white_fits(visits: Visits) -> Array:
    """For each series, "no period" under white noise, with each process in mid-range."""
    fits = np.zeros(len(visits), FIT)
    fits["series"] = np.arange(len(visits))
    fits["scale"] = _START_SCALE
    fits["log_best"] = -1e300
    fits["jitter"] = _START_SCALE**2
    fits["log_odds"] = (KERNEL.LEAST_LOG_ODDS + KERNEL.MOST_LOG_ODDS) / 2
    middle = np.log(0.5 * visits.series["short_gap"] * KERNEL.LONGEST_TIME) / 2
    fits["log_time"] = middle[:, None]
    return fits


def candidates(parents: Array, frequency: Floats) -> Array:
    """Fits at these frequencies, which start from their parents' noise."""
    fits = parents.copy()
    fits["frequency"] = frequency
    fits["amplitude"] = 1
    fits["dips"] = 0
    fits["log_tails"] = 0
    fits["log_best"] = -1e300
    return fits


def judge(visits: DeviceVisits, fits: Fits, shapes: Array) -> Array:
    """Fits shape and noise in turns, in place. Returns the log evidence, (fits, shapes)."""
    for _ in range(WARM_UPS):
        fit_shapes(visits, fits, shapes[:PILOTS])
    for reach, rounds in NOISE_PASSES:
        fit_shapes(visits, fits, shapes[:PILOTS])
        fit_residuals(visits, fits, reach, rounds)
    return fit_shapes(visits, fits, shapes, AMPLITUDES)


def judge_noise(visits: DeviceVisits, fits: Fits) -> Array:
    """Fits "no period" in place, and returns its records.

    It takes the turns twice over, since every finalist continues from where it ends.
    """
    for reach, rounds in 2 * NOISE_PASSES:
        fit_shapes(visits, fits, NO_SHAPE)
        fit_residuals(visits, fits, reach, rounds)
    fit_shapes(visits, fits, NO_SHAPE)
    records = fits.records().copy()
    fit_residuals(visits, fits, 0.0, 0)
    return records


def find_dips(visits: DeviceVisits, fits: Fits, weighted: Array) -> None:
    if not visits.backend.is_compiled:
        for series, _, part in fits.by_series(visits.host):
            plain_judging.find_dips(series, part.records(), weighted[:, series.part])
        return
    visits.backend.run(
        "find_dips",
        len(fits),
        *visits.arguments,
        weighted,
        fits.table,
        cost=30.0 * (visits.longest + KERNEL.DIP_WIDTHS * KERNEL.PHASE_BINS),
        scratch=4 * KERNEL.PHASE_BINS + 2,
    )


def fit_shapes(visits: DeviceVisits, fits: Fits, shapes: Array, amplitudes: int = 1) -> Array:
    """One turn of the shapes, which leaves the residual. Returns the evidence for each."""
    backend = visits.backend
    evidence = backend.xp.empty((len(fits), len(shapes)))
    pilots = min(len(shapes), PILOTS)
    if not backend.is_compiled:
        for series, rows, part in fits.by_series(visits.host):
            evidence[rows], part.residual[:] = plain_judging.fit_shapes(
                series, part.records(), part.harmonics, part.inflation, shapes, pilots, amplitudes
            )
        return evidence
    columns = KERNEL.MAX_COLUMNS
    factors = KERNEL.WARP * (columns * (columns + 1) // 2 + 2 * columns)
    products = columns * (columns + KERNEL.TILE_SAMPLES + 2)
    backend.run(
        "fit_shapes",
        len(fits),
        *visits.arguments,
        backend.to_device(as_table(shapes)),
        len(shapes),
        pilots,
        amplitudes,
        fits.inflation,
        fits.table,
        fits.harmonics,
        fits.residual,
        evidence,
        cost=float(columns**2 * (visits.longest + columns * len(shapes))),
        scratch=factors + products + KERNEL.STEP_DOUBLES * visits.longest,
    )
    return evidence


def fit_residuals(visits: DeviceVisits, fits: Fits, reach: float, rounds: int) -> None:
    """One turn of the noise, which leaves in `residual` what a scan under it transforms."""
    if not visits.backend.is_compiled:
        for series, _, part in fits.by_series(visits.host):
            plain_judging.fit_residuals(
                series, part.records(), part.inflation, part.residual, reach, rounds, PROCESS_PRICE
            )
        return
    visits.backend.run(
        "fit_residuals",
        len(fits),
        *visits.arguments,
        reach,
        rounds,
        PROCESS_PRICE,
        fits.table,
        fits.inflation,
        fits.residual,
        cost=100.0 * KERNEL.WARP * rounds * visits.longest,
        scratch=KERNEL.WARP + 4 * visits.longest,
    )
