"""From a grid's maxima to finished peaks, with errors and false alarms: kernels/assessment.cu."""

import math
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from schurcast.backend import ScanKernels, to_host
from schurcast.backend.series_constants import RULES
from schurcast.spectral.core.aliases import RELATION, relate_peaks
from schurcast.spectral.core.cadence import Cadence
from schurcast.spectral.core.projection import Projection, project_model
from schurcast.spectral.core.refinement import Maxima, refine_scored
from schurcast.spectral.core.significance import (
    effective_dof,
    false_alarm,
    harmonic_factor,
    variance_inflation,
)
from schurcast.types import Array, Booleans, Floats

_TABLE_ROWS = 7  # of assess_peaks: the maxima's three, dof, error, false alarm, and the RELATION
_OPERATIONS_PER_WAVE = 100  # of one sample, for sizing launches and threads


class Ranges(NamedTuple):
    """What was searched in each series."""

    fmin: ArrayLike
    last_bin: ArrayLike
    fmax: ArrayLike  # what the caller asked for, which may lie up to a step beyond the last bin


class Assessment(NamedTuple):
    """(series, top), best first, with NaN where a series has fewer peaks."""

    frequency: Floats
    power: Floats
    frequency_err: Floats
    false_alarm: Floats
    relation: Array
    dof: Floats  # (series,): those that the false alarms assume


def assess(
    backend: ScanKernels,
    projection: Projection,
    maxima: Maxima,
    ranges: Ranges,
    cadence: Cadence,
    nterms: int,
    score: Callable[[Floats], Floats] | None = None,
) -> Assessment:
    """Also searches beyond the grid's last bin, and puts the slowest of tied aliases first.

    `score` gives the power at any frequencies, if that is not the projection's.
    """
    if score is None and not backend.is_compiled:
        score = partial(
            backend.exact_scores, projection.batch(backend), nterms=nterms, amplitude=False
        )
    if score is not None:
        return _assess(score, projection, maxima, ranges, cadence, nterms)
    series, top = maxima.power.shape
    table = np.zeros((_TABLE_ROWS, series, top))
    for row, values in enumerate(maxima):
        table[row] = values
    table = backend.to_device(table)
    fields = *ranges, cadence.lattice, cadence.coverage, projection.dof, projection.effective_span
    per_series = np.empty((len(fields), series))
    for row, field in enumerate(fields):
        per_series[row] = field
    batch = projection.batch(backend)
    longest = projection.curves.segments.longest
    backend.run(
        "assess_peaks",
        series,
        *(backend.to_device(batch.offsets), batch.time, batch.rows, len(batch.time), batch.columns),
        *(
            nterms,
            top,
            series,
            backend.to_device(per_series),
            harmonic_factor(nterms),
            math.nan,
            table,
        ),
        cost=_OPERATIONS_PER_WAVE * (top + nterms**2) * longest,
        scratch=max(2 * nterms + 1, 2 * min(top, RULES.PARENTS + 1)) * longest,
    )
    table = to_host(table)
    return Assessment(
        frequency=table[0],
        power=table[1],
        frequency_err=table[4],
        false_alarm=table[5],
        relation=table[6].view(RELATION),
        dof=table[3, :, 0],
    )


def is_trend(frequency: Floats, error: Floats, coverage: Floats | float) -> Booleans:
    """Whether a line makes less than one cycle over `Cadence.coverage`, even within its error."""
    slack = RULES.LEAST_CYCLE_SLACK + RULES.CYCLE_SIGMAS * error * coverage
    return np.abs(frequency) * coverage + np.minimum(slack, RULES.CYCLE_SLACK) < 1


def _assess(
    score: Callable[[Floats], Floats],
    projection: Projection,
    maxima: Maxima,
    ranges: Ranges,
    cadence: Cadence,
    nterms: int,
) -> Assessment:
    width = 1 / (nterms * projection.curves.span[:, None])
    fmin, last_bin, fmax = np.array(ranges)[:, :, None]
    frequency, power, curvature = _with_the_end(score, np.array(maxima), last_bin, fmax, width)

    def is_at_edge(frequency: Floats) -> Booleans:
        margin = RULES.EDGE_MARGIN * fmax
        return (frequency <= fmin + margin) | (frequency >= fmax - margin)

    is_aliased = (fmax[:, 0] > cadence.lattice / 2) & (fmin[:, 0] >= 0)
    for rank in range(frequency.shape[1] if is_aliased.any() else 0):
        peak = frequency[:, rank, None]
        alias = np.full(peak.shape, np.nan)
        for s in np.flatnonzero(is_aliased & ~np.isnan(peak[:, 0])):
            rate = cadence.lattice[s]
            alias[s] = _slowest_alias(frequency[s, : rank + 1], rate, fmin[s, 0], width[s, 0])
        is_tied = np.abs(score(alias) / power[:, rank, None] - 1) <= RULES.TIED_POWER
        is_other = np.abs(alias - peak) >= RULES.SAME_PEAK * width
        # A peak that the edge cut short is no maximum, and nor are its aliases.
        np.copyto(peak, alias, where=is_tied & is_other & (alias <= fmax) & ~is_at_edge(peak))

    bandwidth = (fmax - fmin)[:, 0]
    trials = bandwidth * projection.effective_span
    inflation = variance_inflation(projection)
    # A signal looks like understated errors until it has been fitted.
    dof = effective_dof(projection, inflation, nterms)
    is_established = false_alarm(power[:, 0], dof, trials, nterms) < RULES.ESTABLISHED
    if (has_signal := (inflation > 1) & is_established).any():
        rest = without_peak(projection.select(has_signal), frequency[has_signal, 0], nterms)
        inflation[has_signal] = np.minimum(inflation[has_signal], variance_inflation(rest))
    dof = effective_dof(projection, inflation, nterms)
    alarm = false_alarm(power, dof[:, None], trials[:, None], nterms)

    # The chi-square rises by the noise variance at one standard error from its minimum.
    variance = (1 - power) * (inflation / np.maximum(projection.dof - 2 * nterms - 1, 1))[:, None]
    error = np.sqrt(2 * variance / np.maximum(curvature, 1e-300))
    error = np.minimum(error, np.maximum(bandwidth, 1 / projection.curves.span)[:, None])
    relation = relate_peaks(projection, frequency, power, nterms)
    relation["at_edge"] = is_at_edge(frequency)
    is_slow = is_trend(frequency[:, 0], error[:, 0], cadence.coverage)
    relation["is_trend"][:, 0] = is_slow & (alarm[:, 0] <= RULES.SIGNIFICANT)
    return Assessment(
        frequency=frequency,
        power=power,
        frequency_err=error,
        false_alarm=alarm,
        relation=relation,
        dof=dof,
    )


def _with_the_end(
    score: Callable[[Floats], Floats], maxima: Floats, last_bin: Floats, fmax: Floats, width: Floats
) -> Floats:
    """The maxima, (3, series, top), with any between the last bin and fmax, (series, 1)."""
    rest = fmax - last_bin
    has_rest = rest > RULES.EDGE_MARGIN * fmax
    if not has_rest.any():
        return maxima
    around = np.array([last_bin, last_bin + rest / 2, fmax])
    step = np.maximum(rest / 2, RULES.END_STEP * width)
    found = np.array(refine_scored(score, around, 1.0 * has_rest, width, 1, step))
    found[:, ~(found[0] > last_bin)] = np.nan
    # Of this peak and one that stopped at the last bin, the lower gives way.
    is_same = maxima[0] >= last_bin - RULES.SAME_PEAK * width
    found[:, (is_same & (maxima[1] >= found[1])).any(axis=1)] = np.nan
    maxima[:, is_same & ~np.isnan(found[0])] = np.nan
    joined = np.concatenate([maxima, found], axis=2)
    order = np.argsort(-joined[1], axis=1, kind="stable")[:, :-1]
    return np.take_along_axis(joined, order[None], 2)


def _slowest_alias(peaks: Floats, rate: float, fmin: float, width: float) -> float:
    """Of the last peak on a lattice of that rate, from fmin on, that no other peak has taken."""
    folded = abs(peaks[-1] - rate * np.rint(peaks[-1] / rate))
    # The n-th Nyquist zone holds one alias.
    zones = count(int(2 * fmin / rate))
    aliases = ((zone + 1) // 2 * rate + (-folded if zone % 2 else folded) for zone in zones)
    return next(
        alias
        for alias in aliases
        if alias >= fmin and (np.abs(peaks[:-1] - alias) >= RULES.SAME_PEAK * width).all()
    )


def harmonic_columns(projection: Projection, frequency: Floats, nterms: int) -> list[Floats]:
    """The cosine and sine of each harmonic of one frequency per series."""
    turns = projection.curves.time * projection.curves.segments.expand(frequency)
    wave = np.exp(2j * np.pi * (turns - np.rint(turns)))
    harmonics = np.cumprod(np.broadcast_to(wave, (nterms, len(wave))), axis=0)
    return [part for harmonic in harmonics for part in (harmonic.real, harmonic.imag)]


def without_peak(projection: Projection, frequency: Floats, nterms: int) -> Projection:
    model = projection.rows[1:-1] / projection.rows[0]
    return project_model(
        projection.curves, [*model, *harmonic_columns(projection, frequency, nterms)]
    )
