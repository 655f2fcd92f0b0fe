"""The recovery, calibration and speed of find_periods, and the program that tunes it."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import product

import numpy as np
from threadpoolctl import threadpool_limits

import reference
import schurcast as sc
from schurcast.backend.machine import single_threaded_blas
from schurcast.backend.selection import cpu_backend
from schurcast.data.cleaning import clean
from schurcast.spectral.folding.probabilities import find_in_batch
from schurcast.spectral.folding.tuning import DEFAULTS
from schurcast.spectral.folding.visits import default_fmax
from schurcast.surveys.gathering import gathered

from . import datasets
from .measure import CORES, Report, timed, two_digits

SURE = 0.95
TRAINING, HELD_OUT = slice(0, None, 2), slice(1, None, 2)
CHOICES = {
    "error_floor": (0.1, 0.2, 0.4),
    "shrinkage": (1.0, 3.0, 8.0),
    "temperature": (1.0, 1.3, 1.7),
    "two_minima": (0.1, 0.25, 0.5),
}


def is_right(found, truth):
    return np.abs(found / truth - 1) < 1e-3


def cadences(part):
    """The times and bands of Stripe 82, whole and thinned, and of ZTF."""
    whole, thinned, _ = datasets.stripe82_bands()
    return [
        (t, band)
        for t, _, _, band in (
            *whole[part][:40],
            *thinned[part][:40],
            *datasets.ztf_binaries()[0][part],
        )
    ]


@cache
def simulated():
    rng, curves, periods = np.random.default_rng(0), [], []
    for (t, band), shape in zip(cadences(TRAINING) * 2, [*reference.SHAPES] * 99, strict=False):
        periods.append(np.exp(rng.uniform(np.log(0.2), np.log(20))))
        curves.append(
            reference.variable_star(rng, shape, periods[-1], t, band, rng.choice([0.05, 0.2, 0.6]))
        )
    return curves, np.array(periods)


def noise(kind, rng, t, band):
    order, y = np.argsort(t), np.empty(len(t))
    if kind == "random walk":
        y[order] = np.cumsum(
            rng.normal(size=len(t)) * np.sqrt(np.diff(t[order], prepend=t.min()) / 30)
        )
        return t, y + 0.3 * rng.normal(size=len(t)), np.full(len(t), 0.3), band
    y, dy = reference.noise(rng, "understated" if kind == "understated" else "white", t)
    return (
        t,
        y + (kind == "outliers") * (rng.random(len(t)) < 0.03) * rng.normal(0, 15, len(t)),
        dy,
        band,
    )


def tune(report):
    """One constant at a time, by the log loss of the probabilities on the training stars."""
    whole, thinned, periods = datasets.stripe82_bands()
    curves = [*whole[TRAINING], *thinned[TRAINING], *simulated()[0]]
    truth = np.concatenate([periods[TRAINING], periods[TRAINING], simulated()[1]])
    batches = [clean(raw).curves for raw in gathered(enumerate(curves))]

    @cache
    def score(tuning):
        def find(batch):
            return find_in_batch(
                cpu_backend(), batch, 2 / batch.span, default_fmax(batch), 10, None, tuning
            )

        with ThreadPoolExecutor(CORES) as pool, single_threaded_blas():
            found = list(pool.map(find, batches))
        hits = is_right(1 / np.vstack([own.frequency for own in found]), truth[:, None])
        given = np.nansum(hits * np.vstack([own.probability for own in found]), axis=1)
        return float(-np.log(given + 1e-3).mean()), int(hits[:, 0].sum())

    best, rows = DEFAULTS, []
    for name, values in CHOICES.items():
        trials = [best._replace(**{name: value}) for value in values]
        rows += [[name, getattr(trial, name), *score(trial)] for trial in trials]
        best = min(trials, key=score)
    report.table(
        f"Tuning on {len(curves)} curves", ["Constant", "Value", "Log loss", "Right"], rows
    )
    report.say(f"The best are {best}.")


def recovery(report):
    whole, thinned, periods = datasets.stripe82_bands()
    sets = {
        "Stripe 82, five bands": (whole, periods),
        "Stripe 82, one band a night": (thinned, periods),
        "ZTF binaries": datasets.ztf_binaries(),
    }
    rows, given, right = [], [], []
    for name, (curves, truth) in sets.items():
        sc.find_periods(curves[:2])
        seconds, found = timed(partial(sc.find_periods, curves, threads=1, backend="cpu"))
        hits, is_sure = is_right(found.period[:, 0], truth), found.probability[:, 0] > SURE
        near = sum(is_right(found.period[:, 0] * factor, truth) for factor in (0.5, 1, 2))
        held_out = f"{hits[HELD_OUT].sum()} of {len(hits[HELD_OUT])}" if len(hits) > 99 else "-"
        counts = hits.sum(), near.sum(), is_sure.sum(), (hits & is_sure).sum()
        rows.append(
            [name, len(hits), *map(int, counts), held_out, two_digits(1e3 * seconds / len(hits))]
        )
        given, right = [*given, *found.probability[:, 0]], [*right, *hits]
    header = [
        "Set",
        "Stars",
        "Right",
        "Or half or double",
        "Given over 0.95",
        "Of those, right",
        "Right among those not tuned on",
        "ms per star",
    ]
    report.table("Recovery", header, rows)
    given, right = np.array(given), np.array(right)
    group = np.digitize(given, [0.4, 0.6, 0.8, 0.95])
    for axes in report.figure("calibration", 1):
        share, count = (
            np.array([f(right[group == k]) for k in np.unique(group)]) for f in (np.mean, len)
        )
        axes.errorbar(
            [given[group == k].mean() for k in np.unique(group)],
            share,
            np.sqrt(share * (1 - share) / count),
            fmt="o",
        )
        axes.plot([0, 1], [0, 1], color="grey", lw=0.8)
        axes.set(xlabel="probability given to the first period", ylabel="share that is right")


def false_periods(report):
    rng, rows = np.random.default_rng(1), []
    for kind in ("white", "understated", "outliers", "random walk"):
        found = sc.find_periods([noise(kind, rng, *cadence) for cadence in cadences(HELD_OUT) * 3])
        rows.append(
            [
                kind,
                len(found),
                int((found.probability[:, 0] > SURE).sum()),
                f"{np.median(found.no_period):.2f}",
            ]
        )
    report.table(
        "Pure noise",
        ["Noise", "Series", "Given over 0.95", "Median probability of no period"],
        rows,
    )


def _multiband(t, y, dy, band):
    import nifty_ls  # noqa: F401 - registers its method with astropy
    from astropy.timeseries import LombScargleMultiband

    frequency = np.arange(2 / np.ptp(t), 12, 0.2 / np.ptp(t))
    model = LombScargleMultiband(t - t.mean(), y, np.zeros(len(t)) if band is None else band, dy)
    return 1 / frequency[np.nanargmax(model.power(frequency, method="fast", sb_method="fastnifty"))]


def _boxes(t, y, dy, band):
    """Periods from 0.2 to 10 days, with boxes of 4 to 16% of each octave's shortest."""
    from astropy.timeseries import BoxLeastSquares

    level = np.array([np.median(y[band == own]) for own in band]) if band is not None else 0
    model, best = BoxLeastSquares(t - t.mean(), level - y, dy), []
    for shortest in 0.2 * 2.0 ** np.arange(6):
        periods = 1 / np.arange(0.5 / shortest, 1 / shortest, 0.04 / np.ptp(t))
        result = model.power(periods, shortest * np.array([0.04, 0.08, 0.16]), oversample=3)
        best.append((result.power.max(), periods[result.power.argmax()]))
    return max(best)[1]


def peers(report):
    whole, thinned, periods = datasets.stripe82_bands()
    part, (binaries, orbits) = slice(1, None, report.options.stride), datasets.ztf_binaries()
    binaries = [
        tuple(None if own is None else own[~np.isnan(curve[1])] for own in curve)
        for curve in binaries
    ]
    sets = {
        "Stripe 82, five bands": (whole[part], periods[part]),
        "Stripe 82, one band a night": (thinned[part], periods[part]),
        "ZTF binaries": (binaries, orbits),
    }
    rows = []
    for (name, (curves, truth)), (title, find) in product(
        sets.items(),
        {
            "`find_periods`": None,
            "`LombScargleMultiband` on nifty-ls": _multiband,
            "`BoxLeastSquares`": _boxes,
        }.items(),
    ):
        if find is _boxes and curves is not binaries:
            continue
        job = partial(
            lambda own, peer: (
                [peer(*curve) for curve in own]
                if peer
                else sc.find_periods(own, threads=1).period[:, 0]
            ),
            curves,
            find,
        )
        with threadpool_limits(1):
            seconds, found = timed(job)
        rows.append(
            [
                name,
                title,
                f"{is_right(np.array(found), truth).sum()} of {len(truth)}",
                two_digits(1e3 * seconds / len(truth)),
            ]
        )
    report.table("Beside astropy", ["Set", "Method", "Right", "ms per star"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (recovery, false_periods, peers, tune)}
    Report(
        "periods",
        __doc__,
        parts,
        lambda parser: parser.add_argument("--stride", type=int, default=2),
    ).run()
