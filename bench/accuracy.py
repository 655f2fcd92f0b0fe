"""Forecast accuracy and time on the competitions' test parts, beside statsforecast."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

import schurcast as sc
from schurcast import metrics

from . import datasets
from .measure import CORES, Report, in_new_process, timed

SETS = ["M4 Hourly", "M3 monthly", "M3 quarterly", "M3 yearly"]
HEADER = ["Method", "sMAPE", "MASE", "95% coverage", "MSIS", "Seconds"]


def _one_thread():
    from threadpoolctl import threadpool_limits

    warnings.simplefilter("ignore")
    import statsforecast.models  # noqa: F401 - so that the import is not timed

    threadpool_limits(1)


def _peer_forecast(name, seasons, horizon, level, y):
    from statsforecast import models

    return getattr(models, name)(season_length=seasons if name == "MSTL" else seasons[0]).forecast(
        y, horizon, level=level
    )


def _row(name, data, seconds, mean, lower=None, upper=None):
    train, test, seasons = data
    scale = np.array([metrics.naive_error(y, seasons[0]) for y in train])
    bands = (
        ["", ""]
        if lower is None
        else [
            f"{metrics.coverage(test, lower, upper).mean():.1f}",
            f"{metrics.msis(test, lower, upper, 95, scale).mean():.3f}",
        ]
    )
    return [
        name,
        f"{metrics.smape(test, mean).mean():.3f}",
        f"{metrics.mase(test, mean, scale).mean():.3f}",
        *bands,
        f"{seconds:.1f}",
    ]


def _ours(name, **options):
    train, test, seasons = datasets.competition(name)
    return sc.forecast(train, test.shape[1], **{"season_length": seasons} | options)


def competitions(report):
    with ProcessPoolExecutor(CORES, get_context("spawn"), _one_thread) as pool:
        for name in report.options.set or SETS:
            if (data := datasets.competition(name)) is None:
                report.say(f"{name} is left out: its files are absent.")
                continue
            train, test, seasons = data
            seconds, point = timed(partial(_ours, name))
            banded_seconds, banded = timed(partial(_ours, name, level=95))
            rows = [
                _row("Auto", data, seconds, point.mean),
                _row(
                    "Auto, with intervals",
                    data,
                    banded_seconds,
                    banded.mean,
                    banded.lower[95],
                    banded.upper[95],
                ),
            ]
            for label, options in (
                ("Auto, no seasons given", {"season_length": None}),
                ("Seasonal naive", {"method": "seasonal_naive"}),
            ):
                seconds, result = timed(partial(_ours, name, **options))
                rows.append(_row(label, data, seconds, result.mean))
            for peer in (
                []
                if report.options.no_peers
                else ["MSTL"] * (seasons != [1]) + ["AutoETS", "AutoTheta"]
            ):
                # MSTL is the speed target's peer, so it is spared the intervals as Auto is.
                run = partial(
                    _peer_forecast, peer, seasons, test.shape[1], None if peer == "MSTL" else [95]
                )
                list(pool.map(run, train[: 2 * CORES]))
                seconds, results = timed(
                    lambda run=run, train=train: list(pool.map(run, train, chunksize=8))
                )
                parts = (
                    np.array([result[key] for result in results])
                    for key in ("mean", "lo-95", "hi-95")
                    if key in results[0]
                )
                rows.append(_row(f"statsforecast {peer}", data, seconds, *parts))
            report.table(name, HEADER, rows)


def methods(report):
    names, rows = [name for name in SETS if datasets.competition(name)], []
    for method in ("harmonic", "periodic", "nullspace", "esprit", "skeleton"):
        cells, growth = [], 0.0
        for name in names:
            data, mean = datasets.competition(name), _ours(name, method=method).mean
            cells.append(", ".join(_row(method, data, 0.0, mean)[1:3]))
            growth = np.max(
                [
                    growth,
                    *(
                        np.abs(own).max() / np.abs(y).max()
                        for own, y in zip(mean, data[0], strict=True)
                    ),
                ]
            )
        rows.append([method, *cells, f"{growth:.2f}"])
    report.table(
        "Each method alone: sMAPE, MASE",
        ["Method", *names, "Largest forecast over largest value"],
        rows,
    )


def splits(report):
    rows = []
    for (name, (samples, _, _, mape, _)), seasons in zip(
        datasets.FIRST_PAPER.items(), (12, 12, [169, 845]), strict=True
    ):
        train, test = np.split(datasets.first_paper_series(name), [samples])
        runs = {"season_length": seasons}, {}, {"season_length": seasons, "method": "harmonic"}
        rows.append(
            [
                name,
                f"{mape:.2f}",
                *(
                    f"{metrics.mape(test, sc.forecast(train, len(test), **options).mean):.2f}"
                    for options in runs
                ),
            ]
        )
    report.table(
        "The first paper's splits: MAPE",
        ["Series", "Published", "Auto", "Auto, no seasons given", "Harmonic()"],
        rows,
    )


def _many(count):
    sc.forecast(datasets.monthly_series(count), 18, season_length=12)


def scale(report):
    jobs = {f"{count:,} seeded monthly series": (_many, count) for count in (10_000, 100_000)}
    jobs |= {"M4 Hourly": (_ours, "M4 Hourly")} if datasets.competition("M4 Hourly") else {}
    report.table(
        "Point forecasts of Auto",
        ["Job", "Seconds", "Peak MB"],
        [[name, *(f"{cost:.0f}" for cost in in_new_process(*job))] for name, job in jobs.items()],
    )


def add_options(parser):
    parser.add_argument(
        "--no-peers",
        action="store_true",
        help="leave out statsforecast, which takes most of the time",
    )
    parser.add_argument(
        "--set", action="append", help="such as 'M3 monthly' or 'Tourism quarterly'"
    )


if __name__ == "__main__":
    Report(
        "accuracy",
        __doc__,
        {f.__name__: f for f in (competitions, methods, splits, scale)},
        add_options,
    ).run()
