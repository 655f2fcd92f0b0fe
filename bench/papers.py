"""Reruns the experiments of the four papers, beside their published figures."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from scipy.signal import find_peaks, firwin

import schurcast as sc
from schurcast import metrics
from schurcast.backend import single_threaded_blas

from . import datasets, peers
from .measure import CORES, Report

CUTOFFS = ((0.005, 0.03), (0.03, 0.1), (0.1, 0.6))  # of the Nyquist frequency
PERIOD = [0.5, 0.7, 0.1, 0.9, 0.3, 0.2, 0.8]
# n, ARIMA's order, MA's window, and the RMSE of the method, ARIMA, MA, SES and compound.
SKELETON = {
    "Uniform noise": (7, (4, 1, 3), 2, (0.1776, 0.1307, 0.2602, 0.3482, 0.1290)),
    "Gaussian noise": (7, (5, 0, 3), 2, (0.1771, 0.1544, 0.2523, 0.3475, 0.1288)),
    "Anderson": (10, (3, 0, 3), 5, (0.9204, 0.4556, 0.6321, 0.6117, 0.6079)),
    "Iron": (5, (5, 1, 4), 9, (0.6727, 0.4181, 0.6403, 0.4702, 0.4759)),
}


def _draw(axes, title, y, forecasts, shown):
    axes.plot(np.arange(len(y))[-shown:], y[-shown:], color="#39424e", lw=0.8, label="data")
    for label, values in forecasts.items():
        axes.plot(
            np.arange(len(y) - len(values), len(y))[-shown:], values[-shown:], lw=1, label=label
        )
    axes.set_title(title, fontsize="medium")


def harmonic(report):
    rows = []
    for axes, (name, (samples, step, tol, mape, mad)) in zip(
        report.figure("harmonic", 3), datasets.FIRST_PAPER.items(), strict=True
    ):
        y = datasets.first_paper_series(name)
        model = sc.Harmonic.paper(step, tol).fit(y[:samples])
        ahead = model.predict(len(y) - samples).mean
        rows.append(
            [
                name,
                samples,
                f"{step:g}, {tol:g}",
                len(model.frequency),
                f"{mape:.4f}, {mad:.4f}",
                f"{metrics.mape(y[samples:], ahead):.4f}, {metrics.mad(y[samples:], ahead):.4f}",
            ]
        )
        _draw(
            axes,
            name,
            y[: samples + 845],
            {"Harmonic.paper": ahead[:845]},
            1200 if name == "calls" else 200,
        )
    report.table(
        "Harmonic.paper",
        [
            "Series",
            "Trained on",
            "step, tol",
            "Frequencies",
            "Published MAPE, MAD",
            "Our MAPE, MAD",
        ],
        rows,
    )

    omega, t, errors = np.array([0.0546, 0.8312, 1.8712, 1.9132]), np.arange(1, 501), {}
    angles = np.outer(omega, t)
    clean = (
        np.cos(angles[0])
        + 3 * np.sin(angles[1])
        + 2 * np.cos(angles[2])
        - np.cos(angles[3])
        + np.sin(angles[3])
    )
    for y in clean + np.random.default_rng(0).random((20, len(t))):
        heights = np.abs(np.fft.rfft(y - y.mean()))
        peaks = find_peaks(heights)[0]
        coarse = 2 * np.pi * peaks[np.argsort(-heights[peaks])[:4]] / len(t)
        refined, rest = [], y - y.mean()
        for start in coarse:
            refined.append(peers.quinn_fernandes(rest, start))
            design = np.column_stack(
                [t**0, *(wave(w * t) for w in refined for wave in (np.cos, np.sin))]
            )
            rest = y - design @ np.linalg.lstsq(design, y)[0]
        estimates = {
            "FFT": coarse,
            "Quinn-Fernandes": refined,
            "Harmonic.paper(step=1e-4)": sc.Harmonic.paper(1e-4, max_components=4).fit(y).omega,
        }
        for name, found in (
            estimates | {"extract": 2 * np.pi * sc.extract(t, y, max_components=4).frequency}
        ).items():
            errors.setdefault(name, []).append(100 * np.abs(np.sort(found) / omega - 1))
    rows = [
        [name, *(f"{error:.4f}" for error in np.mean(own, axis=0))] for name, own in errors.items()
    ]
    report.table(
        "Four tones: mean error in per cent, N = 500, 20 draws",
        ["Estimate", *map(float, omega)],
        rows,
    )


def periodic(report):
    x = np.arange(1, 601) / 500
    y = np.exp(x) * (np.cos(20 * np.pi * x) + 0.5 * np.cos(30 * np.pi * x))
    forecasts = {
        m.name: m.fit(y[:500]).predict(100).mean for m in (sc.Periodic.paper(100), sc.Periodic(100))
    }
    rows = [
        [name, f"{np.abs(ahead - y[500:]).max() / np.abs(y[500:]).max():.1e}"]
        for name, ahead in forecasts.items()
    ]
    report.table("Example 4.6", ["Method", "Largest error over the amplitude"], rows)
    for axes in report.figure("periodic", 1):
        _draw(axes, "Example 4.6", y, forecasts, 400)


def _filtered_noise_trial(cutoffs, seed):
    """The errors of each method over 30 steps, and the signal's standard deviation."""
    rng = np.random.default_rng(seed)
    taps = firwin(int(rng.integers(200, 701)), rng.uniform(*cutoffs))
    y = np.convolve(rng.normal(size=int(rng.integers(2000, 2501)) + 29 + len(taps)), taps, "valid")
    forecasts = [
        method.fit(y[:-30], season_length=1).predict(30).mean
        for method in (sc.NullSpace.paper(), sc.Esprit.paper())
    ]
    return np.abs(np.array([*forecasts, peers.autoregression(y[:-30], 599, 30)]) - y[-30:]), y.std()


def nullspace(report):
    names, steps = ("NullSpace.paper", "Esprit.paper", "Least-squares AR(599)"), [0, 9, 19, 29]
    rows = [
        ["Published", "", "Null space", "0.00097", "0.0064", "0.0128", "0.0149"],
        ["Published", "", "ESPRIT", "0.0052", "0.0737", "0.1933", "0.4215"],
    ]
    for axes, cutoffs in zip(report.figure("nullspace", len(CUTOFFS)), CUTOFFS, strict=True):
        with single_threaded_blas(), ThreadPoolExecutor(CORES) as pool:
            trials = pool.map(
                partial(_filtered_noise_trial, cutoffs), range(report.options.signals)
            )
            errors, deviations = map(np.array, zip(*trials, strict=True))
        band = "{:g} to {:g}".format(*cutoffs)
        for name, rmse in zip(names, np.sqrt(np.mean(errors**2, axis=0)), strict=True):
            rows.append(
                [band, f"{deviations.mean():.2g}", name, *(f"{e:.2g}" for e in rmse[steps])]
            )
            axes.semilogy(
                np.arange(1, 31), rmse, label=name.split(" (")[0].replace("Least-squares ", "")
            )
        axes.set(xlabel="step", ylabel="RMSE", title=f"cut-offs of {band}")
    report.table(
        f"Filtered noise, {report.options.signals} signals per range: RMSE in the signal's units",
        ["Cut-off over Nyquist", "Signal's deviation", "Method", *(f"Step {k + 1}" for k in steps)],
        rows,
    )


def _skeleton_series(name):
    """Ten draws of 35 forecasts, or the first 100 values of a real series."""
    rng, clean = np.random.default_rng(0), np.resize(PERIOD, 50)
    if name.endswith("noise"):
        return clean + (
            rng.uniform(-0.15, 0.15, (10, 50))
            if name == "Uniform noise"
            else rng.normal(0, 0.1, (10, 50))
        )
    file, unit = ("anderson1.dat", 10) if name == "Anderson" else ("basiron.dat", 100)
    path = datasets.FOLDER / "series" / file
    return sc.read(path, layout="wrapped").y[None, :100] / unit if path.exists() else None


def _arima(order):
    def forecast(y, h):
        from statsmodels.tsa.arima.model import ARIMA

        with warnings.catch_warnings(action="ignore"):
            try:
                return ARIMA(y, order=order).fit().forecast(h)
            except np.linalg.LinAlgError:
                return np.full(h, y[-1])

    return forecast


def skeleton(report):
    rows = []
    for axes, (name, (n, order, window, published)) in zip(
        report.figure("skeleton", 4), SKELETON.items(), strict=True
    ):
        if (y := _skeleton_series(name)) is None:
            continue
        origins = range(2 * n + 1, y.shape[1])
        methods = [
            sc.Skeleton.paper(n),
            sc.Average(_arima(order)),
            sc.MovingAverage(window),
            sc.ExponentialSmoothing(0.5),
            sc.Skeleton.paper(n, optimiser="pso3"),
            sc.Skeleton(),
        ]
        forecasts = [
            np.hstack([sc.forecast(y[:, :origin], 1, method=method).mean for origin in origins])
            for method in methods
        ]
        forecasts.insert(4, (forecasts[0] + forecasts[1]) / 2)
        ours = [metrics.rmse(y[:, origins[0] :], own).mean() for own in forecasts]
        rows.append(
            [
                name,
                *(
                    f"{own:.3f} ({theirs:.4f})"
                    for own, theirs in zip(ours, published, strict=False)
                ),
                *(f"{own:.3f}" for own in ours[5:]),
            ]
        )
        _draw(
            axes,
            name,
            y[0],
            {"Skeleton.paper": forecasts[0][0], "Skeleton()": forecasts[-1][0]},
            50,
        )
    header = [
        "Series",
        "Skeleton.paper",
        "ARIMA",
        "Moving average",
        "Smoothing",
        "Compound",
        "PSO, set 3",
        "Skeleton()",
    ]
    report.table("One-step RMSE (published)", header, rows)


def add_options(parser):
    parser.add_argument(
        "--signals", type=int, default=30, help="for the null space; its paper used 4000"
    )


if __name__ == "__main__":
    Report(
        "papers",
        __doc__,
        {f.__name__: f for f in (harmonic, periodic, nullspace, skeleton)},
        add_options,
    ).run()
