"""The evidence for each candidate period, under a mixture of Gaussian priors on its harmonics.

With the noise's scale marginalised, a prior with the ridges R = 1 / variances gives the Bayes
factor
det(I + S R^-1)^(-1/2) (1 - b' (S + R)^-1 b)^(-dof / 2) against white noise.
"""

from typing import NamedTuple

import numpy as np

from schurcast.backend.arrays import to_host
from schurcast.backend.constants import MAX_SHAPE_TERMS
from schurcast.backend.interface import ScanKernels
from schurcast.spectral.core.projection import Projection
from schurcast.spectral.folding.tuning import Tuning
from schurcast.types import Complexes, Floats, Integers

_HARMONIC = np.arange(1, MAX_SHAPE_TERMS + 1)
_IS_EVEN = _HARMONIC % 2 == 0
_POLISHED, _RELATIVES = 10, 3  # candidates
_FIRST_STEP, _POLISH_STEPS = 0.08, 4  # in 1 / span
_SAME = 0.35  # in 1 / span


class _Shape(NamedTuple):
    variances: Floats  # of the harmonics, up to a factor
    signal_to_noise: tuple[float, ...]  # the variance ratios per sample that are tried
    has_two_minima: bool = False


_RATIOS = (0.4, 1.6, 6, 25, 100)
_SHAPES = (
    _Shape(np.ones(1), _RATIOS),  # a sinusoid
    _Shape(0.08 ** _HARMONIC[:3], _RATIOS[1:]),
    _Shape(0.3 ** _HARMONIC[:6], _RATIOS),
    _Shape(_HARMONIC[:10] ** -2.0, _RATIOS[1:]),  # a sawtooth
    _Shape(
        np.where(_IS_EVEN, 1, 0.05)[:8] * 0.3 ** np.maximum(_HARMONIC[:8], 2), _RATIOS[1:], True
    ),
    _Shape(np.where(_IS_EVEN, 1, 0.15)[:16] * 0.8 ** _HARMONIC[:16], _RATIOS[:4], True),
    _Shape(np.where(_IS_EVEN, 1, 0.04), _RATIOS[:4], True),
    *(_Shape(np.ones(terms), _RATIOS[:4]) for terms in (6, 14, 32)),  # narrow eclipses
)


class Candidates(NamedTuple):
    """(series, candidates), likeliest first, with NaN and -inf for none."""

    frequency: Floats
    frequency_err: Floats
    log_evidence: Floats  # integrated over the peak, under a prior that is uniform in log frequency


class Judge:
    def __init__(
        self, backend: ScanKernels, projection: Projection, terms: int, tuning: Tuning
    ) -> None:
        """`terms`: shapes with more harmonics are left out."""
        self.backend, self.projection, self.batch = backend, projection, projection.batch(backend)
        shapes = [shape for shape in _SHAPES if len(shape.variances) <= terms]
        paired = sum(shape.has_two_minima for shape in shapes)
        rows, weights = [], []
        for shape in shapes:
            share = (
                tuning.two_minima / paired
                if shape.has_two_minima
                else (1 - tuning.two_minima) / (len(shapes) - paired)
            )
            for ratio in shape.signal_to_noise:
                rows.append(
                    np.pad(
                        shape.variances.sum() / (ratio * shape.variances),
                        (0, terms - len(shape.variances)),
                    )
                )
                weights.append(share / len(shape.signal_to_noise))
        self.ridges = np.array(rows) / projection.curves.segments.lengths[:, None, None]
        self._on_device = backend.to_device(self.ridges)
        is_used = self.ridges > 0
        self._constant = np.log(weights) - np.log1p(
            0.5 * is_used / np.where(is_used, self.ridges, 1)
        ).sum(axis=2)

    def by_prior(self, frequency: Floats) -> Floats:
        """The logarithm of each prior's share of the Bayes factor: (series, count, priors)."""
        fits = to_host(
            self.backend.shape_fits(self.batch, self.backend.to_device(frequency), self._on_device)
        )
        misfit = self.projection.dof[:, None, None] * np.log1p(-np.minimum(fits[..., 0], 1 - 1e-12))
        return self._constant[:, None] - 0.5 * (misfit + np.log(np.maximum(fits[..., 1], 1e-300)))

    def __call__(self, frequency: Floats) -> Floats:
        parts = np.nan_to_num(self.by_prior(frequency), nan=-1e9)
        best = parts.max(axis=2)
        return np.where(
            np.isnan(frequency), -1e9, best + np.log(np.exp(parts - best[..., None]).sum(axis=2))
        )

    def shape_at(self, series: int, frequency: float, prior: int) -> Complexes:
        """The likeliest coefficients c of sum(Re(conj(c) exp(2 pi i k f t))), for the merged
        samples.
        """
        own = self.batch.samples(series)
        ridge, rows = self.ridges[series, prior], self.projection.rows[:, own]
        design = (
            _design(self.projection.curves.time[own], frequency, int(np.count_nonzero(ridge)))
            * rows[0, :, None]
        )
        design -= rows[:-1].T @ (rows[:-1] @ design)
        solution = np.linalg.solve(
            design.T @ design + np.diag(ridge[ridge > 0].repeat(2)), rows[-1] @ design
        )
        return solution.view(complex) * self.projection.scale[series]


def shape_values(time: Floats, frequency: float, coefficients: Complexes) -> Floats:
    return _design(time, frequency, len(coefficients)) @ coefficients.view(float)


def _design(time: Floats, frequency: float, terms: int) -> Floats:
    wave = np.exp(2j * np.pi * (time * frequency % 1))
    return np.cumprod(np.broadcast_to(wave[:, None], (len(time), terms)), axis=1).view(float)


def terms_for(dof: Integers) -> Integers:
    """The most harmonics that a shape may have, in a few classes of series."""
    return np.select([dof >= 150, dof >= 45, dof >= 16], [MAX_SHAPE_TERMS, 16, 10], 3)


def judge_candidates(
    judge: Judge, proposed: Floats, fmin: Floats, fmax: Floats, visit_rate: Floats, top: int
) -> Candidates:
    width, low, high = 1 / judge.projection.curves.span[:, None], fmin[:, None], fmax[:, None]

    def climb(frequency: Floats, value: Floats, step: Floats) -> tuple[Floats, Floats, Floats]:
        """One step to the top of a parabola. Also returns the standard error that it implies."""
        before, after = np.split(judge(np.hstack([frequency - step, frequency + step])), 2, axis=1)
        bend = np.maximum(2 * value - before - after, 1e-9)
        vertex = np.clip(
            frequency + step * np.clip(0.5 * (after - before) / bend, -2, 2), low, high
        )
        places, values = (
            np.stack([frequency, frequency - step, frequency + step, vertex]),
            np.stack([value, before, after, judge(vertex)]),
        )
        best = np.where((places >= low) & (places <= high), values, -np.inf).argmax(axis=0)[None]
        return (
            np.take_along_axis(places, best, 0)[0],
            np.take_along_axis(values, best, 0)[0],
            step / np.sqrt(bend),
        )

    def first_look(frequency: Floats) -> tuple[Floats, Floats]:
        frequency = _distinct(
            np.where((frequency >= low) & (frequency <= high), frequency, np.nan), 0.1 * width
        )
        return climb(
            frequency, judge(frequency), np.broadcast_to(_FIRST_STEP * width, frequency.shape)
        )[:2]

    def best_of(frequency: Floats, value: Floats, count: int) -> tuple[Integers, Floats]:
        order = np.argsort(np.log(frequency) - value, axis=1, kind="stable")
        kept = _distinct(np.take_along_axis(frequency, order, 1), _SAME * width)
        first = np.argsort(np.isnan(kept), axis=1, kind="stable")[:, :count]
        return np.take_along_axis(order, first, 1), np.take_along_axis(kept, first, 1)

    frequency, value = first_look(proposed)
    leaders, rate = best_of(frequency, value, _RELATIVES)[1], visit_rate[:, None]
    relatives = np.hstack(
        [
            leaders / 2,
            leaders * 2,
            leaders / 3,
            leaders * 3,
            leaders + rate,
            np.abs(leaders - rate),
            (leaders + rate) / 2,
            np.abs(leaders - rate) / 2,
        ]
    )
    frequency, value = (
        np.hstack(pair) for pair in zip((frequency, value), first_look(relatives), strict=True)
    )
    chosen, frequency = best_of(frequency, value, max(_POLISHED, top))
    value, step = (
        np.take_along_axis(value, chosen, 1),
        np.broadcast_to(_FIRST_STEP * width / 2, frequency.shape),
    )
    for _ in range(_POLISH_STEPS):
        frequency, value, error = climb(frequency, value, step)
        step = np.clip(error, step / 4, step)
    error = np.minimum(error, _SAME * width)
    log_evidence = value + np.log(
        np.sqrt(2 * np.pi) * error / (frequency * np.log(high / low + 1e-9) + error)
    )
    chosen, frequency = best_of(frequency, log_evidence + np.log(frequency), frequency.shape[1])
    error, log_evidence = (
        np.take_along_axis(values, chosen, 1) for values in (error, log_evidence)
    )
    return Candidates(
        frequency,
        np.where(np.isnan(frequency), np.nan, error),
        np.where(np.isnan(frequency), -np.inf, log_evidence),
    )


def _distinct(frequency: Floats, distance: Floats) -> Floats:
    """With NaN for each that is close to an earlier one."""
    is_close = np.abs(frequency[:, :, None] - frequency[:, None]) < distance[:, :, None]
    return np.where(np.tril(is_close, -1).any(axis=2), np.nan, frequency)
