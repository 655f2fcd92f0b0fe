"""find_periods: any shape, any unit, honest probabilities, and an answer that a person can use."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import reference
import schurcast as sc

SURE = 0.95


def star(seed, shape, period=0.61, samples=120, bands=2):
    rng = np.random.default_rng(seed)
    t = reference.sampling(rng, "nightly", samples)
    band = np.array(["g", "r"])[np.arange(samples) % 2] if bands > 1 else None
    return reference.variable_star(rng, shape, period, t, band)


def wave(frequency, t):
    return np.cos(2 * np.pi * frequency * t)


def nights(rng, count, span):
    return np.sort(rng.choice(span, count, replace=False)) + rng.uniform(0.2, 0.45, count)


def seeded(make, count=3):
    """Curves from make(rng), which gives the times, the signal and the noise's size."""
    curves = []
    for seed in range(count):
        rng = np.random.default_rng(seed)
        t, y, noise = make(rng)
        curves.append((t, y + rng.normal(0, noise, len(t))))
    return curves


@pytest.mark.parametrize("prior", ["stars", "any"])
@pytest.mark.parametrize("shape", reference.SHAPES)
def test_one_set_of_defaults_serves_every_shape(shape, prior):
    periods = np.array([0.31, 0.61, 2.7, 17.3])
    curves = [star(seed, shape, period, 300) for seed, period in enumerate(periods)]
    found = sc.find_periods(curves, prior=prior)
    assert_allclose(found.period[:, 0], periods, rtol=2e-3)
    assert (np.abs(found.period[:, 0] - periods) < 5 * found.period_err[:, 0]).all()
    assert (found.no_period < 1e-6).all()
    assert not (np.diff(found.probability) > 0).any()


def test_every_back_end_and_unit_gives_the_same(backend):
    t, y, dy, band = star(0, "sawtooth", samples=40)
    days = sc.find_periods([(t, y, dy, band)], pmin=0.4)
    seconds = sc.find_periods(
        [(86400 * t, 1e-12 * y, 1e-12 * dy, band)], pmin=0.4 * 86400, backend=backend
    )
    assert seconds.backend == backend
    assert_allclose(seconds.period[0, 0], 86400 * days.period[0, 0], rtol=1e-6)
    assert_allclose(seconds.probability[0, 0], days.probability[0, 0], atol=1e-3)
    assert_allclose(seconds.amplitude, 1e-12 * days.amplitude, rtol=1e-3)
    assert_allclose(seconds.epoch, 86400 * days.epoch, atol=10)


def test_a_series_does_not_depend_on_its_batch():
    curves = [star(0, "sawtooth", samples=30), star(1, "eclipses", 2.7, 300, 1), star(2, "contact")]
    together = sc.find_periods(curves, pmin=0.3, threads=1)
    for row, curve in enumerate(curves):
        alone = sc.find_periods([curve], pmin=0.3, threads=2)
        assert_array_equal(together.period[row], alone.period[0])
        assert_allclose(together.probability[row], alone.probability[0], rtol=1e-9)


def test_space_photometry_with_a_trend():
    rng, t = np.random.default_rng(0), np.arange(3000) / 48
    _, y, dy, _ = reference.variable_star(rng, "eclipses", 3.21, t)
    assert sc.find_periods([(t, y + 0.03 * t, dy)]).period[0, 0] == pytest.approx(3.21, rel=1e-3)


@pytest.mark.parametrize("kind", reference.NOISES)
def test_noise_has_no_period(kind):
    rng = np.random.default_rng(0)
    times = [reference.sampling(rng, "nightly", 70) for _ in range(20)]
    found = sc.find_periods([(t, *reference.noise(rng, kind, t)) for t in times], top=50, pmin=0.2)
    assert np.nanmax(found.probability) < SURE
    assert np.median(found.no_period) > 0.8
    assert np.mean(found.note == "No period was found.") > 0.8
    assert_allclose(np.nansum(found.probability, axis=1) + found.no_period, 1, atol=1e-3)


def test_an_outburst_has_no_sure_period():
    def supernova(rng):
        t = np.sort(np.concatenate([nights(rng, 25, 90)] * 2) + rng.uniform(0, 0.05, 50))
        return t, np.log(np.exp(-t / rng.uniform(2, 6)) + 0.1) + t / rng.uniform(20, 60), 0.04

    assert np.nanmax(sc.find_periods(seeded(supernova, 20)).probability) < SURE


def wandering(rng):
    t = nights(rng, 250, 2500)
    phase = t / 310 + np.interp(t, np.arange(9) * 310, rng.normal(0, 0.03, 9))
    depth = np.interp(t, np.arange(17) * 155, rng.normal(2, 0.25, 17))
    return t, depth * (wave(1, phase) + 0.15 * wave(2, phase + 0.1)), 0.05


def spotted(rng):
    t = np.arange(0, 54, 1 / 48)
    return t, (1 + 0.1 * wave(1 / rng.uniform(15, 40), t)) * wave(1 / 6.3, t), 0.02


def seasons_on_a_trend(rng):
    t = np.arange(3653.0)
    return t, 0.004 * t + 3 * wave(1 / 365.25, t) + wave(2 / 365.25, t + rng.uniform(0, 183)), 0.3


def beyond_the_usual_range(rng):
    t = nights(rng, 300, 2000)
    return t, wave(1 / 0.061, t), 0.2


def strong_fourth_harmonic(rng):
    t = np.arange(2000) / 4000
    sizes = enumerate((0.3, 0.3, 1, 0.3), 1)
    return t, sum(size * wave(82.4 * k, t + rng.random()) for k, size in sizes), 0.02


def week(rng):
    return (
        np.arange(210.0),
        np.tile(np.roll([110, 115, 112, 118, 130, 80, 60], rng.integers(7)), 30),
        3,
    )


def weekends(rng):
    t = np.arange(300.0)
    return t, 1.0 * (t % 7 > 4), 0.05


def pulses(rng):
    t = np.arange(500.0)
    return t, 1.0 * (t % 25 == rng.integers(25)), 0.02


def transits(rng):
    t = np.arange(0, 60, 1 / 48)
    distance = np.abs((t + rng.uniform(0, 7)) % 7.13 - 3)
    return t, -np.clip((0.08 - distance) / 0.02, 0, 1), 0.06


@pytest.mark.parametrize("prior", ["stars", "any"])
@pytest.mark.parametrize(
    ("make", "period", "tolerance"),
    [
        (wandering, 310, 0.03),
        (spotted, 6.3, 0.01),
        (seasons_on_a_trend, 365.25, 2e-3),
        (beyond_the_usual_range, 0.061, 1e-4),
        (strong_fourth_harmonic, 1 / 82.4, 1e-4),
        (week, 7, 1e-3),
        (weekends, 7, 7e-3),
        (pulses, 25, 3e-3),
        (transits, 7.13, 1e-3),
    ],
)
def test_periods_that_white_noise_would_miss(make, period, tolerance, prior):
    found = sc.find_periods(seeded(make, 2), prior=prior)
    assert_allclose(found.period[:, 0], period, rtol=tolerance)
    assert (found.no_period < 0.1).all()


def test_a_contact_binary_shares_its_probability_only_among_stars():
    def contact(rng):
        t = nights(rng, 300, 2000)
        return t, 0.25 * wave(2 / 0.366, t) + 0.04 * wave(4 / 0.366, t), 0.02

    stars = sc.find_periods(seeded(contact), top=2)
    assert_allclose(np.sort(stars.period), [[0.183, 0.366]] * 3, rtol=1e-4)
    assert (stars.probability > 0.05).all()
    assert all(note.endswith(("its double.", "its half.")) for note in stars.note)
    assert_array_equal(sc.find_periods(seeded(contact), top=1).note, stars.note)
    anything = sc.find_periods(seeded(contact), prior="any")
    assert_allclose(anything.period[:, 0], 0.183, rtol=1e-4)
    assert (anything.probability[:, 0] > SURE).all()


@pytest.mark.parametrize("t", [np.arange(24.0), np.arange(0, 48.0, 2)])
def test_one_or_two_cycles_give_the_period_and_a_doubt(t):
    found = sc.find_periods(seeded(lambda rng: (t, wave(1 / 24, t + rng.uniform(0, 24)), 0.02)))
    assert_allclose(found.period[:, 0], 24, rtol=0.03)
    assert (found.probability[:, 0] < SURE).all()
    assert all("too short" in note for note in found.note)


def test_what_the_model_does_not_suit_gets_a_note():
    t = np.arange(300.0)
    kinds = (
        lambda _: (t, np.sin(2 * np.pi * (t / 20 + t * t / 6000)), 0.1),
        lambda rng: (t, rng.poisson(0.05, 300), 0.0),
        lambda rng: (t, np.repeat(rng.normal(size=30), 10), 0.0),
    )
    found = sc.find_periods([curve for make in kinds for curve in seeded(make, 8)])
    assert np.nanmax(found.probability) < SURE
    assert all(found.note)
    tones = seeded(lambda _: (t, wave(1 / 10, t) + wave(3 / 40, t), 0.1))
    assert all("several periods" in note for note in sc.find_periods(tones).note)


def test_the_amplitude_at_even_times_is_that_of_the_phases_seen():
    t = np.arange(300.0)
    found = sc.find_periods(seeded(lambda _: (t, 1.0 * (t % 20 < 10), 0.02)), prior="any")
    assert np.median(found.amplitude) == pytest.approx(1, rel=0.05)


def test_a_period_just_beyond_the_range_is_named():
    t = np.arange(200.0)
    found = sc.find_periods(seeded(lambda _: (t, wave(1 / 20.2, t), 0.1)), pmax=20)
    assert all("end of the range" in note for note in found.note)


@pytest.mark.parametrize(("name", "sign"), [("mag", 1), ("flux", -1), ("y", 1), ("y", -1)])
def test_amplitude_and_epoch_of_an_eclipse(name, sign):
    rng = np.random.default_rng(0)
    t = 2_459_000 + np.sort(rng.uniform(0, 60, 1200))
    depth = 0.2 * reference.SHAPES["eclipses"]((t - 2_459_000.4) / 2.7 % 1)
    y = 15 + sign * depth + rng.normal(0, 0.01, len(t))
    y[:5] = np.nan
    frame = pd.DataFrame({"jd": t, name: y}).sample(frac=1, random_state=0)
    found = sc.find_periods(frame, value_col=name, pmin=1)
    assert found.amplitude[0] == pytest.approx(0.8, rel=0.1)
    assert (found.epoch[0] - 2_459_000.4 + 1.35) % 2.7 == pytest.approx(1.35, abs=0.003)
    assert abs(found.epoch[0] - (t[5] + t[-1]) / 2) < 2.7


def test_the_amplitude_is_that_of_the_fullest_band():
    rng = np.random.default_rng(0)
    t = nights(rng, 400, 900)
    is_red = np.arange(400) % 4 > 0
    y = np.where(is_red, 0.2, 0.5) * wave(1 / 2.7, t) + is_red + rng.normal(0, 0.01, 400)
    found = sc.find_periods([(t, y, None, np.where(is_red, "r", "g"))], pmin=1)
    assert found.amplitude[0] == pytest.approx(0.4, rel=0.1)


def test_the_epoch_of_dates_is_a_date():
    hours = np.arange(24 * 20)
    stamps = np.datetime64("2024-03-01T00") + hours.astype("m8[h]")
    y = -2 * wave(1 / 24, hours - 5) + np.random.default_rng(0).normal(0, 0.05, len(hours))
    with pytest.warns(sc.SchurcastWarning, match="1 of 2"):
        found = sc.find_periods([(stamps, y), (stamps[:2], y[:2])], prior="any", top=2)
    assert found.amplitude[0] == pytest.approx(4, rel=0.01)
    epochs = found.to_frame()["epoch"]
    assert epochs[0].round("10min").strftime("%Y-%m %H:%M") == "2024-03 05:00"
    assert epochs[1:].isna().all()


def test_relations_statuses_and_executors():
    good = star(1, "sawtooth", samples=40)
    curves = {
        "good": good,
        "flat": (good[0], np.ones(40)),
        "short": ([1, 2, 3, 4, 5], [1, 3, 2, 5, 4]),
        "spike": (good[0], np.arange(40) == 7),
    }
    with pytest.warns(sc.SchurcastWarning, match="1 of 4"), ThreadPoolExecutor(2) as pool:
        found = sc.find_periods(curves, top=10, executor=pool)
    assert_array_equal(found.period[0], sc.find_periods([good], top=10).period[0])
    assert "too few" in found.status[2]
    assert_array_equal(found.no_period[1:], [1, np.nan, 1])
    assert found.note.tolist() == ["", "No period was found.", "", "No period was found."]
    relation = dict(zip(found.frequency[0].round(2).tolist(), found.relation[0], strict=True))
    assert (relation[0.82], relation[0.64]) == ("double", "daily alias")
    with pytest.raises(sc.InputError, match="do not vary"):
        found.plot("flat")
    with pytest.raises(sc.InputError, match=r"prior.*stars"):
        sc.find_periods([good], prior="tides")


def stars_frame():
    columns = "mjd", "mag", "magerr", "filter"
    rng = np.random.default_rng(0)
    t = nights(rng, 120, 900)
    curves = {
        "saw": star(0, "sawtooth"),
        "slow": star(1, "sawtooth", 27.0),
        "quiet": (t, 15 + rng.normal(0, 0.1, 120), np.full(120, 0.1), np.full(120, "g")),
    }
    frames = (pd.DataFrame(dict(zip(columns, curve, strict=True))) for curve in curves.values())
    return pd.concat(frame.assign(id=name) for name, frame in zip(curves, frames, strict=True))


def test_plots_are_in_magnitudes_and_days(tmp_path):
    frame = stars_frame()
    found = sc.find_periods(frame, pmin=0.3)
    axes = found.plot("slow", tmp_path / "one.png").axes[0]
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["g", "r"]
    assert (axes.get_ylabel(), axes.yaxis_inverted()) == ("mag", True)
    assert " d, probability" in axes.get_title("left")
    points, _, model, _ = axes.lines
    drawn = frame.query("id == 'slow' and filter == 'g'")["mag"]
    assert_allclose(np.sort(points.get_ydata()), np.sort(drawn))
    assert np.std(points.get_ydata() - np.interp(points.get_xdata(), *model.get_data())) < 0.2
    assert abs(model.get_xdata()[model.get_ydata().argmax()]) < 0.01

    sheet = found.plot(range(3), tmp_path / "sheet.png")
    titles = [axes.get_title("left").split("\n") for axes in sheet.axes]
    assert [title[0] for title in titles] == ["saw", "slow", "quiet"]
    assert titles[2][1] == "no period found"


def test_the_command_gives_a_verdict(cli, tmp_path):
    frame = stars_frame()
    frame.to_csv(tmp_path / "stars.csv", index=False)
    _, table, said = cli(
        "periods", tmp_path / "stars.csv", "--pmin", 0.3, "--plot", tmp_path / "a.png"
    )
    assert "saw: The period is 0.6" in said
    assert "quiet: No period found." in said
    assert (tmp_path / "a.png").exists()
    released = "unique_id rank period natural_period period_err probability relation no_period"
    released += " pmin pmax status"
    assert list(table.columns) == [*released.split(), "amplitude", "epoch", "note"]

    t = frame["mjd"][:120]
    y = wave(1 / 0.4, t) + np.random.default_rng(0).normal(0, 0.1, 120)
    pd.DataFrame({"mjd": t, "mag": y}).to_csv(tmp_path / "wave.csv", index=False)
    assert "cannot tell it from its double (0.8" in cli("periods", tmp_path / "wave.csv")[
        2
    ].replace("0.79999", "0.8")
    assert "The period is 0." in cli("periods", tmp_path / "wave.csv", "--prior", "any")[2]
    assert "--prior" in cli("periods", tmp_path / "wave.csv", "--prior", "tides")[2]


def test_the_command_joins_a_folders_files(cli, tmp_path):
    for (name, band), rows in stars_frame().query("id != 'quiet'").groupby(["id", "filter"]):
        (tmp_path / "stars" / name).mkdir(parents=True, exist_ok=True)
        rows.drop(columns="id").to_csv(tmp_path / "stars" / name / f"{band}.csv", index=False)
    _, table, _ = cli("periods", tmp_path / "stars", "--join", "--top", 1)
    periods = dict(zip(table["unique_id"], table["period"].round(1), strict=True))
    assert periods == {"saw": 0.6, "slow": 27.0}
    one = tmp_path / "stars/saw/g.csv", "-o", tmp_path / "a.csv"
    assert cli("periods", *one, "--plot", tmp_path / "a.png")[0] == 0
    assert "another command" in cli("search", *one, "--resume")[2]
    assert "--prior was stars" in cli("periods", *one, "--resume", "--prior", "any")[2]


def test_real_binaries(cli, data):
    _, table, _ = cli("periods", data / "surveys/ztf-binaries.tar.gz", "--join", "--top", 1)
    truth = pd.read_csv(data / "surveys/ztf-binaries-periods.csv", index_col="name")["period"]
    assert np.sum(np.abs(table["period"].to_numpy() / truth[table["unique_id"]] - 1) < 1e-3) >= 15


def test_real_spots_transits_and_activity(data):
    spots = sc.find_periods([tuple(np.load(data / "stars/kic9655172.npy"))])
    assert spots.period[0, 0] == pytest.approx(11.2, rel=0.02)
    assert spots.no_period[0] < 0.01
    names = "stars/k2-3-detrended.csv", "stars/k2-3.csv", "velocities/corot7.txt"
    readings = [sc.read(data / name) for name in names]
    found = sc.find_periods([(reading.t, reading.y, reading.dy) for reading in readings])
    is_right = np.abs(found.period[:, 0] / 10.055 - 1) < 3e-4
    is_sure = found.probability[:, 0] > SURE
    assert is_right[0]
    assert is_sure[0]
    assert is_right[1] or not is_sure[1]
    assert not is_sure[2]
    assert found.note[2]


def test_a_range_beyond_twice_the_span_fails_only_that_series():
    rng = np.random.default_rng(0)
    times = [np.sort(rng.uniform(0, span, 80)) for span in (100, 9000)]
    curves = [(t, np.sin(2 * np.pi * t / 700) + rng.normal(0, 0.1, 80)) for t in times]
    with pytest.warns(sc.SchurcastWarning, match="twice the series' span"):
        found = sc.find_periods(curves, pmin=300)
    assert np.isnan(found.period[0, 0])
    assert np.isnan(found.no_period[0])
    assert found.period[1, 0] == pytest.approx(700, rel=0.01)
