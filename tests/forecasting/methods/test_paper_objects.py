"""What the models of the published forms show, and that it is what their forecasts are made of."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal

import reference
import schurcast as sc
from saved_cases import SAVED, plain
from schurcast.forecasting.methods.harmonic import expansion, search

Y = reference.seasonal_series(0, 75)
METHODS = {
    "harmonic": sc.Harmonic.paper(0.01, max_components=3),
    "periodic": sc.Periodic.paper(12, next_sum="autoregression"),
    "nullspace": sc.NullSpace.paper(20, sizes=3),
    "skeleton": sc.Skeleton.paper(3, trials=10, population=10, generations=4),
}
NAMES = {
    "harmonic": ["basis", "relative_residuals"],
    "periodic": ["sums", "shapes", "shape", "next_sum"],
    "nullspace": ["singular_values"],
    "skeleton": ["skeleton", "corrections", "trials", "trial_corrections", "determinants"],
}


def shown(model, paper):
    objects = [getattr(model, name) for name in NAMES[paper]]
    return plain([*objects, model.null_sizes(4)] if paper == "nullspace" else objects)


@pytest.mark.parametrize("optimiser", ["genetic", "pso3"])
def test_the_kept_trials_make_the_forecast(backend, optimiser):
    method = sc.Skeleton.paper(3, optimiser=optimiser, trials=10, population=6, generations=3)
    model = method.fit(Y, backend=backend)
    trials, kept = model.trials, model.trials.query("not deleted")
    assert (len(trials), len(kept)) == (10, 9)
    assert kept["forecast"].mean() == pytest.approx(model.predict(1).mean[0])
    cloud = trials[["forecast", "total_correction"]]
    assert_allclose(
        trials["distance"], np.hypot(*((cloud - cloud.mean()) / cloud.std(ddof=0)).T.values)
    )
    assert trials["deleted"][trials["distance"].idxmax()]

    skeletons = Y[-7:] - model.trial_corrections
    ahead = [sc.AlgebraicProgression.fit(each, 3).recurrence @ each[-3:] for each in skeletons]
    assert_allclose(trials["forecast"], ahead, rtol=1e-6)
    assert_allclose(model.skeleton + model.corrections, Y[-7:])
    assert_allclose(model.skeleton, skeletons[kept["fitness"].idxmax()])
    assert_allclose(model.progression(np.arange(6)), model.skeleton[:6])


def test_a_progression_is_its_own_skeleton():
    model = sc.Skeleton.paper(4).fit(np.arange(12.0) ** 2)
    assert not model.corrections.any()
    assert not model.trials["deleted"].any()
    assert_allclose(model.trials["forecast"], 144)
    assert_allclose(model.progression.roots, [1])


def test_n_is_at_the_first_minimum_of_the_determinants():
    model = sc.Skeleton.paper(trials=2).fit(Y)
    sizes = model.determinants
    assert sizes[model.n] == pytest.approx(
        abs(np.linalg.det(sliding_window_view(Y[-2 * model.n - 1 :] / np.ptp(Y), model.n + 1)))
    )
    assert sizes[model.n - 1] > sizes[model.n] <= sizes[model.n + 1]
    assert len(model.skeleton) == 2 * model.n + 1


def test_sums_and_shape_make_the_forecast(backend):
    model = sc.Periodic.paper(12).fit(Y, backend=backend)
    assert_allclose(model.sums, Y[3:].reshape(6, 12).sum(axis=1))
    assert_allclose((model.shapes * model.sums[:, None]).ravel(), Y[3:])
    assert_allclose(model.next_sum * model.shape, model.predict(12).mean)


def test_a_supplied_predictor_gets_the_sums_so_far(backend):
    model = sc.Periodic.paper(12, next_sum=lambda sums: sums[-1] + len(sums)).fit(
        Y, backend=backend
    )
    coming = model.sums[-1] + np.cumsum([6, 7, 8])
    assert_allclose(model.predict(30).mean, np.outer(coming, model.shape).ravel()[:30])
    assert np.isfinite(model.predict(3, level=90).upper[90]).all()


def test_the_papers_autoregression_of_the_sums():
    model = METHODS["periodic"].fit(Y)
    rest = model.sums - model.sums.mean()
    products = np.correlate(rest, rest, "full")[5:]
    phi = np.linalg.solve(products[abs(np.arange(4)[:, None] - np.arange(4))], products[1:5])
    assert model.next_sum == pytest.approx(model.sums.mean() + phi @ rest[:1:-1], rel=1e-6)


@pytest.mark.parametrize("answer", [np.nan, None, "3", [1.0, 2.0]])
def test_a_bad_next_sum_is_refused(answer):
    with pytest.raises(sc.InputError, match="one finite number"):
        sc.Periodic.paper(12, next_sum=lambda _: answer).fit(Y)


def test_next_sum_is_checked_and_not_saved(tmp_path):
    with pytest.raises(sc.InputError, match="a function of the sums"):
        sc.Periodic.paper(12, next_sum=3.0)
    with pytest.warns(sc.SchurcastWarning, match="ignores next_sum"):
        sc.Periodic(12, next_sum=np.mean)
    with pytest.raises(sc.InputError, match="holds no code"):
        sc.Periodic.paper(12, next_sum=np.mean).fit(Y).save(tmp_path / "model.zip")


@pytest.mark.parametrize("steps", [1, 9])
def test_the_named_sizes_make_the_forecast(backend, steps):
    model = METHODS["nullspace"].fit(Y, backend=backend)
    assert_allclose(model.singular_values, np.linalg.svd(sliding_window_view(Y, 20))[1])
    each = np.array(
        [sc.NullSpace.paper(20, null_size=q).fit(Y).predict(steps).mean for q in range(1, 11)]
    )
    first = np.argmin([each[k : k + 3].var(axis=0).sum() for k in range(8)])
    assert_array_equal(model.null_sizes(steps), first + np.arange(1, 4))
    assert_allclose(model.predict(steps).mean, each[first : first + 3].mean(axis=0))


def test_sizes_follow_updates_trailing_gaps_and_long_horizons():
    model = METHODS["nullspace"].fit(Y[:70]).update(Y[70:])
    fixed = [sc.NullSpace.paper(20, null_size=q).fit(Y[:70]) for q in model.null_sizes(5)]
    each = [one.update(Y[70:]).predict(5).mean for one in fixed]
    assert_allclose(model.predict(5).mean, np.mean(each, axis=0))
    assert_allclose(model.singular_values, fixed[0].singular_values)
    assert fixed[0].null_sizes(5) == model.null_sizes(5)[:1]
    whole = METHODS["nullspace"].fit(Y)
    assert_array_equal(METHODS["nullspace"].fit([*Y, np.nan]).null_sizes(8), whole.null_sizes(9))
    assert whole.null_sizes(201).shape == (3, 3)
    assert_array_equal(whole.null_sizes(201)[0], whole.null_sizes(100))


def test_a_supplied_basis_stops_at_the_tolerance(backend):
    u = np.arange(1, 51) / 50
    powers = [lambda u, k=k: u**k for k in range(6)]
    rows = np.array([1 + u, 2 - u + 3 * u**2, u + np.cos(u * 50)])
    model = sc.Harmonic.paper(0.01, 1e-3, basis=powers).fit(rows, backend=backend)
    assert model.basis == [tuple(powers[:count]) for count in (2, 3, 6)]
    assert [len(omega) for omega in model.omega] == [0, 0, 1]
    assert_allclose(model.coefficients[1], [2, -1, 3])
    assert all(
        shares[-1] < 1e-3 <= shares[-3:-2].min(initial=1) for shares in model.relative_residuals
    )
    assert len(sc.Harmonic.paper().fit(1 + u).basis) == 3


def test_the_basis_may_be_empty():
    y = np.random.default_rng(0).normal(size=60).cumsum()
    grid = 0.01 * np.arange(1, 315)
    angles = np.multiply.outer(grid, np.arange(1, 61))
    squares = [np.linalg.lstsq(np.c_[np.cos(angle), np.sin(angle)], y)[1][0] for angle in angles]
    model = sc.Harmonic.paper(0.01, basis=[], max_components=1).fit(y)
    assert_allclose(model.omega, [grid[np.argmin(squares)]])


def test_relative_residuals_are_those_of_least_squares():
    model = METHODS["harmonic"].fit(Y)
    t = np.arange(1, 76)
    waves = [wave(omega * t) for omega in model.omega for wave in (np.cos, np.sin)]
    x = np.column_stack([t**0, t / 75, np.exp(t / 75), *waves])
    squares = [np.linalg.lstsq(x[:, :count], Y)[1][0] for count in range(1, 10)]
    assert_allclose(model.relative_residuals, np.sqrt(squares / (Y @ Y)))


def _unlike_series(seed, count, samples):
    """They reach the tolerance after different numbers of frequencies, some at once."""
    rng = np.random.default_rng(seed)
    wave = np.sin(rng.uniform(0.1, 3, (count, 1)) * np.arange(samples))
    noise = rng.normal(size=(count, samples)).cumsum(axis=1)
    return 10 + rng.choice([0, 3], (count, 1)) * wave + rng.choice([0.01, 0.3], (count, 1)) * noise


@pytest.mark.parametrize("step", [0.05, 0.01])
def test_a_batch_equals_the_literal_algorithm(backend, step):
    rows = _unlike_series(1, 5, 30)
    model = sc.Harmonic.paper(step, max_components=3).fit(rows, backend=backend)
    assert len({len(omega) for omega in model.omega}) > 1
    for y, omega, ahead in zip(rows, model.omega, model.predict(2).mean, strict=True):
        literal = reference.literal_paper_fit(y, step, 0.01, 3)
        assert_allclose(omega, literal[0])
        assert_allclose(ahead, literal[1](np.array([31.0, 32.0])), rtol=1e-6)


@given(
    st.integers(0, 999), st.integers(2, 6), st.integers(8, 60), st.sampled_from([0.5, 0.02, 1e-3])
)
def test_a_series_does_not_depend_on_its_batch(seed, count, samples, step):
    rows = _unlike_series(seed, count, samples)
    method = sc.Harmonic.paper(step, max_components=samples // 5)
    together = method.fit(rows).predict(3).mean
    assert_allclose(together, [method.fit(y).predict(3).mean for y in rows], rtol=1e-6)


def test_the_steps_of_a_batch_do_not_grow_with_its_series(monkeypatch):
    steps = []
    choose = search.FrequencySearch.choose
    monkeypatch.setattr(search.FrequencySearch, "choose", lambda s: steps.append(1) or choose(s))
    rows = _unlike_series(0, 40, 50)
    together = METHODS["harmonic"].fit(rows).predict(2).mean
    assert len(steps) == 3
    monkeypatch.setattr(expansion, "_ELEMENTS_PER_BATCH", 11_000)
    assert_allclose(METHODS["harmonic"].fit(rows).predict(2).mean, together)
    assert len(steps) > 9


@pytest.mark.parametrize("paper", METHODS)
def test_objects_survive_saving_and_come_for_each_series(paper, tmp_path):
    model = METHODS[paper].fit(Y)
    objects = shown(model, paper)
    assert set(NAMES[paper]) <= set(dir(model))
    model.save(tmp_path / "model.zip")
    assert shown(sc.load(tmp_path / "model.zip"), paper) == objects
    assert shown(pickle.loads(pickle.dumps(model)), paper) == objects
    with pytest.warns(sc.SchurcastWarning):
        several = METHODS[paper].fit([Y[::-1], Y[:2], Y, 0 * Y + 3, 0 * Y])
    for found, alone in zip(shown(several, paper), objects, strict=True):
        assert found[1] is None
        assert found[2] == alone
        assert found[3] is not None
    with pytest.raises(sc.InputError, match="one series"):
        several.plot()


@pytest.mark.parametrize("paper", METHODS)
def test_models_of_each_release_show_what_a_new_fit_does(paper, tmp_path):
    for version in ("v1", "v2"):
        old = sc.load(SAVED / version / f"{paper}-paper.zip")
        new = old.method.fit(old._series[0].values)
        for name in NAMES[paper][paper == "harmonic" :]:
            assert_allclose(
                np.array(getattr(old, name), float), np.array(getattr(new, name), float)
            )
    assert len(old.plot(tmp_path / "plot.png", title="old").axes) == 3


@pytest.mark.parametrize("paper", METHODS)
def test_a_constant_series_has_a_plot(paper, tmp_path):
    assert isinstance(METHODS[paper].fit(0 * Y + 3).plot(tmp_path / "plot.svg"), Figure)


def test_our_forms_point_to_the_published_ones():
    with pytest.raises(AttributeError, match=r"Periodic\.paper\(\) has 'sums'"):
        _ = sc.Periodic().fit(Y).sums


@pytest.mark.parametrize("period", [2, 4, 7, 12])
@pytest.mark.parametrize("samples", [72, 120, 200])
def test_the_null_space_continues_a_pattern_that_repeats_exactly(period, samples, backend):
    patterns = [np.arange(period), np.random.default_rng(period).permutation(20)[:period]]
    y = np.array([np.resize(pattern, samples + 30) for pattern in patterns], float)
    model = sc.NullSpace.paper().fit(y[:, :samples], backend=backend)
    for horizon in (1, 12, 30):
        assert_allclose(model.predict(horizon).mean, y[:, samples : samples + horizon], atol=1e-7)


@pytest.mark.parametrize(
    "function", [lambda u: u - u.mean(), lambda u: u / u.max(), np.cumsum, lambda u: u - u[0]]
)
def test_a_basis_function_of_all_the_times_is_not_continued(function):
    model = sc.Harmonic.paper(basis=["constant", function]).fit(np.arange(40.0))
    with pytest.raises(sc.InputError, match="depends on the other times"):
        model.predict(3)


def test_a_published_form_notes_a_runaway_forecast():
    y = np.array([np.resize([1.0, 2, 4], 15), 1.5 ** np.arange(15)])
    calm, growing = sc.Skeleton.paper(3).fit(y).predict(4).notes
    assert not calm
    assert "far outside the range" in growing[0]
