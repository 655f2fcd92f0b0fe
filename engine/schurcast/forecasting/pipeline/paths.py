"""How the errors of successive steps go together, and the quantiles of a series that is often zero.

A simulated path takes each step from that step's own distribution, and joins the steps by a
Gaussian copula: a share of each normal score is a Markov chain, and the rest is independent.
"""

import numpy as np

from schurcast.forecasting import constants
from schurcast.types import Floats

_COMPARED_STEPS = 64  # at most, spread over those that were tested
_MEMORIES = (1.5, 4.0, 12.0, 40.0, 150.0)  # in steps, of the chains that forget
_WIDEST_COVERAGE = 0.9999
_SIZES_REMEMBERED = 100  # of a sparse series' values that are not zero
_HIGHEST_CHANCE = 0.9  # of any value, at a sparse series' usual rate


def _clocks(steps: int) -> Floats:
    """(chains, steps): two steps of a chain have the correlation exp(-|difference of clocks|).

    The first never changes, and the second is a random walk over its standard deviation.
    """
    step = np.arange(1.0, steps + 1)
    return np.array([0 * step, np.log(step) / 2, *(step / memory for memory in _MEMORIES)])


def fitted_chains(errors: Floats, tested: int, steps: int) -> tuple[Floats, Floats]:
    """For each series, the chain's share of the variance and its clock over so many steps.

    `errors`, (series, origins, steps), are standardised. Their mean is not taken out, since a bias
    lasts as well.
    """
    clocks = _clocks(max(steps, errors.shape[2]))
    compared = np.unique(np.linspace(0, errors.shape[2] - 1, _COMPARED_STEPS).astype(np.int64))
    errors = np.clip(errors[:, :, compared], -3, 3)
    known = 1.0 * ~np.isnan(errors)
    errors = np.nan_to_num(errors)
    errors /= np.sqrt((errors**2).sum(axis=(1, 2)) / (known.sum(axis=(1, 2)) + 1e-9) + 1e-18)[
        :, None, None
    ]
    # Least squares of the products of two different steps' errors on each chain's correlations.
    first, second = np.triu_indices(len(compared), 1)
    correlations = np.exp(clocks[:, compared[first]] - clocks[:, compared[second]])
    products, counts = ((a.swapaxes(1, 2) @ a)[:, first, second] for a in (errors, known))
    right, normal = products @ correlations.T, counts @ correlations.T**2 + 1e-9
    shares = np.clip(right / normal, 0, 1)
    # A short test cannot tell a chain that forgets from luck, and so keeps the random walk.
    trust = tested / (tested + constants.PATH_PRIOR_SAMPLES)
    gains = shares * (2 * right - shares * normal)
    gains[:, 2:] *= trust
    best = np.where(gains.max(axis=1) > 0, gains.argmax(axis=1), 1)
    share = shares[np.arange(len(best)), best, None]
    return constants.PATH_PRIOR + trust * (share - constants.PATH_PRIOR), clocks[best, :steps]


def drawn_coverages(
    share: Floats | float, clock: Floats, paths: int, rng: np.random.Generator
) -> Floats:
    """(paths, series, steps), each uniform between -1 and 1."""
    from scipy.special import erf

    chain, independent = rng.standard_normal((2, paths, *clock.shape))
    kept = np.exp(-np.diff(clock))
    for step in range(1, clock.shape[1]):
        chain[..., step] *= np.sqrt(1 - kept[:, step - 1] ** 2)
        chain[..., step] += kept[:, step - 1] * chain[..., step - 1]
    scores = np.sqrt(share) * chain + np.sqrt(1 - share) * independent
    return np.clip(erf(scores / np.sqrt(2)), -_WIDEST_COVERAGE, _WIDEST_COVERAGE)


def sparse_limits(past: Floats, mean: Floats, coverages: Floats, is_capped: bool = True) -> Floats:
    """Each step is zero, or like a recent value that was not. As `Errors.limits` otherwise."""
    is_sale = past > 0
    is_recent = is_sale & (np.cumsum(is_sale[:, ::-1], axis=1)[:, ::-1] <= _SIZES_REMEMBERED)
    count = is_recent.sum(axis=1, keepdims=True)
    sizes = np.insert(np.sort(np.where(is_recent, past, np.inf)), 0, 0.0, axis=1)
    size = np.where(is_recent, past, 0).sum(axis=1, keepdims=True) / count
    # As for Poisson counts, the chance of any value at all levels off as the mean grows.
    usual = is_sale.sum(axis=1, keepdims=True) / np.count_nonzero(~np.isnan(past), axis=1)[:, None]
    usual = np.minimum(usual, _HIGHEST_CHANCE)
    chance = np.maximum(1 - (1 - usual) ** (mean / (usual * size)), 1e-300)
    rank = np.ceil((1 - (0.5 - coverages / 2) / chance).clip(0) * count).astype(np.int64)
    rows = np.arange(len(past))[:, None]
    if not is_capped:  # so that the paths' mean is the forecast
        return sizes[rows, rank] * mean / (chance * size)
    return np.minimum(sizes[rows, rank] * np.maximum(mean / (chance * size), 1), sizes[rows, count])
