"""Seeded correlated noise, and dense generalised least squares to test the fast scans against."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.signal import lfilter

import reference

RED = ("AR(1)", "flicker", "random walk", "AR(2)", "Matern")
WHITE = ("white", "understated", "heavy-tailed")


def noise(rng, kind, t):
    """`reference.noise`, and two smooth kinds. Correlations run in days."""
    if kind == "AR(2)":
        days = int(t[-1]) + 1
        return lfilter([1], [1, -1.4, 0.49], rng.normal(size=days + 50))[50:][t.astype(int)], None
    if kind == "Matern":  # of a time scale of 5 days, under white noise of a tenth of its size
        step = 1 / 8
        decay = np.exp(-step / 5)
        shocks = rng.normal(size=int(t[-1] / step) + 401)
        smooth = lfilter([1], np.poly([decay, decay]), shocks)[400:] * 2 * (1 - decay) ** 1.5
        return smooth[(t / step).astype(int)] + 0.1 * rng.normal(size=len(t)), None
    return reference.noise(rng, kind, t)


def generalised_scores(t, y, covariance, frequencies, model, nterms=1):
    """The power, and the fundamental's amplitude. `model` holds the mean's column too."""
    root = np.linalg.cholesky(covariance)
    target = solve_triangular(root, y, lower=True)

    def fit(columns):
        whitened = solve_triangular(root, columns, lower=True)
        coefficients = np.linalg.lstsq(whitened, target, rcond=1e-13)[0]
        return np.sum((target - whitened @ coefficients) ** 2), np.hypot(*coefficients[:2])

    before = fit(np.column_stack([model, model[:, 0]]))[0]
    fits = []
    for frequency in frequencies:
        angles = 2 * np.pi * (np.outer(t, np.arange(1, nterms + 1)) * frequency % 1)
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(t), -1)
        fits.append(fit(np.column_stack([waves, model])))
    after, amplitude = np.transpose(fits)
    return 1 - after / before, amplitude
