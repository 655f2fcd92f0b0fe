"""What people would run without schurcast, each at its best."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .measure import CORES, timed

_FFTW_MEASURE, _FFTW_ESTIMATE = 0, 64


def nifty(t, y, dy, fmin, fmax, bins, nterms=1, threads=1, **finufft):
    import nifty_ls

    return nifty_ls.lombscargle(
        t,
        y,
        dy,
        fmin=fmin,
        fmax=fmax,
        Nf=bins,
        nterms=nterms,
        nthreads=threads,
        finufft_kwargs=finufft,
    ).power


def best_nifty(run, is_good=lambda result: True, is_survey=False):
    """The fastest settings whose result is good, or else the fastest.

    A survey has a star a thread and needs only peaks. It may also use FFTW's measured plans, which
    are made beforehand; for one large spectrum they take minutes.
    """
    choices = {1, CORES}, [1e-9], [_FFTW_ESTIMATE]
    if is_survey:
        choices = {1}, [1e-9, 1e-6], [_FFTW_ESTIMATE, _FFTW_MEASURE]
    trials = []
    for count, eps, plan, factor in product(*choices, (1.25, 2.0)):
        settings = {"threads": count, "eps": eps, "upsampfac": factor, "fftw": plan}
        is_bad = not is_good(run(**settings))
        first = timed(partial(run, **settings))[0]
        repeats = (timed(partial(run, **settings))[0] for _ in range(min(30, int(0.5 / first))))
        trials.append((is_bad, min([first, *repeats]), settings))
    return min(trials, key=lambda trial: trial[:2])[2]


def nifty_survey(curves, fmin, fmax, bins, nterms, **settings):
    """Each star's best frequency on the grid, with a star a thread."""

    def best(curve):
        return fmin + (fmax - fmin) / (bins - 1) * np.nanargmax(
            nifty(*curve, fmin, fmax, bins, nterms, **settings)
        )

    with ThreadPoolExecutor(CORES) as pool:
        return np.array(list(pool.map(best, curves)))


def astropy(t, y, dy, fmin, fmax, bins):
    from astropy.timeseries import LombScargle

    return LombScargle(t, y, dy).power(
        np.linspace(fmin, fmax, bins), method="fast", assume_regular_frequency=True
    )


def scipy(t, y, dy, fmin, fmax, bins):
    from scipy.signal import lombscargle

    parts = np.array_split(2 * np.pi * np.linspace(fmin, fmax, bins), 1 + len(t) * bins // 200_000)
    return np.concatenate(
        [
            lombscargle(t, y, part, normalize=True, weights=dy**-2, floating_mean=True)
            for part in parts
        ]
    )


def prewhitening(t, y, columns, fmin, fmax, bins, limit, tol=0.0, **settings):
    """Scan the residual, add its highest peak, refit. The frequencies, and |residual| / |y|."""
    found, design = [], np.column_stack(columns)
    while True:
        residual = y - design @ np.linalg.lstsq(design, y)[0]
        if (left := np.linalg.norm(residual) / np.linalg.norm(y)) < tol or len(found) == limit:
            return np.array(found), left
        found.append(
            fmin
            + (fmax - fmin)
            / (bins - 1)
            * np.nanargmax(nifty(t, residual, None, fmin, fmax, bins, **settings))
        )
        angle = 2 * np.pi * found[-1] * t
        design = np.column_stack([design, np.cos(angle), np.sin(angle)])


def batched_determinants(window, trials=100, population=50, generations=40):
    """Only the fitness of the genetic algorithm, which is less than any whole one takes."""
    corrections = np.random.default_rng(0).uniform(-0.2, 0.2, (trials * population, len(window)))
    for _ in range(generations + 1):
        hankel = sliding_window_view(window - corrections, len(window) // 2 + 1, axis=1)
        fitness = 1 / (np.abs(np.linalg.det(hankel)) + np.abs(corrections).mean(axis=1))
    return fitness


def autoregression(y, order, steps):
    runs, values = sliding_window_view(y, order + 1), list(y[-order:])
    coefficients = np.linalg.lstsq(runs[:, :-1], runs[:, -1])[0]
    for _ in range(steps):
        values.append(coefficients @ values[-order:])
    return np.array(values[order:])


def quinn_fernandes(y, omega):
    """Refines one frequency, in radians a sample."""
    from scipy.signal import lfilter

    alpha = 2 * np.cos(omega)
    for _ in range(20):
        filtered = lfilter([1], [1, -alpha, 1], y)
        alpha += 2 * (y[1:] @ filtered[:-1]) / (filtered[:-1] @ filtered[:-1])
    return np.arccos(np.clip(alpha / 2, -1, 1))
