"""Ragulskis et al. (2011): the worked example, the optimisers' settings, and four series."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from schurcast.errors import InputError
from schurcast.files.extras import optional
from schurcast.forecasting.methods.base import Method
from schurcast.forecasting.methods.baselines import ExponentialSmoothing, MovingAverage
from schurcast.forecasting.methods.skeleton.method import Optimiser, Skeleton
from schurcast.forecasting.methods.skeleton.progressions import AlgebraicProgression, hankel_rank
from schurcast.forecasting.methods.skeleton.search import corridor
from schurcast.forecasting.numerics.autoregression import windows
from schurcast.notes import Note, Option
from schurcast.plotting.papers import Chart
from schurcast.reading.reader import read
from schurcast.reproductions.comparison import Comparison, Entry, Paper, Run, within
from schurcast.types import FilePath, Floats

# The test series of Section 4, and its rank.
_PERIOD = (0.5, 0.7, 0.1, 0.9, 0.3, 0.2, 0.8)
_N = 7
_UNIFORM_NOISE = 0.15
_GAUSSIAN_NOISE = 0.1  # the paper calls it the variance, but that would exceed its errors

# fmt: off
# Table 2: the paper's own draw of the first 15 values, and one trial's skeleton of them.
_FRAGMENT = np.array([0.3515, 0.8419, 0.0464, 0.9416, 0.3353, 0.0663, 0.8884, 0.4526,
                      0.8421, 0.1423, 0.9644, 0.3967, 0.2573, 0.7659, 0.5141])
_SKELETON = np.array([0.2381, 0.9879, 0.1422, 0.9229, 0.4330, 0.1523, 0.8345, 0.3684,
                      0.8105, 0.1476, 1.0165, 0.3975, 0.2700, 0.7716, 0.5124])
# fmt: on
_LAST_WEIGHT = 0.3936871
_NEXT_VALUE = 0.6437
_FORECAST = 0.6510
# Table 3: one root of each conjugate pair, and its coefficient.
_ROOTS = {
    1: (-0.8856 + 0.3868j, 0.2106 + 0.1458j),
    3: (-0.2407 + 1.0041j, 0.0236 - 0.0738j),
    5: (1.0037 + 0j, 0.5216 + 0j),
    6: (0.5843 + 0.6880j, -0.0227 - 0.0656j),
}
_PRINTED = 2e-4  # the inputs and the results are each rounded to four decimals

# Table 1: for each optimiser and beta, the RMSE at each b.
_B = (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 3, 4)
_OPTIMISERS: dict[str, tuple[Optimiser, dict[str, float]]] = {
    "PSO, set 1": ("pso1", {}),
    "PSO, set 2": ("pso2", {}),
    "PSO, set 3": ("pso3", {}),
    "GA, beta 0": ("genetic", {"beta": 0}),
    "GA, beta 2": ("genetic", {"beta": 2}),
}
_TABLE_1 = (
    (0.1952, 0.1950, 0.1997, 0.2071, 0.2030, 0.2029, 0.1997, 0.2022, 0.2010, 0.2038, 0.2017),
    (0.1892, 0.1912, 0.1903, 0.1931, 0.1954, 0.1999, 0.1890, 0.1957, 0.1979, 0.2029, 0.1953),
    (0.1889, 0.1911, 0.1883, 0.1929, 0.1926, 0.1906, 0.1953, 0.1970, 0.1994, 0.1948, 0.1955),
    (0.1899, 0.1916, 0.1919, 0.1939, 0.1878, 0.1883, 0.1886, 0.1921, 0.1948, 0.1904, 0.2061),
    (0.1870, 0.1885, 0.1886, 0.1883, 0.1861, 0.1886, 0.1893, 0.1882, 0.1896, 0.1888, 0.1893),
)
# Table 4: for each kappa and mu, the RMSE at beta = 0 .. 5.
_TABLE_4 = {
    (0.6, 0.001): (0.1992, 0.1974, 0.1973, 0.1962, 0.1967, 0.1964),
    (0.6, 0.005): (0.1960, 0.1956, 0.1955, 0.1955, 0.1946, 0.1961),
    (0.6, 0.01): (0.1941, 0.1943, 0.1939, 0.1932, 0.1935, 0.1937),
    (0.6, 0.05): (0.1910, 0.1893, 0.1897, 0.1904, 0.1912, 0.1914),
    (0.6, 0.1): (0.1891, 0.1894, 0.1888, 0.1889, 0.1902, 0.1900),
    (0.6, 0.15): (0.1903, 0.1889, 0.1891, 0.1893, 0.1903, 0.1893),
    (0.7, 0.001): (0.1952, 0.1965, 0.1970, 0.1951, 0.1959, 0.1966),
    (0.7, 0.005): (0.1963, 0.1950, 0.1948, 0.1949, 0.1951, 0.1960),
    (0.7, 0.01): (0.1953, 0.1938, 0.1937, 0.1941, 0.1949, 0.1956),
    (0.7, 0.05): (0.1927, 0.1891, 0.1882, 0.1904, 0.1906, 0.1908),
    (0.7, 0.1): (0.1904, 0.1894, 0.1896, 0.1894, 0.1911, 0.1901),
    (0.7, 0.15): (0.1899, 0.1890, 0.1888, 0.1901, 0.1886, 0.1901),
    (0.8, 0.001): (0.2000, 0.1958, 0.1967, 0.1957, 0.1965, 0.1955),
    (0.8, 0.005): (0.1961, 0.1944, 0.1957, 0.1952, 0.1953, 0.1960),
    (0.8, 0.01): (0.1935, 0.1942, 0.1940, 0.1931, 0.1948, 0.1949),
    (0.8, 0.05): (0.1935, 0.1893, 0.1910, 0.1902, 0.1907, 0.1904),
    (0.8, 0.1): (0.1889, 0.1890, 0.1906, 0.1900, 0.1896, 0.1897),
    (0.8, 0.15): (0.1894, 0.1894, 0.1893, 0.1900, 0.1891, 0.1906),
}
_QUICK_B = (0, 0.5, 1)
_QUICK_KAPPA = 0.7
_DELETED = (0.0, 0.1, 0.25)  # Figures 6 and 7

# Ours, since the paper does not give them.
_TEST_SAMPLES = 50
_FULL_DRAWS = 10
_QUICK_ORIGINS = 7  # one period
_QUICK_SAMPLES = 100  # of each real series
_TOLERANCE = 0.1  # of a published RMSE: about the scatter between draws of the noise


class _Case(NamedTuple):
    """One of Tables 5 to 8."""

    n: int
    arima: tuple[int, int, int]
    window: int  # of the moving average
    rmse: tuple[float, ...]  # of the paper's method, ARIMA, MA, SES and the compound
    divisor: float = 1.0  # of a real series' values


_CASES = {
    "uniform": _Case(n=7, arima=(4, 1, 3), window=2, rmse=(0.1776, 0.1307, 0.2602, 0.3482, 0.1290)),
    # Section 5.2 and Figure 9 have these orders. The heading of Table 6 has (4, 0, 2).
    "Gaussian": _Case(
        n=7, arima=(5, 0, 3), window=2, rmse=(0.1771, 0.1544, 0.2523, 0.3475, 0.1288)
    ),
    "Anderson": _Case(
        n=10, arima=(3, 0, 3), window=5, rmse=(0.9204, 0.4556, 0.6321, 0.6117, 0.6079), divisor=10
    ),
    "iron": _Case(
        n=5, arima=(5, 1, 4), window=9, rmse=(0.6727, 0.4181, 0.6403, 0.4702, 0.4759), divisor=100
    ),
}
_PUBLISHED_METHODS = ("Skeleton.paper", "ARIMA", "MA", "SES", "compound")
_FILES = {"Anderson": ("anderson", "anderson1.dat"), "iron": ("iron", "basiron.dat")}


def worked_example(run: Run) -> Comparison:
    progression = AlgebraicProgression.fit(_SKELETON, rank=_N)
    entry = partial(Entry, tolerance=_PRINTED)
    clean = np.resize(_PERIOD, _TEST_SAMPLES)
    entries = [
        entry("rank of the period, plus 1", "real part", (hankel_rank(clean) or 0) + 1, 8),
        entry("last weight, b = 0.5", "real part", corridor(_N, 0.5)[-1], _LAST_WEIGHT),
        entry("forecast", "real part", float(progression(len(_SKELETON))), _FORECAST),
    ]
    nearest = {k: np.abs(progression.roots - root).argmin() for k, (root, _) in _ROOTS.items()}
    # mu rho^n = (mu / rho) rho^(n + 1): the printed coefficients count the values from 1.
    parts = {"root": progression.roots, "coefficient": progression.coefficients / progression.roots}
    for place, (name, ours) in enumerate(parts.items()):
        for k, index in nearest.items():
            # Adding zero turns a rounded -0 into 0.
            found = ours[index].round(12) + 0
            entries += [
                entry(f"{name} {k}", "real part", found.real, _ROOTS[k][place].real),
                entry(f"{name} {k}", "imaginary part", found.imag, _ROOTS[k][place].imag),
            ]
    swarm = Skeleton.paper(_N, optimiser="pso3")
    run.draw("skeleton-model", lambda path: swarm.fit(_FRAGMENT, threads=run.threads).plot(path))
    return Comparison(
        title="Tables 2 and 3: the progression through the printed skeleton",
        entries=entries,
        criterion=f"within {_PRINTED:g}",
        remarks=[
            "Our coefficients are divided by their roots here. The printed ones count the values "
            "from 1, although equation 24 counts them from 0."
        ],
    )


def _trial_rmse(run: Run, method: Skeleton) -> float:
    """Of the single trials' forecasts of the value after the printed fragment."""
    forecasts = method.fit(_FRAGMENT, threads=run.threads).trials["forecast"]
    return _rmse(forecasts.to_numpy() - _NEXT_VALUE)


def _settings_table(run: Run, title: str, entries: list[Entry], key: str) -> Comparison:
    return Comparison(
        title=f"{title}: RMSE of 100 trials' forecasts of the value after Table 2's fragment",
        entries=entries,
        criterion="within 10 per cent",
        reason="Ours are far larger where a trial forecasts wildly, as one does whose skeleton is "
        "nearly of lower rank, and mostly smaller otherwise. The published figures all lie near "
        "Table 5's RMSE of rolling forecasts, so they may be of that measure.",
        remarks=[key, *[Note("{--full} gives every cell.")] * (not run.is_full)],
    )


def corridors(run: Run) -> Comparison:
    cells = [
        (name, b, published)
        for name, row in zip(_OPTIMISERS, _TABLE_1, strict=True)
        for b, published in zip(_B, row, strict=True)
        if run.is_full or b in _QUICK_B
    ]
    entries = []
    for name, b, published in run.counted(cells):
        optimiser, settings = _OPTIMISERS[name]
        ours = _trial_rmse(run, Skeleton.paper(_N, 0, optimiser=optimiser, b=b, **settings))
        entries.append(within(_TOLERANCE, name, f"b = {b}", ours, published))
    key = (
        "PSO is a particle swarm, and GA the genetic algorithm. The weights of the corrections "
        "grow as exp(b k) towards the latest value."
    )
    return _settings_table(run, "Table 1", entries, key)


def genetic_settings(run: Run) -> Comparison:
    entries = []
    for kappa, mu in run.counted(
        [key for key in _TABLE_4 if run.is_full or key[0] == _QUICK_KAPPA]
    ):
        for beta, published in enumerate(_TABLE_4[kappa, mu]):
            ours = _trial_rmse(run, Skeleton.paper(_N, crossover=kappa, mutation=mu, beta=beta))
            row = f"kappa {kappa}, mu {mu}"
            entries.append(within(_TOLERANCE, row, f"beta {beta}", ours, published))
    key = (
        "These are the genetic algorithm's settings: kappa is the rate of crossover, mu that of "
        "mutation, and beta the parameter of the paper's beta-crossover."
    )
    return _settings_table(run, "Table 4", entries, key)


def _rmse(errors: Floats) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _test_series(noise: str, draws: int) -> Floats:
    """(draws, samples). With uniform noise, the first draw starts with the paper's own values."""
    rng = np.random.default_rng(0)
    clean = np.resize(_PERIOD, _TEST_SAMPLES)
    if noise == "Gaussian":
        return clean + rng.normal(0, _GAUSSIAN_NOISE, (draws, len(clean)))
    y = clean + rng.uniform(-_UNIFORM_NOISE, _UNIFORM_NOISE, (draws, len(clean)))
    y[0, : len(_FRAGMENT) + 1] = [*_FRAGMENT, _NEXT_VALUE]
    return y


def read_series(path: FilePath) -> Floats:
    """A file of the Time Series Data Library: bare numbers, read across."""
    values = np.asarray(read(path, layout="wrapped").y, dtype=float)
    least = 2 * (2 * max(case.n for case in _CASES.values()) + 1)
    if len(values) < least or not np.isfinite(values).all():
        raise InputError(f"{path} must hold {least} or more numbers, none of them missing.")
    return values


def _mean_of_nearest(trials: pd.DataFrame, deleted: float) -> float:
    return trials.nsmallest(round((1 - deleted) * len(trials)), "distance")["forecast"].mean()


def fragments_and_deletion(run: Run) -> Comparison:
    """Each window is a series of one batch. The trials give the forecast for any share deleted."""
    y = _test_series("uniform", 1)[0]
    # All start where the longest fragment ends.
    first = 2 * (_N + 1) + 1
    stop = len(y) if run.is_full else first + _QUICK_ORIGINS
    searches = {f"PSO, n = {n}": Skeleton.paper(n, optimiser="pso3") for n in (_N - 1, _N, _N + 1)}
    searches[f"GA, n = {_N}"] = Skeleton.paper(_N)
    entries = []
    charts = []
    for name, method in run.counted(list(searches.items())):
        trials = method.fit(windows(y[: stop - 1], first).copy(), threads=run.threads).trials
        for deleted in _DELETED:
            ahead = np.array([_mean_of_nearest(each, deleted) for each in trials])
            column = f"{deleted:.0%} deleted"
            entries.append(Entry(row=name, column=column, ours=_rmse(ahead - y[first:stop])))
            lines = {"data": (0, y[:stop]), "forecast": (first, ahead)}
            charts.append(Chart(f"{name}, {column}", lines))
    run.draw_charts("skeleton-deletion", "Skeleton.paper: Figures 4, 6 and 7", charts, columns=3)
    noisy = {"test series": (0, y), "without noise": (0, np.resize(_PERIOD, len(y)))}
    run.draw_charts("skeleton-series", "Figure 1: the test series", [Chart("", noisy)])
    return Comparison(
        title=f"Figures 4, 6 and 7: RMSE of {stop - first} one-step forecasts of the test series",
        entries=entries,
        remarks=[
            "The paper gives only pictures. It finds n = 7 best and n = 6 worst, and gains by "
            "deleting 10% of trials.",
            *[Note("These few forecasts say little; {--full} has more.")] * (not run.is_full),
        ],
    )


def _rolling(run: Run, method: Method, y: Floats, first: int) -> Floats:
    """One-step forecasts of y[:, first:], each from the values before it."""
    origins = range(first, y.shape[1])
    each = (method.fit(y[:, :origin], threads=run.threads).predict(1).mean for origin in origins)
    return np.hstack(list(each))


def _arima(order: tuple[int, int, int], y: Floats, first: int) -> Floats:
    """One-step forecasts with the coefficients of the whole series, so they are not blind."""
    model: Callable[..., object] = optional("statsmodels.tsa.arima.model", "ARIMA", "papers").ARIMA
    with warnings.catch_warnings(action="ignore"):  # of convergence, at so high an order
        return np.array([model(row, order=order).fit().predict()[first:] for row in y])  # type: ignore[attr-defined]


def _forecasts(run: Run, case: _Case, y: Floats, remarks: list[str]) -> dict[str, Floats]:
    first = 2 * case.n + 1
    ahead = {"Skeleton.paper": _rolling(run, Skeleton.paper(case.n), y, first)}
    try:
        ahead["ARIMA"] = _arima(case.arima, y, first)
    except InputError as error:
        remarks.append(f"Skipped, with the compound: {error}")
    ahead["MA"] = _rolling(run, MovingAverage(case.window), y, first)
    ahead["SES"] = _rolling(run, ExponentialSmoothing(0.5), y, first)
    if "ARIMA" in ahead:
        ahead["compound"] = (ahead["Skeleton.paper"] + ahead["ARIMA"]) / 2
    ahead["MA with x[t]"] = windows(y, case.window).mean(axis=2)[:, first - y.shape[1] :]
    ahead["Skeleton()"] = _rolling(run, Skeleton(), y, first)
    return ahead


def four_series(run: Run) -> Comparison:
    draws = _FULL_DRAWS if run.is_full else 1
    drawn = f"{draws} draws" if draws > 1 else "one draw"
    taken = "all" if run.is_full else f"the first {_QUICK_SAMPLES}"
    entries = []
    remarks: list[str] = []
    for name, case in run.counted(list(_CASES.items())):
        if name not in _FILES:
            y = _test_series(name, draws)
        elif name in run.series:
            y = run.series[name][None, : None if run.is_full else _QUICK_SAMPLES] / case.divisor
        else:
            option, file = _FILES[name]
            kind = (
                "Skipped: the {name} series is in no package. Give {option} the path of "
                "{file}, from the Time Series Data Library."
            )
            remarks.append(Note(kind, name=name, option=Option(option), file=file))
            continue
        first = 2 * case.n + 1
        ahead = _forecasts(run, case, y, remarks)
        published = dict(zip(_PUBLISHED_METHODS, case.rmse, strict=True))
        entries += [
            within(_TOLERANCE, method, name, _rmse(values - y[:, first:]), published.get(method))
            for method, values in ahead.items()
        ]
        charts = [
            Chart(method, {"data": (0, y[0]), "forecast": (first, values[0])})
            for method, values in ahead.items()
            if method != "MA with x[t]"
        ]
        figure = 8 + list(_CASES).index(name)
        run.draw_charts(f"skeleton-{name.lower()}", f"Figure {figure}: {name}", charts, columns=2)
    return Comparison(
        title=f"Tables 5 to 8: RMSE of rolling one-step forecasts, {drawn} of each noise",
        entries=entries,
        criterion="within 10 per cent",
        reason="The paper gives neither its draws of noise nor how many values it forecasts. We "
        f"take {taken} of each real series, and divide Anderson's by 10. On the "
        "test series, the paper's moving average agrees with one that takes in the value to be "
        "forecast (MA with x[t]), as equation 26 reads.",
        remarks=[
            "MA is the moving average, SES exponential smoothing, and Skeleton() our own form. The "
            "compound is the mean of Skeleton.paper and ARIMA.",
            "ARIMA is fitted to the whole series, so it and the compound are not blind.",
            *dict.fromkeys(remarks),
        ],
    )


PAPER = Paper(
    citation="Ragulskis, Lukoseviciute, Navickas and Palivonaite (2011)",
    experiments=(worked_example, corridors, genetic_settings, fragments_and_deletion, four_series),
)
