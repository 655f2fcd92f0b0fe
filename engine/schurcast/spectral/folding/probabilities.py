"""From a batch of curves to each one's likeliest periods, with their probabilities."""

from typing import NamedTuple

import numpy as np

from schurcast.backend.batch import Grid
from schurcast.backend.constants import MAX_SHAPE_TERMS
from schurcast.backend.interface import ScanKernels
from schurcast.backend.selection import cpu_backend
from schurcast.data.curves import Curves
from schurcast.data.units import DAYS_PER_UNIT
from schurcast.spectral.core.cadence import find_cadence
from schurcast.spectral.core.projection import Projection, project_out
from schurcast.spectral.folding.aperiodic import (
    heavy_tail_gain,
    red_noise_gain,
    without_slow_change,
)
from schurcast.spectral.folding.judging import (
    Candidates,
    Judge,
    judge_candidates,
    shape_values,
    terms_for,
)
from schurcast.spectral.folding.proposals import propose
from schurcast.spectral.folding.tuning import DEFAULTS, Tuning
from schurcast.spectral.folding.visits import standardise
from schurcast.types import Array, Booleans, Complexes, Floats

RELATIONS = np.array(
    ["", "half", "double", "third", "triple", "daily alias", "yearly alias", "alias"], dtype=object
)
_RATIOS = (2, 1 / 2, 3, 1 / 3)  # of the frequencies, for those names of the periods
_STRONG_WINDOW = 0.25
_CHANGING = 5.0  # the log Bayes factor of a slow change that is worth a second look
_MANY_CYCLES = 14
_THREEFOLD = 0.7  # of a shape's power
_EQUAL_ECLIPSES = 0.15  # the prior probability that a narrow dip stands for two
_MIN_VISITS = 6  # beyond the model's own columns


class Found(NamedTuple):
    frequency: Floats  # (series, top), as are the next two
    frequency_err: Floats
    probability: Floats
    no_period: Floats  # (series,)
    shapes: Complexes  # (series, MAX_SHAPE_TERMS), of the first period
    relation: Array  # (series, top): the place in RELATIONS
    scaled: Floats  # as in Visits
    has_enough: Booleans


def find_in_batch(
    backend: ScanKernels,
    curves: Curves,
    fmin: Floats,
    fmax: Floats,
    top: int,
    unit: str | None,
    tuning: Tuning = DEFAULTS,
) -> Found:
    visits, count = standardise(curves, fmax, tuning), len(curves)
    has_enough = visits.projection.dof >= _MIN_VISITS
    peaks = np.full((3, count, top), np.nan)
    found = Found(
        peaks[0],
        peaks[1],
        peaks[2],
        np.where(has_enough, 1.0, np.nan),
        np.zeros((count, MAX_SHAPE_TERMS), complex),
        np.zeros((count, top), np.int8),
        visits.scaled,
        has_enough,
    )
    terms = np.where(
        has_enough & (visits.projection.scale > 0), terms_for(visits.projection.dof), 0
    )
    for most in np.unique(terms[terms > 0]).tolist():
        rows, projection = terms == most, visits.projection.select(terms == most)
        verdict = _verdict(backend, projection, most, fmin[rows], fmax[rows], top, tuning)
        # A slow change can hide a period, or lend itself to a wrong one. So we try again without
        # it.
        gain, steady = without_slow_change(projection)
        if (is_changing := gain > _CHANGING).any():
            own = steady.select(is_changing), most, fmin[rows][is_changing], fmax[rows][is_changing]
            second = _verdict(
                backend, *own, top, tuning, (verdict.without_period - gain)[is_changing]
            )
            is_better = second.log_evidence + gain[is_changing] > verdict.log_evidence[is_changing]
            for whole, part in zip(verdict, second, strict=True):
                whole[np.flatnonzero(is_changing)[is_better]] = part[is_better]
        for whole, part in zip(found, verdict[:-2], strict=False):
            whole[rows] = part
        found.relation[rows] = _relations(projection, verdict.frequency, unit)
    return found


class _Verdict(NamedTuple):
    """The first fields of Found, then the evidence for the first period and for none."""

    frequency: Floats
    frequency_err: Floats
    probability: Floats
    no_period: Floats
    shapes: Complexes
    log_evidence: Floats
    without_period: Floats


def _verdict(
    backend: ScanKernels,
    projection: Projection,
    terms: int,
    fmin: Floats,
    fmax: Floats,
    top: int,
    tuning: Tuning,
    least_without: Floats | float = 0.0,
) -> _Verdict:
    """`least_without`: evidence for no period that is already known."""
    judge, proposed = (
        Judge(backend, projection, terms, tuning),
        propose(backend, projection, fmin, fmax),
    )
    candidates = judge_candidates(judge, proposed, fmin, fmax, _exact_visit_rate(projection), top)
    candidates = _without_threefold(judge, candidates)
    shapes, residual = _best_shapes(judge, candidates.frequency[:, 0])
    probability, no_period, temperature, *evidence = _probabilities(
        projection, candidates, residual, tuning, least_without
    )

    # One narrow dip per period is also what two equal eclipses look like at half their period.
    power = np.abs(shapes) ** 2
    is_narrow = power[:, 3:].sum(axis=1) > 0.4 * power.sum(axis=1)
    is_narrow &= power[:, 1::2].sum(axis=1) < power[:, ::2].sum(axis=1)  # no second dip
    is_double = (
        np.abs(2 * candidates.frequency - candidates.frequency[:, :1])
        * projection.curves.span[:, None]
        < 0.5
    )
    gap = np.maximum(probability[:, :1] - probability, 0)
    shift = _EQUAL_ECLIPSES * gap * (is_narrow[:, None] & is_double)
    probability = np.where(np.isnan(candidates.frequency), np.nan, probability + shift)
    probability[:, 0] -= shift.sum(axis=1)
    order = np.argsort(-probability, axis=1, kind="stable")[:, :top]
    columns = candidates.frequency, candidates.frequency_err * np.sqrt(temperature), probability
    frequency, error, probability = (np.take_along_axis(column, order, 1) for column in columns)
    return _Verdict(frequency, error, probability, no_period, shapes, *evidence)


def _without_threefold(judge: Judge, candidates: Candidates) -> Candidates:
    """A shape that repeats three times has a third of the period.

    Its other harmonics only fit noise.
    """
    frequency, span = candidates.frequency, judge.projection.curves.span[:, None]
    is_third = np.abs(frequency - 3 * frequency[:, :1]) * span < 0.5
    power = (
        np.abs(_best_shapes(judge, np.where(is_third.any(axis=1), frequency[:, 0], np.nan))[0]) ** 2
    )
    for series in np.flatnonzero(power[:, 2::3].sum(axis=1) > _THREEFOLD * power.sum(axis=1)):
        pair = [0, is_third[series].argmax()]
        for column in candidates[:2]:
            column[series, pair] = column[series, pair[::-1]]
    return candidates


def _exact_visit_rate(projection: Projection) -> Floats:
    """The window's peak at the rhythm of the visits, to a fraction of its width; NaN for none."""
    curves = projection.curves
    rough = find_cadence(curves).visit_rate
    exact, kernels = np.full(len(curves), np.nan), cpu_backend()
    for series in np.flatnonzero(~np.isnan(rough)).tolist():
        own, df = slice(*curves.segments.offsets[series : series + 2]), 0.1 / curves.span[series]
        grid = Grid(0.96 * rough[series], df, min(int(0.08 * rough[series] / df) + 1, 1 << 16))
        weight = projection.rows[0, own]
        exact[series] = grid.at(
            np.abs(kernels.grid_sums(curves.time[own], weight, weight[None], grid)).argmax()
        )
    return exact


def _best_shapes(judge: Judge, frequency: Floats) -> tuple[Complexes, Floats]:
    """Each series' shape at this frequency, and the weighted residual that it leaves."""
    projection = judge.projection
    shapes, model = (
        np.zeros((len(frequency), MAX_SHAPE_TERMS), complex),
        np.zeros(len(projection.curves.time)),
    )
    priors = np.nan_to_num(judge.by_prior(frequency[:, None])[:, 0]).argmax(axis=1)
    for series in np.flatnonzero(~np.isnan(frequency)).tolist():
        own, coefficients = (
            judge.batch.samples(series),
            judge.shape_at(series, frequency[series], priors[series]),
        )
        shapes[series, : len(coefficients)] = coefficients
        model[own] = (
            shape_values(projection.curves.time[own], frequency[series], coefficients)
            / projection.scale[series]
        )
    residual = projection.rows[-1] - projection.rows[0] * model
    project_out(projection.curves.segments, projection.rows[:-1], residual)
    return shapes, residual


def _probabilities(
    projection: Projection,
    candidates: Candidates,
    residual: Floats,
    tuning: Tuning,
    least_without: Floats | float,
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Of each candidate and of no period; the temperature; the evidence for the best and for none.

    No period is as likely beforehand as all periods together.
    White, red and heavy-tailed noise compete with the periods, and may also lie under them.
    """
    curves, weight = projection.curves, projection.rows[0]

    def best_noise(values: Floats) -> tuple[Floats, Floats]:
        red, heavy = (
            red_noise_gain(curves, weight, values),
            heavy_tail_gain(curves.segments, weight, values),
        )
        return np.logaddexp(0, np.logaddexp(red, heavy)), red

    (alone, _), (under_period, redness) = best_noise(projection.rows[-1]), best_noise(residual)
    alone = np.maximum(alone, least_without)
    # A shape of few cycles and red noise fit the same changes, so their gains cannot both count.
    cycles = np.nan_to_num(candidates.frequency[:, 0], nan=np.inf) * curves.span
    under_period = (
        under_period - np.maximum(redness, 0) * np.clip(1 - cycles / _MANY_CYCLES, 0, 0.5) * 2
    )
    under_period -= np.clip(alone, 0, _MANY_CYCLES) * np.clip(1 - 2 * cycles / _MANY_CYCLES, 0, 1)
    # Correlated residuals are worth fewer samples, by about the ratio of their variance to their
    # steps'.
    temperature = (
        tuning.temperature * np.exp(np.clip(2 * redness / curves.segments.lengths, 0, 10))[:, None]
    )
    best = np.nan_to_num(candidates.log_evidence[:, :1], neginf=-1e9)
    among_periods = np.exp((candidates.log_evidence - best) / temperature)
    against = np.exp(
        np.clip(((alone - under_period)[:, None] - best) / tuning.temperature, -700, 700)
    )
    total = among_periods.sum(axis=1, keepdims=True) + against
    return (
        among_periods / total,
        (against / total)[:, 0],
        temperature,
        best[:, 0] + under_period,
        alone,
    )


def _relations(projection: Projection, frequency: Floats, unit: str | None) -> Array:
    """Each period's to the first.

    Times of no known unit are taken for days, if the alias fits that.
    """
    curves, first = projection.curves, frequency[:, :1]
    span, day = curves.span[:, None], DAYS_PER_UNIT.get(unit or "d", np.nan)
    lags = np.nan_to_num(np.stack([np.abs(frequency - first), frequency + first]))
    window = np.zeros(lags.shape)
    for side, rank in np.ndindex(2, frequency.shape[1]):
        wave = np.exp(2j * np.pi * (curves.time * curves.segments.expand(lags[side, :, rank]) % 1))
        window[side, :, rank] = np.abs(curves.segments.sum(projection.rows[0] ** 2 * wave))
    per_day = np.take_along_axis(lags, window.argmax(axis=0)[None], 0)[0] / day
    is_alias = window.max(axis=0) > _STRONG_WINDOW
    tests = [np.abs(frequency - ratio * first) * span < 0.5 for ratio in _RATIOS]
    tests.append(is_alias & (per_day > 0.5) & (np.abs(per_day - np.rint(per_day)) < 0.02))
    years = per_day * 365.25
    tests.append(is_alias & (np.abs(years - np.clip(np.rint(years), 1, 3)) < 0.15))
    relation = np.select([*tests, is_alias], range(1, len(RELATIONS)), 0)
    relation[:, 0] = 0
    return np.where(np.isnan(frequency), 0, relation)
