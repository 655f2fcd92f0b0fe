"""The effect of outside regressors: curves, lags and interactions, chosen by the Schur step.

The series and every candidate column first lose their mean over the same phase of the neighbouring
cycles, so that neither the seasons nor a drifting level can pass for an effect.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from schurcast.data.calendar import DAY
from schurcast.data.saved import saved
from schurcast.forecasting import constants
from schurcast.forecasting.numerics.smoothing import exponential_means
from schurcast.forecasting.preparation.effects import (
    Effect,
    Timeline,
    gap_at,
    lift_of,
    rest_day_gaps,
    transformed,
    whole_periods,
)
from schurcast.forecasting.preparation.gaps import moving_sum
from schurcast.types import Booleans, Floats

_SAMPLES_PER_COLUMN = 8
_OUTLIER, _OUTLIER_PASSES = 10.0, 3  # robust standard deviations
_MAX_CURVED = 8  # regressors that are tried with curves and lags; all are tried as lines


@saved("Term")
@dataclass(frozen=True)
class Term:
    """A group of columns: a broken line in one regressor, times a modulation."""

    regressor: int
    lag: int = 0
    decay: float = 0.0  # of an exponential mean over the regressor's past
    knots: tuple[float, ...] = ()
    modulation: str = ""  # "phase" of the shortest season, or "rest day"

    def driver(self, given: Floats) -> Floats:
        values = given[np.maximum(np.arange(len(given)) - self.lag, 0), self.regressor]
        return exponential_means(values, self.decay) if self.decay else values


@saved("RegressorEffect")
@dataclass(frozen=True)
class RegressorEffect(Effect):
    terms: tuple[Term, ...]
    coefficients: Floats
    centre: Floats  # (regressors,), as is the next
    spread: Floats
    period: int
    gaps: Floats | None
    lift: float | None
    offset: float = 0.0
    highest: float = np.inf  # in the past
    rate: float | None = None  # of a sparse series, on which a sum acts as a factor to keep zeros

    def columns(self, term: Term, timeline: Timeline) -> Floats:
        assert timeline.given is not None
        own = slice(term.regressor, term.regressor + 1)
        standard = (timeline.given[:, own] - self.centre[own]) / self.spread[own]
        driver = replace(term, regressor=0).driver(standard)
        columns = np.stack([driver, *(np.maximum(driver - knot, 0) for knot in term.knots)])
        if term.modulation == "rest day":
            assert self.gaps is not None
            assert timeline.wall is not None
            return columns * gap_at(self.gaps, timeline.wall)
        if term.modulation == "phase":
            harmonic = np.arange(1, min(constants.DAILY_HARMONICS, (self.period - 1) // 2) + 1)[
                :, None
            ]
            angle = 2 * np.pi * harmonic * np.arange(self.period) / self.period
            waves = np.concatenate([np.cos(angle), np.sin(angle)])[:, timeline.steps % self.period]
            return (columns[:, None] * waves).reshape(-1, len(driver))
        return columns

    def at(self, timeline: Timeline) -> Floats:
        size, first = np.full(len(timeline.steps), -self.offset), 0
        for term in self.terms:
            columns = self.columns(term, timeline)
            size += self.coefficients[first : (first := first + len(columns))] @ columns
        if self.rate is not None:
            return np.log(np.maximum(1 + size / self.rate, 0.1))
        if self.lift is None:
            return size
        # Beyond its past range a factor grows in a straight line, and not exponentially.
        return np.minimum(size, self.highest) + np.log1p(np.maximum(size - self.highest, 0))


class _Selection(NamedTuple):
    terms: list[Term]
    coefficients: Floats
    residual: Floats


def fit_regressors(
    values: Floats, timeline: Timeline, seasons: tuple[float, ...], is_sparse: bool
) -> RegressorEffect | None:
    """On whichever scale fits better; None if no regressor helps."""
    fits = [
        _fit_on_scale(values, timeline, seasons, lift)
        for lift in dict.fromkeys((None, None if is_sparse else lift_of(values)))
    ]
    effect = min(fits, key=lambda fit: fit[1])[0]
    if not effect.terms:
        return None
    size = effect.at(timeline)
    if is_sparse:
        return replace(effect, offset=float(size.mean()), rate=float(np.nanmean(values)), lift=0.0)
    offset = float(np.median(size))
    return replace(effect, offset=offset, highest=float(size.max()) - offset)


def _fit_on_scale(
    values: Floats, timeline: Timeline, seasons: tuple[float, ...], lift: float | None
) -> tuple[RegressorEffect, float]:
    """The effect, and its mean error in the data's units."""
    given, target = timeline.given, transformed(values, lift)
    assert given is not None
    short, long = whole_periods(seasons, len(values), 3)
    gaps = None
    if timeline.wall is not None and long > 1 and np.ptp(timeline.wall[-1 - long :]) < 8 * DAY:
        gaps = rest_day_gaps(target, timeline.wall)
        gaps /= np.abs(gaps).max() + 1e-300
    spread = np.maximum(given.std(axis=0), 1e-9 * np.abs(given).max(axis=0) + 1e-300)
    effect = RegressorEffect((), np.empty(0), given.mean(axis=0), spread, short, gaps, lift)

    known = ~np.isnan(values)
    for attempt in range(_OUTLIER_PASSES):
        chosen = _choose_terms(effect, target, known, timeline, long)
        errors = np.abs(chosen.residual)
        wild = errors > max(_OUTLIER * np.quantile(errors[known], 0.9) / 1.64, errors.max() / 2)
        if (
            attempt == _OUTLIER_PASSES - 1
            or not wild.any()
            or errors.max() < 1e-9 * np.nanstd(target)
        ):
            break
        known = known & ~wild
    in_units = errors if lift is None else errors * (values + lift) * constants.LOG_HANDICAP
    effect = replace(effect, terms=tuple(chosen.terms), coefficients=chosen.coefficients)
    return effect, float(in_units[known].mean())


def _choose_terms(
    effect: RegressorEffect, target: Floats, known: Booleans, timeline: Timeline, period: int
) -> _Selection:
    """In three rounds: lines, then curves and lags, then interactions of what was chosen."""
    assert timeline.given is not None
    standard = (timeline.given - effect.centre) / effect.spread
    cache: dict[Term, Floats] = {}

    age = np.arange(len(known))[::-1] / max(len(known), 100 * period, 500)
    recency = constants.REGRESSOR_OLDEST_WEIGHT ** (age / 2)

    def filtered(columns: Floats) -> Floats:
        """The members continue part of a departure, so the effect need only give the remainder."""
        rest = _less_neighbours(columns, known, period)
        if (day := effect.period) >= 24:
            rest[:, day:] -= constants.REGRESSOR_MEMORY * rest[:, :-day] * known[day:]
        return rest * recency

    rest = filtered(target[None])[0]

    def select(terms: list[Term]) -> _Selection:
        for term in terms:
            if term not in cache:
                cache[term] = filtered(effect.columns(term, timeline))
        block = max(effect.period, len(rest) // 200, 3)
        return _forward_selection({term: cache[term] for term in terms}, rest, known, block)

    lines = [Term(column) for column in range(standard.shape[1])]
    promising = lines if len(lines) <= _MAX_CURVED else [*select(lines).terms, *lines]
    shapes = [
        shape
        for term in list(dict.fromkeys(promising))[:_MAX_CURVED]
        for shape in _shapes(term, standard, effect.period)
    ]
    main = select(lines + shapes).terms
    modulations = ["phase"] * (effect.period > 2) + ["rest day"] * (effect.gaps is not None)
    interactions = [
        replace(term, knots=knots, modulation=modulation)
        for term in main + lines[:_MAX_CURVED]
        for knots in ((), _knots(term.driver(standard), (0.35, 0.75)))
        for modulation in modulations
    ]
    return select(main + interactions)


def _knots(driver: Floats, shares: tuple[float, ...]) -> tuple[float, ...]:
    knots = np.unique(np.quantile(driver, shares, method="nearest"))
    return tuple(knots[(knots > driver.min()) & (knots < driver.max())].tolist())


def _shapes(line: Term, standard: Floats, period: int) -> list[Term]:
    spans = (period / 12, period / 3, 1.5 * period) if period >= 24 else (3,)
    drivers = [line, *(replace(line, decay=1 - 1 / span) for span in spans)]
    curves = [
        replace(term, knots=_knots(term.driver(standard), shares))
        for term in drivers
        for shares in ((), (0.5,), (0.2, 0.5, 0.8), (0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97))
    ]
    lagged = [replace(line, lag=lag) for lag in (1, 2, 3, 4, 6, period)]
    return curves + lagged + [replace(term, knots=curves[2].knots) for term in lagged[:3]]


def _less_neighbours(columns: Floats, known: Booleans, period: int) -> Floats:
    """(columns, samples), less the mean of the same phase in nearby cycles, and 0 where unknown."""
    samples, reach = len(known), constants.NEIGHBOURING_CYCLES
    table = np.zeros((-(-samples // period) * period, len(columns) + 1))
    table[:samples, :-1], table[:samples, -1] = np.where(known, columns, 0.0).T, known
    sums = moving_sum(table.reshape(-1, period, len(columns) + 1), reach, reach)
    sums = sums.reshape(table.shape)[:samples].T
    return np.where(known, columns - sums[:-1] / np.maximum(sums[-1], 1), 0.0)


def _forward_selection(
    candidates: dict[Term, Floats], target: Floats, known: Booleans, block: int
) -> _Selection:
    """Adds the group whose Schur complement takes most off the residual, if that is no chance."""
    design = np.concatenate([np.empty((0, len(target))), *candidates.values(), target[None]])
    gram = design @ design.T
    ends = np.cumsum([len(columns) for columns in candidates.values()])
    waiting = {
        t: np.arange(e - len(c), e) for (t, c), e in zip(candidates.items(), ends, strict=True)
    }
    # Row j of `mixing` makes, from the design, column j with the chosen columns projected out.
    schur, mixing = gram.copy(), np.eye(len(gram))
    terms: list[Term] = []
    chosen, residual, samples = np.empty(0, np.int64), target, int(known.sum())
    while waiting and schur[-1, -1] > 1e-20 * gram[-1, -1]:
        bases = {term: _whitening(schur[np.ix_(r, r)], samples) for term, r in waiting.items()}
        gains = {t: float(np.sum((bases[t] @ schur[r, -1]) ** 2)) for t, r in waiting.items()}
        variance = residual @ residual / samples
        for term in sorted(
            waiting,
            key=lambda t: constants.TERM_COST * variance * len(bases[t]) - gains[t],
        ):
            rows, basis = waiting.pop(term), bases[term]
            if len(basis) == 0 or (len(chosen) + len(basis)) * _SAMPLES_PER_COLUMN > samples + 4:
                continue
            added = (basis @ schur[rows, -1]) @ basis @ mixing[rows] @ design
            is_new_line = term == Term(term.regressor)
            is_known = any(own.regressor == term.regressor for own in terms)
            white, red = _noise(added, residual - added, samples, block)
            needed = constants.TERM_EVIDENCE[not is_new_line] + 2 * (len(basis) - 1)
            relaxed = constants.FURTHER_TERM_EVIDENCE + 2 * (len(basis) - 1) if is_known else needed
            if gains[term] > max(white * needed, red * relaxed):
                products = basis @ schur[rows]
                mixing -= products.T @ (basis @ mixing[rows])
                schur -= products.T @ products
                terms.append(term)
                chosen, residual = np.append(chosen, rows), residual - added
                break
    normal = gram[np.ix_(chosen, chosen)]
    basis = _whitening(normal, samples)
    return _Selection(terms, basis.T @ basis @ gram[chosen, -1], residual)


def _whitening(gram: Floats, samples: int) -> Floats:
    """B with B gram B' = I, without the directions in which standardised columns hardly vary."""
    variances, vectors = np.linalg.eigh(gram)
    kept = variances > 1e-7 * samples
    return (vectors[:, kept] / np.sqrt(variances[kept])).T


def _noise(added: Floats, residual: Floats, samples: int, block: int) -> tuple[float, float]:
    """The residual's variance, and the same in the direction of `added`, from sums over blocks."""
    sums = np.add.reduceat(added * residual, np.arange(0, len(added), block))
    doubt = 1.2 + 12 / samples
    white, red = residual @ residual / samples, sums @ sums / (added @ added + 1e-300)
    return doubt * float(white), doubt * float(red)
