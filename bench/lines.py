"""Tides against UTide, the labels of combination frequencies, and the errors of damped modes."""

import time

import numpy as np
import utide

import reference
import schurcast as sc

from . import datasets
from .measure import Report

MAIN = ["M2", "S2", "N2", "K2", "K1", "O1", "P1", "Q1"]
LATITUDE, MONTH = 37.8, 31 * 240


def tides(report):
    t, feet, _ = sc.read(sorted((datasets.FOLDER / "tides").glob("CO-OPS*")), value="Verified")
    y = 304.8 * feet

    def ours(count):
        return sc.extract(t[:count], y[:count], known=sc.Tides(LATITUDE))

    def peer(count):
        settings = {"lat": LATITUDE, "trend": False, "conf_int": "linear", "verbose": False}
        return utide.solve(t[:count], y[:count], **settings)

    fit, solution = ours(len(t)), peer(len(t))
    fit.plot(report.options.output / "tides.png", title="San Francisco, 2017")
    lines, rows = (
        fit.to_frame().set_index("label").loc[MAIN],
        list(map(list(solution.name).index, MAIN)),
    )
    differences = np.abs(
        [lines.amplitude - solution.A[rows], lines.greenwich_phase - solution.g[rows]]
    )
    report.table(
        "The year's main constituents less UTide's",
        ["mm", "Degrees"],
        [[f"{own.max():.0e}" for own in differences]],
    )

    table = []
    for name, solve, predict in (
        ("schurcast", ours, lambda fit: fit.predict(t[MONTH:])),
        ("UTide", peer, lambda fit: utide.reconstruct(t[MONTH:], fit, verbose=False).h),
    ):
        seconds = []
        for _ in range(3):
            start, fit = time.perf_counter(), solve(MONTH)
            middle, error = time.perf_counter(), predict(fit) - y[MONTH:]
            seconds.append([middle - start, time.perf_counter() - middle])
        table.append(
            [
                name,
                f"{np.sqrt(np.nanmean(error**2)):.0f}",
                *(f"{own:.2f}" for own in np.min(seconds, axis=0)),
            ]
        )
    report.table(
        "From 31 days", ["Tool", "RMS error, mm", "Seconds to fit", "Seconds to predict"], table
    )


def combinations(report):
    table = []
    for order in (2, 3):
        right, wrong, stars = 0, 0, report.options.trials // 2
        for seed in range(stars):
            t, y, truth = reference.star_with_combinations(seed, unrelated=50)
            fit = sc.extract(t, y, fmax=50, combinations=order)
            for label, frequency in zip(fit.label, fit.frequency, strict=True):
                if not label.removeprefix("f").isdigit():
                    is_right = abs(truth.get(label, 0) - frequency) < 1e-3
                    right, wrong = right + is_right, wrong + (not is_right)
        table.append([order, f"{right} of {3 * stars}", f"{wrong} of {50 * stars:,}"])
    report.table(
        "Seeded stars",
        ["Order", "Combinations labelled rightly", "Unrelated lines labelled"],
        table,
    )


def modes(report):
    table, columns = [], ["frequency", "damping", "amplitude", "phase"]
    for rate in (1000, 5000, 48000):
        misses, errors, start = [], [], time.perf_counter()
        for seed in range(report.options.trials):
            t, y, truth = reference.ring_down(seed, rate)
            if len(found := sc.Esprit().fit(y, t=t).modes) == 2:
                misses.append(np.abs(found[columns].to_numpy() - truth))
                errors.append(found[[f"{name}_err" for name in columns]].to_numpy())
        seconds = (time.perf_counter() - start) / report.options.trials
        worst = (np.array(misses) / truth)[..., :3].max()
        table.append(
            [
                f"{rate:,}",
                f"{len(misses)} of {report.options.trials}",
                f"{100 * worst:.1f}",
                f"{100 * np.less(misses, errors).mean():.0f}",
                f"{seconds:.2f}",
            ]
        )
    report.table(
        "Ring-downs",
        [
            "Samples a second",
            "Exactly two modes",
            "Largest miss, %",
            "% within one sigma",
            "Seconds",
        ],
        table,
    )


def add_options(parser):
    parser.add_argument("--trials", type=int, default=30)


if __name__ == "__main__":
    report = Report(
        "lines",
        __doc__,
        {part.__name__: part for part in (tides, combinations, modes)},
        add_options,
    )
    if report.options.tiny:
        report.options.trials = 2
    report.run(tiny_parts=["modes"])
