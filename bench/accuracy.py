"""Forecast accuracy and time on public sets, beside Chronos-2's figures and statsforecast."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

import schurcast as sc
from schurcast import metrics

from . import datasets, forecast_sets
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


def _in_numbers(task, result):
    band = task.actual, result.lower[95], result.upper[95]
    squared = np.nanmean((result.mean - task.actual) ** 2, axis=1) / task.scale**2
    return task.mase(result.mean), np.sqrt(squared).mean(), metrics.coverage(*band).mean()


def sets(report):
    rows, ratios = [], []
    for name in [name for name in forecast_sets.available() if name not in SETS]:
        task = forecast_sets.scored(name)
        run = partial(sc.forecast, task.pasts, task.actual.shape[1], season_length=task.seasons)
        seconds, result = timed(partial(run, level=95))
        mase, rmse, coverage = _in_numbers(task, result)
        chronos = forecast_sets.PUBLIC[name].chronos if name in forecast_sets.PUBLIC else None
        ratios += [mase / chronos] if chronos else []
        cells = f"{mase:.3f}", f"{chronos:.3f}" if chronos else "", f"{rmse:.3f}", f"{coverage:.1f}"
        rows.append([name, len(task.windows), *cells, f"{seconds:.1f}"])
    header = ["Set", "Windows", "MASE", "Chronos-2", "Scaled RMSE", "95% coverage", "Seconds"]
    report.table("Auto with no options", header, rows)
    if ratios:
        report.say(f"MASE over Chronos-2's, geometric mean: {np.exp(np.log(ratios).mean()):.3f}.")


def covariates(report):
    if "vic_elec" not in forecast_sets.available():
        return
    rows = []
    for name, (names, _, _) in forecast_sets.REGRESSORS.items():
        task = forecast_sets.scored(name)
        result = sc.forecast(**forecast_sets.with_regressors(name, task), level=95)
        mase, _, coverage = _in_numbers(task, result)
        rows.append([name, ", ".join(names), f"{mase:.3f}", f"{coverage:.1f}"])
    for name, code in {
        "vic_elec": "AU-VIC",
        "bike": "US",
        "pedestrian": "AU-VIC",
        "us_births": "US",
        "transit": "ES-MD",
    }.items():
        task = forecast_sets.scored(name)
        result = sc.forecast(task.pasts, task.actual.shape[1], holidays=code, level=95)
        mase, _, coverage = _in_numbers(task, result)
        rows.append([name, f'`holidays="{code}"`', f"{mase:.3f}", f"{coverage:.1f}"])
    report.table("With what is known ahead", ["Set", "Given", "MASE", "95% coverage"], rows)


def regular_load(report):
    """Six weeks of half-hours, from each of the last 35 days of the `taylor` set."""
    load, rows = forecast_sets.series("taylor")[0].to_numpy(), []
    for horizon in (48, 336):
        origins = range(len(load) - 336, 6 * 336 - 1, -48)[:35]
        pasts = [load[origin - 6 * 336 : origin] for origin in origins]
        actual = np.array([load[origin : origin + horizon] for origin in origins])
        means = [sc.forecast(pasts, horizon, season_length=[48, 336]).mean]
        if not report.options.no_peers:
            means.append(
                [_peer_forecast("MSTL", [48, 336], horizon, None, y)["mean"] for y in pasts]
            )
        rows.append([horizon, *(f"{np.abs(actual - mean).mean():.0f}" for mean in means)])
    report.table("Regular load: mean absolute error, MW", ["Steps", "Auto", "MSTL"], rows)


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
        {
            f.__name__: f
            for f in (sets, covariates, regular_load, competitions, methods, splits, scale)
        },
        add_options,
    ).run(tiny_parts=["splits"])
