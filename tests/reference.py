"""Slow, plain answers that the fast paths are held to."""

import numpy as np
from scipy.signal import lfilter

from schurcast.data.cleaning import clean
from schurcast.data.raw_curves import joined_curves
from schurcast.spectral.core.grids import GridSlices, Limits, make_grids
from schurcast.spectral.core.projection import project_model
from schurcast.spectral.core.refinement import best_maxima, exact_maxima
from schurcast.spectral.core.regressors import Regressors
from schurcast.surveys.gathering import gathered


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


def literal_paper_fit(y, step, tol, limit=None):
    """The first paper's algorithm as printed: every candidate is fitted against every column.

    Returns the frequencies, in radians a sample, and the model as a function of t = 1, 2, ...
    """
    n, size = len(y), np.abs(y).max()
    t, y = np.arange(1.0, n + 1), y / size

    def added(model, function):
        functions, x, g, d, a = model
        f = function(t)
        new = -g @ (g.T @ (x.T @ f) / d)
        s = max(f @ (f + x @ new), np.sqrt(np.finfo(float).eps))
        b = (f + x @ new) @ y / s
        grown = np.block([[g, new[:, None]], [np.zeros(len(d)), 1.0]])
        return (
            [*functions, function],
            np.column_stack([x, f]),
            grown,
            np.append(d, s),
            np.append(a + new * b, b),
        )

    def with_pair(model, omega):
        return added(added(model, lambda t: np.cos(omega * t)), lambda t: np.sin(omega * t))

    def misfit(model):
        return np.linalg.norm(y - model[1] @ model[4])

    model = [], np.empty((n, 0)), np.empty((0, 0)), np.empty(0), np.empty(0)
    for function in (np.ones_like, lambda t: t / n, lambda t: np.exp(t / n)):
        model = added(model, function)
    grid, found = step * np.arange(1, int(np.pi / step) + 1), []
    while misfit(model) >= tol * np.linalg.norm(y) and len(found) != limit:
        found.append(min(grid, key=lambda omega: misfit(with_pair(model, omega))))
        model = with_pair(model, found[-1])
    return np.array(found), lambda t: size * np.column_stack([f(t) for f in model[0]]) @ model[4]


def seasonal_series(seed, samples=96, period=12, noise=0.5):
    rng, t = np.random.default_rng(seed), np.arange(samples)
    angle = 2 * np.pi * t / period
    return (
        30
        + 0.05 * t
        + 5 * np.sin(angle + seed)
        + 2 * np.cos(2 * angle)
        + noise * rng.normal(size=samples)
    )


NOISES = ("white", "understated", "heavy-tailed", "AR(1)", "flicker", "random walk")


def sampling(rng, kind, samples):
    """Daily and even, or on a third of the nights at varying hours."""
    if kind == "even":
        return np.arange(samples, dtype=float)
    return np.sort(rng.choice(3 * samples, samples, replace=False)) + rng.uniform(
        0.2, 0.45, samples
    )


def noise(rng, kind, t):
    """Values, and the errors that are stated for them. Correlations run in days, not in samples."""
    samples = len(t)
    if kind == "understated":
        dy = np.exp(rng.uniform(np.log(0.3), np.log(3), samples))
        return np.hypot(dy, 3) * rng.normal(size=samples), dy
    if kind in ("white", "heavy-tailed"):
        dy = rng.uniform(0.7, 1.4, samples)
        return dy * (
            rng.normal(size=samples) if kind == "white" else rng.standard_t(3, samples)
        ), dy
    days = int(t[-1]) + 1
    shocks = rng.normal(size=4 * days)
    if kind == "flicker":
        spectrum = np.fft.rfft(shocks)
        daily = np.fft.irfft(spectrum / np.sqrt(np.maximum(np.arange(len(spectrum)), 1)))
    else:
        daily = lfilter([1], [1, -0.8 if kind == "AR(1)" else -1], shocks)
    return daily[-days:][t.astype(int)], None


def projection(curves, degree=0):
    """A batch of (t, y, dy) with the mean, and perhaps a slope, projected out."""
    batch = clean(joined_curves(list(gathered(enumerate(curves))))).curves
    return project_model(batch, [batch.time] * degree)


HARD_SERIES = (
    "nightly",
    "two clusters",
    "nearly even",
    "even",
    "unequal weights",
    "huge line",
    "bands",
)


def hard_series(seed, kind, samples):
    """(t, y, dy, band) over about 100 days, on which the complement or the ranking is delicate."""
    rng = np.random.default_rng(seed)
    t = {
        "nightly": rng.integers(0, 100, samples) + rng.uniform(0.2, 0.3, samples),
        "two clusters": rng.uniform(0, 3, samples) + 97 * (np.arange(samples) % 2),
        "nearly even": (np.arange(samples) + rng.normal(0, 1e-3, samples)) * 100 / samples,
        "even": np.arange(samples) * 100 / samples,
    }.get(kind, rng.uniform(0, 100, samples))
    dy = (
        10 ** rng.uniform(-3, 0, samples)
        if kind == "unequal weights"
        else rng.uniform(0.5, 1, samples)
    )
    amplitude = 1e4 if kind == "huge line" else rng.choice([0, 1, 5])
    y = (
        amplitude * np.sin(2 * np.pi * rng.uniform(0.1, 2) * t)
        + np.sin(4.4 * t)
        + dy * rng.normal(size=samples)
    )
    return t, y, dy, np.arange(samples) % 3 if kind == "bands" else None


def screen_disagreement(kernels, curves, nterms, top, fmax=3.0, bins_per_peak=5):
    """The largest between the screened powers and the float64 spectrum's; and the batch."""
    batch = clean(joined_curves(list(gathered(enumerate(curves))))).curves
    model = project_model(batch, Regressors().columns(batch.time, 1.0, batch.band))
    grids = make_grids(Limits(fmax=fmax), None, batch.span, batch.span, bins_per_peak * nterms)[0]
    parts = GridSlices.whole(grids)
    screened, exact = (
        find(kernels, model, parts, nterms, top) for find in (best_maxima, exact_maxima)
    )
    return np.abs(np.nan_to_num(screened.power) - np.nan_to_num(exact.power)).max(), model, grids


SHAPES = {
    "sinusoid": lambda phase: np.sin(2 * np.pi * phase),
    "sawtooth": lambda phase: np.interp(phase, [0, 0.85, 1], [-1, 1, -1]),
    "contact": lambda phase: (
        np.cos(4 * np.pi * phase)
        + 0.25 * np.cos(2 * np.pi * phase)
        + 0.2 * np.cos(8 * np.pi * phase)
    ),
    "eclipses": lambda phase: np.interp(
        phase, [0, 0.03, 0.47, 0.5, 0.53, 0.97, 1], [4, 0, 0, 1.5, 0, 0, 4]
    ),
}


def variable_star(rng, shape, period, t, band=None, noise=0.1):
    """(t, y, dy, band), with an offset and an amplitude for each band."""
    codes = np.zeros(len(t), int) if band is None else np.unique(band, return_inverse=True)[1]
    dy = noise * rng.uniform(0.6, 1.5, len(t))
    y = (
        SHAPES[shape]((t / period + rng.random()) % 1) * rng.uniform(0.7, 1.3, 9)[codes]
        + rng.uniform(15, 18, 9)[codes]
    )
    return t, y + dy * rng.normal(size=len(t)), dy, band


def star_with_combinations(seed, unrelated=0):
    """Two modes, three of their combinations, and weaker unrelated lines."""
    random = np.random.default_rng(seed)
    t = np.arange(0, 80, 0.008)
    f1, f2 = random.uniform(12, 16), random.uniform(17, 22)
    truth = {"f1": f1, "f2": f2, "f1+f2": f1 + f2, "2f1": 2 * f1, "f2-f1": f2 - f1}
    frequency = np.append(list(truth.values()), random.uniform(5, 30, unrelated))
    amplitude = np.append([1, 0.7, 0.1, 0.08, 0.05], 0.02 * 10 ** random.random(unrelated))
    waves = np.cos(2 * np.pi * (np.outer(t, frequency) + random.random(len(frequency))))
    return t, waves @ amplitude + 0.1 * random.standard_normal(len(t)), truth


def ring_down(seed, rate):
    """Two seconds of two modes. The truth's columns: frequency, damping, amplitude and phase."""
    truth = np.array([[50, 3, 1, 0.3], [120, 8, 0.5, -1.0]])
    t = np.arange(2 * rate) / rate
    y = sum(a * np.exp(-d * t) * np.cos(2 * np.pi * f * t + phase) for f, d, a, phase in truth)
    return t, y + 0.01 * np.random.default_rng(seed).standard_normal(len(t)), truth
