"""Slow, plain answers that the fast paths are held to."""

import numpy as np


def sinusoid_columns(t, frequency, nterms=1):
    """(N, 2 nterms), with phases reduced in extended precision."""
    turns = np.outer(np.asarray(t, np.longdouble) * frequency, np.arange(1, nterms + 1))
    angle = 2 * np.pi * (turns - np.rint(turns)).astype(float)
    return np.stack([np.cos(angle), np.sin(angle)], axis=2).reshape(len(t), -1)


def least_squares(t, y, dy=None, given=None, extra=None):
    """The chi-square and coefficients of a fit of the mean, `given` and `extra`."""
    weight = np.ones(len(t)) if dy is None else 1 / np.asarray(dy)
    design = np.column_stack([np.ones(len(t)), *(x for x in (given, extra) if x is not None)])
    design, target = design * weight[:, None], (y - np.mean(y)) * weight
    coefficients = np.linalg.lstsq(design, target, rcond=1e-11)[0]
    return np.sum((target - design @ coefficients) ** 2), coefficients


def power(t, y, dy, frequencies, given=None, nterms=1):
    """The share of the chi-square that each frequency removes, by one fit a frequency."""
    t = t - (t.min() + t.max()) / 2
    before = least_squares(t, y, dy, given)[0]
    after = [least_squares(t, y, dy, given, sinusoid_columns(t, f, nterms))[0] for f in frequencies]
    return 1 - np.array(after) / before


def trigonometric_sums(t, rows, frequencies):
    turns = np.outer(np.asarray(t, np.longdouble), frequencies)
    return rows @ np.exp(2j * np.pi * (turns - np.rint(turns)).astype(float))


def light_curve(seed, samples=80, span=40.0, frequency=0.73, amplitude=1.0):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, span, samples))
    dy = rng.uniform(0.2, 0.6, samples)
    y = 3 + amplitude * np.cos(2 * np.pi * frequency * t + 1) + dy * rng.normal(size=samples)
    return t, y, dy
