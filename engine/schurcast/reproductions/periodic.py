"""Atreas and Polychronidou (2008): the printed matrices, and the forecast of Example 4.6."""

import numpy as np

from schurcast.forecasting.methods.periodic.matrices import (
    periodic_matrix,
    periodic_matrix_inverse,
    periodic_matrix_slogdet,
)
from schurcast.forecasting.methods.periodic.method import Periodic
from schurcast.plotting.papers import Chart
from schurcast.reproductions.comparison import Comparison, Entry, Paper, Run

_A = np.array([2.0, 3.0, 5.0])  # any that differ
_SIZE = 12
# Example 2.12: the first and last column of each row's run of a's, counted from 1.
_RUNS = ((1, 12), (1, 4), (5, 8), (1, 2), (5, 6), (9, 10), *((k, k) for k in range(1, 12, 2)))
# Example 3.2: the columns of +1/a and -1/a in each row after the first, which has +1/a last.
_PAIRS = ((4, 12), (8, 12), (2, 4), (6, 8), (10, 12), *((k, k + 1) for k in range(1, 12, 2)))
_DECIMALS = 9  # that are kept; the rest is rounding, which differs between processors

_PERIOD = 100  # Example 4.6, as is the next
_SAMPLES = 500
_INDISTINGUISHABLE = 0.01  # of the amplitude: about the width of a printed line


def matrices(_: Run) -> Comparison:
    a = np.repeat(_A, _SIZE // len(_A))
    column = np.arange(1, _SIZE + 1)
    printed = np.array([a * ((column >= first) & (column <= last)) for first, last in _RUNS])
    signs = [1.0 * (column == plus) - (column == minus) for plus, minus in ((_SIZE, 0), *_PAIRS)]
    sign, log_determinant = periodic_matrix_slogdet(_SIZE, _A)
    differences = {
        "Example 2.12: U": periodic_matrix(_SIZE, _A).toarray() - printed,
        "Example 3.2: its inverse": periodic_matrix_inverse(_SIZE, _A).toarray().T - signs / a,
        "Proposition 2.13: its determinant, relative": (
            sign * np.exp(log_determinant) / np.linalg.det(printed) - 1
        ),
    }
    return Comparison(
        title="Sections 2 and 3: largest difference from the printed matrices of size 12",
        entries=[
            Entry(row, "difference", round(np.abs(difference).max(), _DECIMALS), published=0.0)
            for row, difference in differences.items()
        ],
        criterion="equal to nine decimals",
        number_format=".2g",
    )


def example(run: Run) -> Comparison:
    x = np.arange(_SAMPLES + _PERIOD) / _SAMPLES
    y = np.exp(x) * (np.cos(2 * np.pi * 10 * x) + 0.5 * np.cos(2 * np.pi * 15 * x))
    past, future = np.split(y, [_SAMPLES])
    methods = {
        "Periodic.paper": Periodic.paper(_PERIOD),
        "with the true next sum": Periodic.paper(_PERIOD, next_sum=lambda _: future.sum()),
        "with step 5's example": Periodic.paper(_PERIOD, next_sum="autoregression"),
        "Periodic(), our form": Periodic(_PERIOD),
    }
    models = {name: method.fit(past, threads=run.threads) for name, method in methods.items()}
    ahead = {name: model.predict(_PERIOD).mean for name, model in models.items()}
    lines = {name: (_SAMPLES, ahead[name]) for name in ("Periodic.paper", "with step 5's example")}
    chart = Chart("Example 4.6", {"f(k / 500)": (0, y), **lines}, xlabel="k")
    run.draw_charts("periodic", "Periodic.paper: Figure 1", [chart])
    run.draw("periodic-model", models["Periodic.paper"].plot)
    return Comparison(
        title="Figure 1: largest error in the sixth period of Example 4.6, over its amplitude",
        entries=[
            Entry(
                row=name,
                column="error",
                ours=round(np.abs(forecast - future).max() / np.abs(future).max(), _DECIMALS),
                published=0.0 if methods[name].published else None,
                tolerance=_INDISTINGUISHABLE,
                is_printed=False,
            )
            for name, forecast in ahead.items()
        ],
        criterion="below 0.01",
        reason="The sums grow geometrically, and the autoregression that step 5 suggests "
        "returns to their mean. The paper does not say which predictor its figure used.",
        remarks=[
            "The paper gives no number, but calls its forecast indistinguishable from the series."
        ],
        number_format=".2g",
    )


PAPER = Paper(citation="Atreas and Polychronidou (2008)", experiments=(matrices, example))
