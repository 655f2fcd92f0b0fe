import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import schurcast as sc

PERIOD = np.array([0.5, 0.7, 0.1, 0.9, 0.3, 0.2, 0.8])
TABLE_2 = [
    0.2381,
    0.9879,
    0.1422,
    0.9229,
    0.4330,
    0.1523,
    0.8345,
    0.3684,
    0.8105,
    0.1476,
    1.0165,
    0.3975,
    0.2700,
    0.7716,
    0.5124,
]
N = np.arange(30.0)


def test_tables_2_and_3():
    progression = sc.AlgebraicProgression.fit(TABLE_2, rank=7)
    upper = [-0.8856 + 0.3868j, -0.2407 + 1.0041j, 0.5843 + 0.6880j]
    assert_allclose(
        np.sort_complex(progression.roots.round(9)),
        np.sort_complex([*upper, *np.conj(upper), 1.0037]),
        atol=1.5e-4,
    )
    assert progression.predict(1)[0] == pytest.approx(0.651, abs=5e-4)


@pytest.mark.parametrize(
    ("sequence", "rank"),
    [
        (np.resize(PERIOD, 30), 7),
        (N**3 - 4 * N, 4),
        ((1 + N) * 0.9**N + 2, 3),
        (N * np.cos(N), 4),
        (2**N, 1),
    ],
    ids=["period", "cubic", "repeated", "repeated pair", "doubling"],
)
def test_progressions_are_continued_exactly(backend, sequence, rank):
    assert sc.hankel_rank(sequence) == rank
    assert_allclose(sc.AlgebraicProgression.fit(sequence[:24]).predict(6), sequence[24:], rtol=1e-6)
    for method in (sc.Skeleton(), sc.Skeleton.paper(rank, trials=2, generations=1)):
        assert_allclose(
            method.fit(sequence[:24], backend=backend).predict(6).mean, sequence[24:], rtol=1e-6
        )


@given(st.lists(st.integers(-5, 5), min_size=1, max_size=4).filter(lambda c: c[0] != 0))
def test_a_polynomial_has_one_repeated_root(coefficients):
    progression = sc.AlgebraicProgression.fit(np.polyval(coefficients, N[:12]))
    assert progression.multiplicities.tolist() == [len(coefficients)]
    assert_allclose(progression(N), np.polyval(coefficients, N), rtol=1e-6, atol=1e-6)


def test_noise_has_no_rank():
    noise = np.random.default_rng(0).random(21)
    assert sc.hankel_rank(noise) is None
    with pytest.raises(sc.InputError, match="rank="):
        sc.AlgebraicProgression.fit(noise)


def test_fitness_weighs_the_last_correction_as_in_table_2():
    corrections = np.eye(15)[14] * 0.1
    fitness = sc.Skeleton.paper(b=0.5).fitness(np.resize(PERIOD, 15) + corrections, corrections)
    assert 1 / fitness == pytest.approx(0.03936871)


def rolling_errors(method, draws, windows):
    noise = np.random.default_rng(0).uniform(-0.15, 0.15, (draws, 15 + windows))
    test = sc.backtest(np.resize(PERIOD, 15 + windows) + noise, 1, method=method, windows=windows)
    return np.abs(test.mean - test.actual)


def test_best_form_beats_the_papers_arima():
    assert np.sqrt(np.mean(rolling_errors(sc.Skeleton(), 10, 25) ** 2)) < 0.13


@pytest.mark.parametrize("optimiser", ["genetic", "pso1", "pso2", "pso3"])
def test_published_optimisers_beat_the_papers_moving_average(optimiser):
    # The median, because a nearly singular window now and then throws a forecast far off.
    ours, baseline = (
        np.median(rolling_errors(method, 4, 7))
        for method in (sc.Skeleton.paper(7, optimiser=optimiser, trials=30), sc.MovingAverage(2))
    )
    assert ours < 0.75 * baseline


def test_seed_matters():
    first, second = (
        sc.Skeleton.paper(7, seed, trials=4).fit(TABLE_2).predict(1).mean for seed in (0, 1)
    )
    assert first != second


def test_baselines():
    y = np.array([4.0, 8, 2, 6, 10])
    expected = {
        sc.Naive(): [10] * 3,
        sc.SeasonalNaive(2): [6, 10, 6],
        sc.MovingAverage(3): [6] * 3,
        sc.ExponentialSmoothing(0.5): [7.5] * 3,
    }
    for method, values in expected.items():
        assert_allclose(method.fit(y).predict(3).mean, values)
    assert_allclose(sc.DampedTrend().fit(N).predict(2).mean, [30, 31], atol=0.3)


def test_average_takes_outside_forecasters():
    from statsforecast.models import HistoricAverage

    compound = sc.Average(
        sc.Naive(), HistoricAverage(), lambda y, h: np.full(h, y[0]), weights=[2, 1, 1]
    )
    assert_allclose(sc.forecast([4.0, 8, 2, 6, 10], 2, method=compound).mean, (20 + 6 + 4) / 4)
