"""The peer's CPU time over ours, on one thread, for real-sized light curves and even records."""

import time
import warnings
from functools import partial
from importlib.util import find_spec

import numpy as np

import reference
import schurcast as sc

from . import peers
from .measure import Report, two_digits
from .workloads import ztf_like

ONE_THREAD = {"backend": "numpy", "threads": 1}
HEADER = ["Job", "Peer", "Times faster", "Standard error"]
PEAKS = [*HEADER, "Same best peak", "Ours is higher", "Its is beyond our range", "Its is higher"]


def ratio(report, ours, peer, rounds=7):
    """The mean ratio of turns taken in alternation, and its standard error, as table cells."""
    rounds = 2 if report.options.tiny else rounds
    seconds = np.empty((rounds + 1, 2))
    for turn, side in np.ndindex(seconds.shape):
        start = time.process_time()
        (ours, peer)[side]()
        seconds[turn, side] = time.process_time() - start
    ratios = seconds[1:, 1] / seconds[1:, 0]  # the first turn makes the plans
    return two_digits(ratios.mean()), two_digits(ratios.std(ddof=1) / np.sqrt(rounds))


def _agreement(curves, found, theirs, df, nterms=1):
    """Where the best peaks differ, a plain fit says which is higher, if we searched both."""
    ours = found.frequency[:, 0]
    differs = np.abs(ours - theirs) >= 2 * df
    is_beyond = differs & (theirs > found.fmax)
    powers = [
        reference.power(*curves[k], [ours[k], theirs[k]], nterms=nterms)
        for k in np.flatnonzero(differs & ~is_beyond)
    ]
    higher = sum(our_power >= their_power for our_power, their_power in powers)
    counts = np.sum(~differs), higher, is_beyond.sum(), len(powers) - higher
    return [int(count) for count in counts]


def nifty_best(curves, fmin, df, bins, nterms, **settings):
    fmax = fmin + df * (bins - 1)
    spectra = (peers.nifty(*curve, fmin, fmax, bins, nterms, **settings) for curve in curves)
    return np.array([fmin + df * np.nanargmax(power) for power in spectra])


def nifty(report):
    """We get no options. The peer gets our median grid for every star, so it can keep its plans."""
    rows = []
    for nterms, stars in [(1, 1)] if report.options.tiny else [(1, 48), (3, 12)]:
        curves = ztf_like(stars)
        ours = partial(sc.search, curves, nterms=nterms, **ONE_THREAD)
        found = ours()
        df = np.median(found.df)
        bins = round(np.mean(found.fmax / found.df))
        run = partial(nifty_best, fmin=df, df=df, bins=bins, nterms=nterms)
        trial = partial(run, curves[:1])
        settings = {} if report.options.tiny else peers.best_nifty(trial, is_survey=True)
        peer = partial(run, curves, **settings)
        title = f"`search`, {stars} ZTF-like stars, `nterms={nterms}`, {bins:,} bins"
        agreement = _agreement(curves, found, peer(), df, nterms)
        rows.append([title, "nifty-ls", *ratio(report, ours, peer, 5), *agreement])
    report.table("Against nifty-ls", PEAKS, rows)


def light_curve_best(periodogram, curves):
    return np.array([1 / periodogram(t, y, sorted=True, check=False)[0] for t, y in curves])


def light_curve(report):
    """The peer works in float32 and without weights, and gives one peak on the grid."""
    if not find_spec("light_curve"):  # it is under the GPL, so no extra of ours installs it
        report.say("The light-curve package is not installed.")
        return
    from light_curve import Periodogram

    curves = ztf_like(2 if report.options.tiny else 96)
    singles = [((t - t[0]).astype(np.float32), y.astype(np.float32)) for t, y, _ in curves]
    df = 1 / (5 * max(np.ptp(t) for t, *_ in curves))
    rows = []
    for power in (17, 14):
        fmax = df * 2**power
        ours = partial(sc.search, curves, fmin=df, fmax=fmax, df=df, **ONE_THREAD)
        periodogram = Periodogram(peaks=1, freqs=np.linspace(0, 2 * np.pi * fmax, 2**power + 1))
        peer = partial(light_curve_best, periodogram, singles)
        agreement = _agreement(curves, ours(), peer(), df)
        title = f"`search`, {len(curves)} ZTF-like stars, 2^{power} bins"
        rows.append([title, "light-curve", *ratio(report, ours, peer), *agreement])
    report.table("Against the light-curve package", PEAKS, rows)


def even(report):
    from scipy.signal import periodogram

    samples = 10**4 if report.options.tiny else 10**6
    y = np.random.default_rng(0).normal(size=samples) + np.cos(0.3 * np.arange(samples))
    ours = partial(sc.scan, None, y, fmin=1 / samples, df=1 / samples, fmax=0.5, **ONE_THREAD)
    peer = partial(periodogram, y)
    # The density is the standard power times the sum of squares.
    error = np.abs(ours().power - peer()[1][1:] / (samples * y.var())).max()
    row = [f"`scan`, {samples:,} even samples", "`scipy.signal.periodogram`"]
    row += [*ratio(report, ours, peer, 15), f"{error:.0e}"]
    report.table("On the Fourier grid", [*HEADER, "Largest difference in power"], [row])


if __name__ == "__main__":
    warnings.simplefilter("ignore", sc.SchurcastWarning)
    Report("ratios", __doc__, {part.__name__: part for part in (nifty, light_curve, even)}).run()
