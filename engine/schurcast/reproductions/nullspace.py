"""Dologlou (2025): the null space against ESPRIT, on filtered white noise."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from schurcast.backend import single_threaded_blas
from schurcast.forecasting.methods.esprit import Esprit
from schurcast.forecasting.methods.nullspace import NullSpace
from schurcast.forecasting.numerics.autoregression import windows
from schurcast.plotting.papers import Chart
from schurcast.reproductions.comparison import Comparison, Entry, Paper, Run, within
from schurcast.types import Floats

# The paper's Section 3.
_FULL_SIGNALS = 4000
_LENGTHS = (2000, 2500)
_STEPS = (1, 10, 20, 30)
_ROWS = 600
_RMSE: dict[str, tuple[float, ...]] = {
    "NullSpace.paper": (9.707e-4, 0.0064, 0.0128, 0.0149),
    "Esprit.paper": (0.0052, 0.0737, 0.1933, 0.4215),
}
_VARIANCE: dict[str, tuple[float, ...]] = {
    "NullSpace.paper": (8.378e-7, 4.0922e-5, 1.624e-4, 2.2255e-4),
    "Esprit.paper": (2.65e-5, 0.0054, 0.0373, 0.1777),
}
_METHODS = (*_RMSE, f"AR({_ROWS - 1})")

# Ours, since the paper says only "random low pass FIR filters with hundreds of taps". The cut-offs
# are shares of the Nyquist frequency, and the first band comes nearest to the published errors.
_TAPS = (200, 700)
_BANDS = ((0.005, 0.03), (0.03, 0.1), (0.1, 0.6))
_QUICK_SIGNALS = (12, 4, 4)  # for each band
_TOLERANCE = 0.5  # of a published number; a few signals give an RMSE to about a third


class _Errors(NamedTuple):
    signed: Floats  # (signals, methods, steps)
    actual: Floats  # (signals, 1, steps)


def signal(band: tuple[float, float], seed: int) -> Floats:
    """With the samples that are to be forecast."""
    from scipy.signal import firwin

    rng = np.random.default_rng(seed)
    taps = firwin(int(rng.integers(_TAPS[0], _TAPS[1] + 1)), rng.uniform(*band))
    samples = int(rng.integers(_LENGTHS[0], _LENGTHS[1] + 1)) + _STEPS[-1]
    return np.convolve(rng.normal(size=samples + len(taps) - 1), taps, "valid")


def _trial(band: tuple[float, float], seed: int) -> Floats:
    """Each method's forecast, and then the actual values."""
    past, future = np.split(signal(band, seed), [-_STEPS[-1]])
    forecasts = [
        method.fit(past, season_length=1, backend="cpu", threads=1).predict(len(future)).mean
        for method in (NullSpace.paper(_ROWS), Esprit.paper())
    ]
    # A baseline of ours: the least-squares autoregression on the same windows.
    runs = windows(past, _ROWS)
    coefficients = np.linalg.lstsq(runs[:, :-1], runs[:, -1])[0]
    for _ in future:
        past = np.append(past, coefficients @ past[1 - _ROWS :])
    return np.array([*forecasts, past[-len(future) :], future])


def _errors(run: Run, band: int) -> _Errors:
    count = run.signals or (_FULL_SIGNALS if run.is_full else _QUICK_SIGNALS[band])
    pool = ThreadPoolExecutor(run.threads)
    try:
        with single_threaded_blas():
            trials = pool.map(partial(_trial, _BANDS[band]), range(count))
            found = np.array([next(trials) for _ in run.counted(range(count))])
    finally:
        pool.shutdown(cancel_futures=True)
    return _Errors(signed=found[:, :-1] - found[:, -1:], actual=found[:, -1:])


def _rms(errors: Floats) -> Floats:
    return np.sqrt(np.mean(errors**2, axis=0))


def _band_name(band: int) -> str:
    return "{:g} to {:g}".format(*_BANDS[band])


def _chart(errors: _Errors, band: int) -> Chart:
    lines = {name: (1, rmse) for name, rmse in zip(_METHODS, _rms(errors.signed), strict=True)}
    title = f"Cut-offs of {_band_name(band)}, {len(errors.signed):,} signals"
    return Chart(title, lines, xlabel="step", ylabel="RMSE", is_log=True)


def table(run: Run) -> Comparison:
    errors = _errors(run, 0)
    measures: tuple[tuple[str, Floats, dict[str, tuple[float, ...]]], ...] = (
        ("RMSE", _rms(errors.signed), _RMSE),
        ("variance", errors.signed.var(axis=0), _VARIANCE),
        ("relative RMSE", _rms(errors.signed / errors.actual), {}),
    )
    entries = [
        within(
            _TOLERANCE,
            row=f"{measure}, {name}",
            column=f"step {step}",
            ours=figures[method, step - 1],
            published=published[name][place] if name in published else None,
        )
        for measure, figures, published in measures
        for method, name in enumerate(_METHODS)
        for place, step in enumerate(_STEPS)
    ]
    run.draw_charts("nullspace", "The errors of Table 1, at every step", [_chart(errors, 0)])
    run.draw("nullspace-model", lambda path: NullSpace.paper().fit(signal(_BANDS[0], 0)).plot(path))
    null_space, esprit, _ = _rms(errors.signed)[:, np.subtract(_STEPS, 1)]
    return Comparison(
        title=f"Table 1: errors in the signals' units, over {len(errors.signed):,} signals with "
        f"cut-offs of {_band_name(0)} of the Nyquist frequency",
        entries=entries,
        criterion="within 50 per cent",
        reason="The paper does not give its filters, whose bandwidth decides the errors, nor how "
        "its ESPRIT forecasts.",
        remarks=[
            f"The null space has the smaller RMSE at {(null_space < esprit).sum()} of the 4 steps, "
            "and in the paper at all 4.",
            "The paper says that it divides each error by the actual value. The relative RMSE does "
            "so, and is ruled by the few values near zero.",
        ],
        number_format=".2g",
    )


def wider_bands(run: Run) -> Comparison:
    entries: list[Entry] = []
    charts = []
    for band in range(1, len(_BANDS)):
        errors = _errors(run, band)
        charts.append(_chart(errors, band))
        # A forecast of zero, the signals' mean, has no skill.
        figures = zip(
            (*_METHODS, "a forecast of 0"),
            [*_rms(errors.signed), *_rms(errors.actual)],
            strict=True,
        )
        entries += [
            Entry(row=f"{_band_name(band)}, {name}", column=f"step {step}", ours=rmse[step - 1])
            for name, rmse in figures
            for step in _STEPS
        ]
    run.draw_charts("nullspace-wider", "The errors on wider bands", charts, columns=2)
    examples = [
        Chart(
            f"{rank} rank: a cut-off of {_band_name(band)}", {"": (1, signal(_BANDS[band], seed))}
        )
        for rank, band in (("High", 2), ("Low", 0))
        for seed in range(2)
    ]
    run.draw_charts("nullspace-signals", "Typical signals: Figures 1 to 4", examples, columns=2)
    return Comparison(
        title=f"Beyond the paper: RMSE at higher cut-offs, {len(errors.signed):,} signals each",
        entries=entries,
        number_format=".2g",
    )


PAPER = Paper(citation="Dologlou (2025)", experiments=(table, wider_bands))
