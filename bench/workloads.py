"""The jobs of the speed targets: ours and the peer's, and what to say of each result."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

import reference
import schurcast as sc

from . import datasets, peers

SURVEY_GRID = {"fmin": 1.0, "fmax": 5.0, "df": 4e-5}


class Workload(NamedTuple):
    title: str
    ours: Any  # takes backend= and threads=
    peer_name: str
    make_peer: Any  # finds the peer's best settings, and returns its job
    quality: Any  # of either's result, in words


def spectrum_grid(bins):
    """Five frequencies to a peak, from one cycle over the data."""
    return 0.01, 0.01 + 0.002 * (bins - 1), bins


def spectrum_error(curve, bins):
    """The largest error of a spectrum against least squares, at 40 bins and at the main peak."""
    index = np.append(np.linspace(0, bins - 1, 40).astype(int), min(845, bins - 1))
    exact = reference.power(*curve, 0.01 + 0.002 * index)
    return lambda power: float(np.abs(power[index] - exact).max())


def spectrum(samples, bins):
    curve, grid = datasets.light_curve(samples), spectrum_grid(bins)
    error, run = spectrum_error(curve, bins), partial(peers.nifty, *curve, *grid)
    return Workload(
        f"Spectrum, N = {samples:,}, M = {bins:,}",
        lambda **options: sc.scan(*curve, fmin=grid[0], fmax=grid[1], df=0.002, **options).power,
        "nifty-ls",
        lambda: partial(run, **peers.best_nifty(run, lambda power: error(power) < 1e-8)),
        lambda power: f"error {error(power):.0e}",
    )


def survey(nterms):
    name, curves, periods = datasets.survey()
    run = partial(peers.nifty_survey, fmin=1.0, fmax=5.0, bins=100_001, nterms=nterms)

    def make_peer():
        sample = partial(run, curves[: 24 // nterms])
        expected = sample()
        return partial(
            run,
            curves,
            **peers.best_nifty(sample, lambda found: (found == expected).all(), is_survey=True),
        )

    return Workload(
        f"{name}, {nterms} term{'s' * (nterms > 1)}",
        lambda **options: sc.search(curves, nterms=nterms, **SURVEY_GRID, **options).frequency[
            :, 0
        ],
        "nifty-ls",
        make_peer,
        lambda frequency: f"{np.sum(np.abs(frequency * periods - 1) < 1e-3)} periods right",
    )


def ztf_like(stars):
    """300 to 1,500 samples on the nights of six years, of which each lacks 115 days.

    Every other star is constant, as most of a survey's are. The rest vary by 0.3 to 3 errors.
    """
    rng = np.random.default_rng(0)
    nights = np.flatnonzero(np.arange(6 * 365) % 365 < 250)
    curves = []
    for star in range(stars):
        samples = rng.integers(300, 1501)
        t = 58_200 + np.sort(rng.choice(nights, samples) + rng.uniform(0.15, 0.45, samples))
        dy = 0.03 * np.exp(rng.normal(0, 0.3, samples))
        amplitude = star % 2 * 0.03 * 10 ** rng.uniform(-0.5, 0.5)
        angle = 2 * np.pi * 10 ** rng.uniform(-1, 1) * t
        wave = np.sin(angle) + 0.3 * np.sin(2 * angle + 1)
        curves.append((t, 17 + amplitude * wave + dy * rng.normal(size=samples), dy))
    return curves


def _what_is_left(result):
    return f"{len(result[0])} frequencies leave {result[1]:.4f}"


def calls():
    samples, step, tol, *_ = datasets.FIRST_PAPER["calls"]
    y, t = datasets.first_paper_series("calls")[:samples], np.arange(1.0, samples + 1)

    def ours(**options):
        model = sc.Harmonic.paper(step, tol).fit(y, **options)
        explained = np.linalg.solve(model.G, model.coefficients) ** 2 @ model.D
        return model.frequency, np.sqrt(1 - explained / (y @ y))

    columns = [t**0, t / samples, np.exp(t / samples)]
    best = partial(peers.best_by_rfft, step / (2 * np.pi))
    return Workload(
        "The first paper's fit of `calls`",
        ours,
        "rfft and Gram-Schmidt",
        lambda: partial(peers.prewhitening, t, y, columns, best, 100, tol),
        _what_is_left,
    )


def kepler():
    name, t, y = datasets.kepler()
    t, y = t - t.mean(), y - y.mean()

    def ours(**options):
        fit = sc.extract(t, y, max_components=50, fmin=0.01, fmax=24.4, **options)
        return fit.frequency, np.linalg.norm(fit.residual) / np.linalg.norm(y)

    def make_peer():
        best = partial(peers.best_by_nifty, t, 0.01, 24.4, int(24.39 * 5 * np.ptp(t)) + 1)
        best = partial(best, **peers.best_nifty(partial(best, y)))
        return partial(peers.prewhitening, t, y, [t**0], best, 50, 0.0)

    title = f"50 frequencies of {name}"
    return Workload(title, ours, "nifty-ls and Gram-Schmidt", make_peer, _what_is_left)


def genetic():
    window = np.resize([0.5, 0.7, 0.1, 0.9, 0.3, 0.2, 0.8], 15) + np.random.default_rng(0).uniform(
        -0.15, 0.15, 15
    )
    return Workload(
        "One forecast of the genetic algorithm",
        lambda **options: sc.Skeleton.paper(n=7).fit(window, **options).predict(1).mean,
        "batched NumPy",
        lambda: partial(peers.batched_determinants, window),
        lambda result: f"forecast {result[0]:.3f}" if len(result) == 1 else "fitness only",
    )


WORKLOADS = {
    "spectrum": partial(spectrum, 3000, 10**6),
    "long-spectrum": partial(spectrum, 100_000, 10**6),
    "small-spectrum": partial(spectrum, 30, 1000),
    "survey": partial(survey, 1),
    "survey-3-terms": partial(survey, 3),
    "calls": calls,
    "kepler": kepler,
    "genetic": genetic,
}


def run_ours(name):
    WORKLOADS[name]().ours(backend="numpy")
