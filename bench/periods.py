"""The recovery, calibration and cost of find_periods. bench/period_priors.py tunes it."""

import os
import pickle
import subprocess
import sys
import warnings
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import reference
import schurcast as sc

from .measure import Report, timed, two_digits
from .stars import SURE, catalogue, is_right

EDGES = [0.2, 0.4, 0.6, 0.8, SURE]  # of the calibration's groups
# Times one call for each list of curves that it is sent.
WORKER = """
import pickle, sys, time, warnings
import schurcast as sc
warnings.simplefilter("ignore")
while curves := pickle.load(sys.stdin.buffer):
    start = time.process_time()
    sc.find_periods(curves, threads=1, backend="cpu")
    print(time.process_time() - start, flush=True)
"""


def answers(report):
    stars = catalogue(report.options.tiny)
    found = sc.find_periods(
        list(stars["curve"]), prior=report.options.prior, threads=report.options.threads
    )
    first = found.period[:, 0]
    return stars.assign(
        probability=found.probability[:, 0],
        right=is_right(first, stars),
        related=is_right(np.outer(first, [0.5, 1, 2]), stars).any(axis=1),
        sure=found.probability[:, 0] > SURE,
    )


def counts(stars):
    blind = stars[stars["is_blind"]]

    def sure(own):
        return f"{(own['sure'] & own['right']).sum()} of {own['sure'].sum()}"

    whole = len(stars), int(stars["right"].sum()), int(stars["related"].sum())
    return [*whole, sure(stars), f"{blind['right'].sum()} of {len(blind)}", sure(blind)]


def recovery(report):
    stars = answers(report)
    header = ["Stars", "Right", "Or half or double", "Right of the sure"]
    header += ["Blind: right", "Blind: right of the sure"]
    rows = [[name, *counts(own)] for name, own in stars.groupby("set")]
    report.table("Recovery", ["Set", *header], rows)
    mixed = stars[stars["set"] == "Hipparcos and ASAS-3"]
    rows = [[name, *counts(own)] for name, own in mixed.groupby("class")]
    report.table("Hipparcos and ASAS-3", ["Class", *header], rows)

    blind = stars[stars["is_blind"]]
    groups = blind.groupby(np.digitize(blind["probability"].fillna(0), EDGES))
    share = groups["right"].mean()
    count = groups.size()
    for axes in report.figure("calibration", 1):
        # With two more stars, one right and one wrong, a small group still has an error.
        middle = (share * count + 1) / (count + 2)
        given = groups["probability"].mean()
        axes.plot([0, 1], [0, 1], color="grey", lw=0.8)
        axes.errorbar(given, share, np.sqrt(middle * (1 - middle) / count), fmt="o")
        for x, y, stars_in_group in zip(given, share, count, strict=True):
            axes.annotate(stars_in_group, (x, y), (6, -10), textcoords="offset points")
        axes.set(xlabel="probability given to the first period", ylabel="share that is right")


def noise(kind, rng, t, band):
    if kind == "random walk":
        order = np.argsort(t)
        y = np.empty(len(t))
        steps = np.sqrt(np.diff(t[order], prepend=t.min()) / 30)
        y[order] = np.cumsum(steps * rng.normal(size=len(t)))
        return t, y + 0.3 * rng.normal(size=len(t)), np.full(len(t), 0.3), band
    y, dy = reference.noise(rng, "understated" if kind == "understated" else "white", t)
    if kind == "outliers":
        y += (rng.random(len(t)) < 0.03) * rng.normal(0, 15, len(t))
    return t, y, dy, band


def false_periods(report):
    """At the times and bands of every fourth blind star."""
    stars = catalogue(report.options.tiny).dropna(subset="period").query("is_blind")["curve"][::4]
    rng = np.random.default_rng(1)
    rows = []
    for kind in ("white", "understated", "outliers", "random walk"):
        curves = [noise(kind, rng, t, band) for t, _, _, band in stars]
        found = sc.find_periods(curves, threads=report.options.threads)
        sure = int((found.probability[:, 0] > SURE).sum())
        rows.append([kind, len(found), sure, f"{np.median(found.no_period):.2f}"])
    report.table("Pure noise", ["Noise", "Series", "Sure", "Median `no_period`"], rows)


def cost(report):
    """CPU time on one thread, in turns with another version of schurcast if --against names one."""
    paths = [os.pathsep.join(sys.path), *filter(None, [report.options.against])]
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": path},
        )
        for path in paths
    ]

    def seconds(worker, curves):
        pickle.dump(curves, worker.stdin)
        worker.stdin.flush()
        return float(worker.stdout.readline()) if curves else worker.wait()

    rows = []
    for name, stars in catalogue(report.options.tiny).groupby("set"):
        # Six batches of up to 16 stars, from all over the set.
        curves = list(stars["curve"][:: max(1, len(stars) // 96)])[:96]
        for worker in workers:
            seconds(worker, curves[:1])
        batches = filter(None, (curves[k::6] for k in range(6)))
        times = np.array([[seconds(worker, batch) for worker in workers] for batch in batches])
        rows.append([name, two_digits(1e3 * times[:, 0].sum() / len(curves))])
        if report.options.against:
            ratio = times[:, 0].sum() / times[:, 1].sum()
            error = np.std(times[:, 0] / times[:, 1], ddof=1) / np.sqrt(len(times))
            rows[-1].append(f"{ratio:.2f} ± {error:.2f}")
    for worker in workers:
        seconds(worker, [])
    report.table("Cost", ["Set", "ms per star", "Over the other version"][: len(rows[0])], rows)


def _multiband(t, y, dy, band):
    import nifty_ls  # noqa: F401 - registers its method with astropy
    from astropy.timeseries import LombScargleMultiband

    frequency = np.arange(2 / np.ptp(t), 12, 0.2 / np.ptp(t))
    band = np.zeros(len(t)) if band is None else band
    # Each band gets a sinusoid and a mean, and one without a sample to spare makes every power NaN.
    _, which, counts = np.unique(band, return_inverse=True, return_counts=True)
    kept = counts[which] > 3
    model = LombScargleMultiband(t[kept] - t.mean(), y[kept], band[kept], dy[kept])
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
    """On every --stride-th blind star, and on all the binaries."""
    rows = []
    for name, stars in catalogue(report.options.tiny).dropna(subset="period").groupby("set"):
        is_binaries = name == "ZTF binaries"
        stars = stars if is_binaries else stars[stars["is_blind"]][:: report.options.stride]
        curves = [
            tuple(None if column is None else column[~np.isnan(curve[1])] for column in curve)
            for curve in stars["curve"]
        ]
        methods = {
            "`find_periods`": lambda own: sc.find_periods(own, threads=1).period[:, 0],
            "`LombScargleMultiband` on nifty-ls": lambda own: [_multiband(*one) for one in own],
        }
        if is_binaries:
            methods["`BoxLeastSquares`"] = lambda own: [_boxes(*one) for one in own]
        for title, find in methods.items():
            with threadpool_limits(1):
                seconds, found = timed(partial(find, curves))
            right = f"{is_right(np.array(found), stars).sum()} of {len(stars)}"
            rows.append([name, title, right, two_digits(1e3 * seconds / len(stars))])
    report.table("Beside astropy", ["Set", "Method", "Right", "ms per star"], rows)


def figures(report):
    """The manual's folds: an eclipsing binary, and one star of each of several kinds."""
    import pandas as pd

    stars = catalogue(report.options.tiny).query("is_blind and set != 'Pan-STARRS1'")
    kinds = ("RRab", "Cepheid", "Mira", "EW", "RR Lyrae", "supernova")
    kinds = [kind for kind in kinds if (stars["class"] == kind).any()]
    chosen = {kind: stars[stars["class"] == kind]["curve"].iloc[-1] for kind in kinds}
    chosen["An eclipsing binary from ZTF"] = stars[stars["set"] == "ZTF binaries"]["curve"].iloc[0]
    columns = "mjd", "mag", "magerr", "band"
    frame = pd.concat(
        pd.DataFrame(dict(zip(columns, curve, strict=True))).assign(id=name)
        for name, curve in chosen.items()
    )
    found = sc.find_periods(frame, top=4)
    found.plot(range(len(kinds)), report.options.output / "sheet.png")
    found.plot(len(kinds), report.options.output / "folded.png")


def add_options(parser):
    parser.add_argument("--stride", type=int, default=6)
    parser.add_argument("--prior", default="stars")
    parser.add_argument("--threads", type=int)
    parser.add_argument("--against", help="a folder that holds another version's package")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (recovery, false_periods, figures, cost, peers)}
    Report("periods", __doc__, parts, add_options).run()
