"""How much likelier than white noise a series is under noise that has no period either."""

import math
from dataclasses import replace

import numpy as np

from schurcast.data.curves import Curves
from schurcast.data.segments import Segments
from schurcast.spectral.core.projection import Projection, project_model
from schurcast.types import Floats

_TIME_SCALES = np.geomspace(1, 1e-4, 5)  # of the span
_STRENGTHS = (0.5, 4.0, 50.0)  # red over white variance
_VISITS_PER_COSINE, _MAX_COSINES = 30, 24
_TAILS = 2.5  # degrees of freedom of Student's t
_LOG_T_CONSTANT = (
    math.lgamma((_TAILS + 1) / 2) - math.lgamma(_TAILS / 2) - 0.5 * math.log(_TAILS * math.pi)
)


def red_noise_gain(curves: Curves, weight: Floats, residual: Floats) -> Floats:
    """The log Bayes factor of a damped random walk under the white noise. `residual` is weighted.

    The walk's precision is tridiagonal, so one banded factorisation serves the whole batch.
    """
    from scipy.linalg import cho_solve_banded, cholesky_banded

    segments, gains = curves.segments, []
    precision = weight**2 * segments.expand(segments.lengths)
    right, total = np.sqrt(precision) * residual, segments.sum(residual**2) + 1e-300
    lag = np.maximum(np.diff(curves.time, prepend=0.0) / segments.expand(curves.span), 1e-9)
    lag[segments.starts] = np.inf
    for scale in _TIME_SCALES:
        memory, innovation = np.exp(-lag / scale), -np.expm1(-2 * lag / scale)
        diagonal = 1 / innovation + np.append(memory[1:] ** 2 / innovation[1:], 0.0)
        # A long walk spreads further than its steps, so its strength is counted against those too.
        for strength in (*_STRENGTHS, 300 * _STRENGTHS[-1]) if scale >= 0.1 else _STRENGTHS:
            factor = cholesky_banded(
                [-memory / innovation / strength, diagonal / strength + precision],
                check_finite=False,
            )
            explained = segments.sum(
                right * cho_solve_banded((factor, False), right, check_finite=False)
            )
            log_determinant = segments.sum(2 * np.log(factor[1]) + np.log(strength * innovation))
            gains.append(
                -0.5
                * (
                    log_determinant
                    + segments.lengths * np.log(np.maximum(1 - explained / total, 1e-12))
                )
            )
    return np.logaddexp.reduce(gains, axis=0) - math.log(len(gains))


def heavy_tail_gain(segments: Segments, weight: Floats, residual: Floats) -> Floats:
    """The log likelihood ratio of Student's t to the normal, with the stated errors or with equal
    ones.
    """
    count, gains = segments.lengths, []
    normal = -0.5 * count * (np.log(2 * np.pi * segments.sum(residual**2) / count + 1e-300) + 1)
    for stretch in (np.ones(len(weight)), 1 / weight):
        squares = (residual * stretch) ** 2
        variance = segments.sum(squares) / count + 1e-300
        for _ in range(8):
            variance = (
                segments.sum(
                    squares * (_TAILS + 1) / (_TAILS + squares / segments.expand(variance))
                )
                / count
                + 1e-300
            )
        tails = segments.sum(
            np.log(stretch)
            - (_TAILS + 1) / 2 * np.log1p(squares / segments.expand(_TAILS * variance))
        )
        gains.append(tails + count * (_LOG_T_CONSTANT - 0.5 * np.log(variance)) - normal)
    return np.max(gains, axis=0)


def without_slow_change(projection: Projection) -> tuple[Floats, Projection]:
    """The log Bayes factor of a few slow cosines, and the series without them."""
    curves, segments = projection.curves, projection.curves.segments
    count = np.minimum(segments.lengths // _VISITS_PER_COSINE, _MAX_COSINES)
    if not count.any():
        return np.zeros(len(curves)), projection
    angle = (
        np.pi
        * (curves.time - segments.expand(segments.first(curves.time)))
        / segments.expand(curves.span)
    )
    model = list(projection.rows[1:-1] / projection.rows[0])
    steady = project_model(
        curves,
        model
        + [np.cos(k * angle) * segments.expand(k <= count) for k in range(1, count.max() + 1)],
    )
    left = np.clip((steady.scale / projection.scale) ** 2, 1e-12, 1)
    gain = -0.5 * (
        projection.dof * np.log(left)
        + count * np.log(np.e + projection.dof * (1 / left - 1) / np.maximum(count, 1))
    )
    return gain, project_model(replace(curves, value=steady.residual()), model)
