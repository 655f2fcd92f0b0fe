"""What people would run without schurcast, each at its best."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache, partial
from itertools import product
from types import SimpleNamespace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .measure import CORES, timed

_FFTW_MEASURE, _FFTW_ESTIMATE = 0, 64


@cache
def _reuse_plans():
    """nifty-ls plans its transforms anew in every call. Each thread may keep its last few."""
    import finufft
    import nifty_ls.finufft
    import nifty_ls.finufft_chi2

    local = threading.local()

    def plan(**settings):
        if not hasattr(local, "plan"):
            local.plan = lru_cache(4)(finufft.Plan)
        return local.plan(**settings)

    nifty_ls.finufft.finufft = nifty_ls.finufft_chi2.finufft = SimpleNamespace(Plan=plan)


def nifty(t, y, dy, fmin, fmax, bins, nterms=1, threads=1, **finufft):
    import nifty_ls

    _reuse_plans()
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


def prewhitening(t, y, columns, best_frequency, limit, tol):
    """Adds the residual's best frequency by Gram-Schmidt, again and again.

    Returns the frequencies, and |residual| / |y|.
    """
    basis, found = np.empty((len(columns) + 2 * limit, len(t))), []
    size = len(columns)
    basis[:size] = np.linalg.qr(np.column_stack(columns)).Q.T
    residual = y - (basis[:size] @ y) @ basis[:size]
    while (left := np.linalg.norm(residual) / np.linalg.norm(y)) >= tol and len(found) < limit:
        found.append(best_frequency(residual))
        angle = 2 * np.pi * found[-1] * t
        pair = np.stack([np.cos(angle), np.sin(angle)])
        pair -= (pair @ basis[:size].T) @ basis[:size]
        pair[0] /= np.linalg.norm(pair[0])
        pair[1] -= (pair[1] @ pair[0]) * pair[0]
        pair[1] /= np.linalg.norm(pair[1])
        residual -= (pair @ residual) @ pair
        basis[size : size + 2], size = pair, size + 2
    return np.array(found), left


def best_by_rfft(df, residual):
    """Of evenly spaced samples, by an FFT that is padded to a spacing of `df` or a little less."""
    from scipy import fft

    size = fft.next_fast_len(int(np.ceil(1 / df)), real=True)
    spectrum = fft.rfft(residual, size)[1:]
    return (1 + np.argmax(spectrum.real**2 + spectrum.imag**2)) / size


def best_by_nifty(t, fmin, fmax, bins, residual, **settings):
    power = nifty(t, residual, None, fmin, fmax, bins, **settings)
    return fmin + (fmax - fmin) / (bins - 1) * np.nanargmax(power)


def batched_determinants(window, trials=100, population=50, generations=40):
    """Only the fitness of the genetic algorithm, which is less than any whole one takes."""
    corrections = np.random.default_rng(0).uniform(-0.2, 0.2, (trials * population, len(window)))
    for _ in range(generations + 1):
        hankel = sliding_window_view(window - corrections, len(window) // 2 + 1, axis=1)
        fitness = 1 / (np.abs(np.linalg.det(hankel)) + np.abs(corrections).mean(axis=1))
    return fitness
