"""Where a table's times come from: headers, weeks, values against names, rates and units."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.table import QTable, Table
from astropy.time import Time, TimeDelta
from astropy.timeseries import TimeSeries
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import schurcast as sc
from schurcast.data.units import natural_period

pytestmark = pytest.mark.filterwarnings("error::schurcast.SchurcastWarning")


def read(frame, sep=",", **options):
    text = frame if isinstance(frame, str) else pd.DataFrame(frame).to_csv(index=False, sep=sep)
    return sc.read(io.StringIO(text), **options)


def wave(t, period, seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.05, np.shape(t))
    return (10 + np.cos(2 * np.pi * np.asarray(t) / period) + noise).round(4)


HEADERS = {
    "{t:g}": None,
    "{t:.1f}": None,
    "X{t:g}": None,
    "T{t:g}_{r}": None,
    "{t:g}h": "h",
    "{t:g} hr": "h",
    "T{t:g}h": "h",
    "CT{t:g}": "h",
    "ZT{t:04.1f}_{letter}": "h",
    "ZT{t:g}_rep{r}": "h",
    "rep{r}.ZT{t:g}": "h",
    "liver_CT{t:g}_R{r}": "h",
    "{t:g}min_{r}": "min",
    "day {t:g}": "d",
}


def expression(header, seed):
    """A gene a row, with annotations on either side. Returns the frame, its times and values."""
    rng = np.random.default_rng(seed)
    step = rng.choice([1.5, 2, 3, 4])
    replicates = rng.integers(1, 4)
    pairs = [
        (t, r) for t in rng.choice([0, 18]) + np.arange(0, 48, step) for r in range(replicates)
    ]
    if rng.random() < 0.5:
        pairs.sort(key=lambda pair: pair[1])
    times = np.array([t for t, _ in pairs])
    values = np.array([wave(times + 5 * k, 24, seed + k) for k in range(rng.integers(2, 6))])
    names = [header.format(t=t, r=r + 1, letter="ABC"[r]) for t, r in pairs]
    frame = pd.DataFrame(values, columns=names)
    genes = (
        [f"Per{k}x" for k in range(len(frame))] if seed % 3 else 7001 + 3 * np.arange(len(frame))
    )
    frame.insert(0, rng.choice(["gene", "Probe", "ID_REF"] + ["Locus", ""] * bool(seed % 3)), genes)
    if rng.random() < 0.5:
        frame.insert(1, "description", "a clock protein")
    if rng.random() < 0.5:
        frame["pvalue"] = rng.random(len(frame))
    return frame, times, values


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("header", HEADERS)
def test_the_header_gives_the_times(header, seed):
    frame, times, values = expression(header, seed)
    genes = frame.iloc[:, 0]
    indexed = frame.iloc[:, 1:].set_axis(
        pd.Index(genes.to_numpy(), name=None if seed % 3 else "id")
    )
    for reading in (read(frame, sep=",\t;"[seed % 3]), sc.read(frame), sc.read(indexed)):
        assert_array_equal(reading.t, np.tile(times, len(values)))
        assert_array_equal(reading.y, values.ravel())
        assert reading.ids.tolist() == genes.repeat(len(times)).tolist()
        assert reading.unit == HEADERS[header]


@pytest.mark.parametrize("header", ["{t:g}", "ZT{t:g}_rep{r}"])
def test_periods_are_in_the_headers_hours(cli, tmp_path, header):
    frame, _, values = expression(header, 1)
    frame.to_csv(tmp_path / "genes.csv", index=False)
    assert_allclose(cli("search", tmp_path / "genes.csv", "--top", 1)[1]["period"], 24, rtol=0.03)
    assert_allclose(sc.search(frame).period[:, 0], np.full(len(values), 24), rtol=0.03)


@pytest.mark.parametrize(
    ("names", "times"),
    [
        ("0,0.1,0.2,4,4.1,4.2,8,8.1,8.2", [0, 0, 0, 4, 4, 4, 8, 8, 8]),
        ("ZT0.1,ZT0.2,ZT4.1,ZT4.2,ZT8.1,ZT8.2", [0, 0, 4, 4, 8, 8]),
        ("0,0.1,1.5,1.5.1,3,3.1", [0, 0, 1.5, 1.5, 3, 3]),
        ("0.8,0.9,1,1.1,1.2", [0.8, 0.9, 1, 1.1, 1.2]),
        ("0,0.1,0.2,0.5,1,2", [0, 0.1, 0.2, 0.5, 1, 2]),
        ("0h,30min,1h,2h,4h", [0, 0.5, 1, 2, 4]),
        ("-4,-2,0,2,4", [-4, -2, 0, 2, 4]),
        ("d_1,d_2,d_3,d_4", [0, 1, 2, 3]),
    ],
)
def test_replicates_decimals_and_mixed_units(names, times):
    rows = (f"{gene}," + ",".join(map(str, wave(np.arange(len(times)), 3))) for gene in "ab")
    assert_allclose(read("\n".join([f"gene,{names}", *rows, ""])).t, times * 2)


@pytest.mark.parametrize("corner", ["#\t", "#gene\t", "\t", "", "Locus\t"])
@pytest.mark.parametrize("prefix", ["", "ZT"])
def test_uneven_times_under_any_corner(corner, prefix):
    times = [1, 2, 4, 8, 12, 24, 36, 48, 72]
    header = corner + "\t".join(f"{prefix}{t}" for t in times)
    rows = ("\t".join([gene, *map(str, wave(times, 24))]) for gene in "ab")
    assert read("\n".join([header, *rows, ""])).t.tolist() == times * 2


@pytest.mark.parametrize(("corner", "unit"), [("Time (h)", "h"), ("gene ma", None)])
def test_a_corner_tells_a_unit_only_in_brackets(corner, unit):
    assert read(f"{corner},0,4,8,12\na,1.5,3,2,1\nb,2.5,1,3,2\n").unit == unit


def test_what_only_looks_like_a_header_of_times():
    rising = "".join(
        f"{name}," + ",".join(map(str, range(0, 10 * k, k))) + "\n"
        for k, name in ((2, "a"), (3, "b"))
    )
    assert set(read(rising).ids) == {"a", "b"}
    sensors = {"time": np.arange(9) / 2} | {f"T{k}": wave(np.arange(9), k) for k in (2, 4, 6, 8)}
    with pytest.raises(sc.InputError, match="values could be in any"):
        read(sensors)


def test_groups_and_repeated_names_are_not_merged_in_silence():
    columns = {f"{group}_ZT{t}": wave([t, t], 24) for group in ("WT", "KO") for t in (0, 6, 12, 18)}
    with pytest.warns(sc.SchurcastWarning, match="ko, wt"):
        read({"gene": ["a", "b"]} | columns)
    with pytest.warns(sc.SchurcastWarning, match="names several rows 'a'"):
        read({"gene": ["a", "a"]} | dict(list(columns.items())[:4]))
    with pytest.warns(sc.SchurcastWarning, match="'Total', was taken as one more series"):
        read({"gene": ["a", "Total"]} | dict(list(columns.items())[:4]))
    with pytest.raises(sc.InputError, match="no rows of data"):
        read("gene,0,4,8,12\n")


@pytest.mark.parametrize(
    ("name", "times"), [("1", range(18, 66)), ("2", np.arange(0, 49, 4).repeat(2))]
)
def test_the_samples_of_jtk_cycle(data, name, times):
    path = data / f"series/jtk-example{name}.txt"
    reading = sc.read(path)
    assert_array_equal(reading.t[: len(times)], times)
    assert list(dict.fromkeys(reading.ids)) == pd.read_csv(path, sep="\t").iloc[:, 0].tolist()


WEEKS = {
    "packed": lambda year, week: {"period": 100 * year + week},
    "two columns": lambda year, week: {"year": year, "week": week},
    "swapped": lambda year, week: {"Week number": week, "ISO year": year},
    "beside months": lambda year, week: {"year": year, "month": 1 + week // 5, "wk": week},
    "spelt": lambda year, week: {"when": year.astype(str) + "-W" + week.astype(str).str.zfill(2)},
    "with a dash": lambda year, week: {"w": year.astype(str) + "-" + week.astype(str).str.zfill(2)},
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", WEEKS)
def test_weeks(cli, tmp_path, form, seed):
    rng = np.random.default_rng(seed)
    start = pd.Timestamp("2014-01-06") + pd.Timedelta(weeks=int(rng.integers(400)))
    mondays = pd.date_range(start, periods=rng.integers(30, 300), freq="7D")
    calendar = mondays.isocalendar().astype(int).reset_index()
    frame = pd.DataFrame(WEEKS[form](calendar.year, calendar.week) | {"y": wave(calendar.index, 9)})
    assert_array_equal(read(frame).t, mondays)
    assert_array_equal(sc.read(frame).t, mondays)
    frame.to_csv(tmp_path / "weeks.csv", index=False)
    _, ahead, _ = cli("forecast", tmp_path / "weeks.csv", "-h", 1, "--method", "naive")
    assert pd.Timestamp(ahead["ds"][0]) == mondays[-1] + pd.Timedelta(weeks=1)


@pytest.mark.parametrize("part", ["week", "month"])
def test_a_gap_or_a_typo_among_the_parts_of_dates(part):
    columns = {"year": 2021, part: np.arange(1.0, 13), "y": wave(np.arange(12), 3)}
    whole = read(columns).t
    columns[part][4] = np.nan
    assert_array_equal(read(columns).t, whole.delete(4))
    columns[part][4] = 13 if part == "month" else 77
    with pytest.raises(sc.InputError, match="make no dates|do not all exist"):
        read(columns)


def test_other_numberings_of_weeks():
    y = wave(np.arange(4), 3)
    flu = read({"epiweek": [201452, 201453, 201501, 201502], "y": y})
    assert_array_equal(flu.t, pd.date_range("2014-12-21", periods=4, freq="7D"))
    assert read({"week": 202201 + np.arange(4), "y": y}).t[1] == pd.Timestamp("2022-01-10")
    assert read({"t": 194901 + np.arange(4), "y": y}).t[1] == pd.Timestamp("1949-02-01")
    assert read({"t": 200000 + 10 * np.arange(4), "y": y}).t[1] == 200010
    with pytest.raises(sc.InputError, match="do not all exist"):
        read({"week": [202153, 202253, 202301, 202302], "y": y})


@pytest.mark.parametrize("step", ["min", "h", "D"])
@pytest.mark.parametrize("level", [5, 70, 110])
def test_hr_is_the_hour_only_where_the_dates_lack_one(step, level):
    stamps = pd.date_range("2024-03-01", periods=80, freq=step)
    stamps = stamps.insert(level // 2, stamps[level // 2])
    pulse = level + np.random.default_rng(level).integers(0, 15, len(stamps))
    reading = read({"datetime": stamps, "hr": pulse})
    assert_array_equal(reading.t, stamps)
    assert_array_equal(reading.y, pulse)
    hours = pd.date_range("2024-03-01", periods=level + 40, freq="h")
    assert_array_equal(read({"day": hours.date, "hr": hours.hour, "y": 1.5}).t, hours)


@pytest.mark.parametrize("name", ["seq", "counter", "epoch", "t"])
@pytest.mark.parametrize(("modulus", "count"), [(8, 50), (16, 300), (100, 300), (256, 300)])
def test_a_counter_that_wraps_is_no_time(name, modulus, count):
    rows = np.arange(count)
    columns = {name: (rows + 3) % modulus, "time" if name == "t" else "uptime": 0.25 * rows}
    assert_array_equal(read(columns | {"value": wave(rows, 7)}).t, 0.25 * rows)
    with pytest.raises((sc.InputError, sc.SchurcastWarning), match="counts up and starts again"):
        read({name: columns[name], "value": wave(rows, 7)})
    long = {"id": rows // modulus, name: rows % modulus, "value": wave(rows, 7)}
    assert_array_equal(read(long).t, rows % modulus)


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("Age [yr BP]", "yr"),
        ("age_ka", "kyr"),
        ("Age (cal ka BP)", "kyr"),
        ("Time (kyr)", "kyr"),
        ("Age (Ma)", "Myr"),
        ("t [Myr]", "Myr"),
        ("Age", None),
        ("Elapsed (min)", "min"),
        ("Runtime [s]", "s"),
        ("time_hr", "h"),
    ],
)
def test_a_depth_is_no_time_and_a_header_tells_the_unit(name, unit):
    age = np.cumsum(np.random.default_rng(0).uniform(1, 3, 50)).round(2)
    reading = read({"Depth [m]": np.arange(50) / 8, name: age, "y": wave(age, 41)})
    assert_array_equal(reading.t, age)
    assert reading.unit == unit


def test_geological_periods(cli, tmp_path):
    age = np.arange(600)
    pd.DataFrame({"Time (ka)": age, "d18O": wave(age, 41)}).to_csv(tmp_path / "a.csv", index=False)
    _, peaks, notes = cli("scan", tmp_path / "a.csv")
    assert (peaks["natural_period"][0][-4:], "cycles per kyr" in notes) == (" kyr", True)
    said = [natural_period(*period) for period in ((0.405, "Myr"), (2400, "kyr"), (2400, "yr"))]
    assert said == ["405 kyr", "2.4 Myr", "2400 years"]


@pytest.mark.parametrize(
    "rates", [{"rate": 25, "sr": 48828}, {"Fs": 48828, "video": {"sample_rate": 25}}]
)
def test_two_sample_rates(cli, tmp_path, rates):
    savemat(path := tmp_path / "a.mat", rates | {"signal": wave(np.arange(400), 8)})
    status, _, notes = cli("scan", path)
    assert (status, "= 25" in notes, "= 48828" in notes, "--rate" in notes) == (1, True, True, True)
    _, peaks, notes = cli("scan", path, "--rate", 48828)
    assert (peaks["frequency"][0], "48828 Hz" in notes) == (pytest.approx(48828 / 8, 1e-3), True)
    savemat(path, {"fs": 500, "sr": 500.0, "signal": wave(np.arange(400), 8)})
    assert "The sample rate is 500 Hz, as the file says." in sc.read(path).notes
    assert sc.read(path, unit="ms").t[1] == pytest.approx(2)


MINUTES = 3.0 * np.arange(200)
PULSE = wave(MINUTES, 90)


@pytest.mark.parametrize(
    ("table", "period"),
    [
        (QTable({"time": MINUTES * u.min, "flux": PULSE}), 90),
        (Table({"flux": PULSE, "since": MINUTES * u.min}), 90),
        (QTable({"time": (MINUTES * u.min).to(u.ks), "flux": PULSE}), 5.4),
        (QTable({"time": TimeDelta(MINUTES * u.min), "flux": PULSE}), 1 / 16),
        (QTable({"time": TimeDelta(60 * MINUTES, format="sec"), "flux": PULSE}), 5400),
        (pd.DataFrame({"flux": PULSE, "since": pd.to_timedelta(MINUTES, "min")}), 1 / 16),
        (TimeSeries(time=Time(58000, format="mjd") + MINUTES * u.min, data={"y": PULSE}), 1 / 16),
        (TimeSeries(time=Time("2020-03-01") + MINUTES * u.min, data={"y": PULSE}), 1 / 16),
    ],
)
def test_a_tables_unit_of_time_is_kept(table, period):
    fit = sc.extract(table, max_components=1)
    assert fit.period[0] == pytest.approx(period, rel=2e-3)
    times = table["since" if "since" in table.columns else "time"]
    assert_allclose(fit.predict(times), PULSE, atol=0.2)
    if not isinstance(table, TimeSeries) and period != 5.4:
        assert_allclose(sc.read(table, unit="h").t, MINUTES / 60)


def test_durations_as_pandas_writes_them():
    frame = pd.DataFrame({"lap": pd.to_timedelta(10 * MINUTES, "min"), "y": PULSE})
    assert_allclose(read(frame).t, MINUTES / 144)


@pytest.mark.parametrize("header", ["", "t\n", "when,band\n", "filter;time\n"])
@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_predict_reads_times_as_any_command_does(cli, tmp_path, zone, header):
    stamps = pd.date_range("2020-02-20", periods=200, freq="h", tz=zone)
    bands = np.array(["g", "r"] * 100)
    fit = sc.extract(
        stamps, wave(np.arange(200), 12) + (bands == "r"), band=bands, max_components=1
    )
    fit.save(saved := tmp_path / "fit.zip")
    wanted = pd.date_range("2020-03-01 01:00", periods=6, freq="h", tz=zone)
    row = {"when,band\n": "{0},{1}\n", "filter;time\n": "{1};{0}\n"}.get(header, "{0}\n")
    lines = map(row.format, wanted.tz_localize(None), bands)
    (tmp_path / "times.csv").write_text(header + "".join(lines))
    _, table, _ = cli("predict", saved, "--times", tmp_path / "times.csv")
    assert_allclose(table["prediction"], fit.predict(wanted, band=bands[:6] if "1" in row else "g"))
    _, one, _ = cli("predict", saved, "--start", "2020-03-01 01:00", "--stop", "2020-03-01 01:00")
    assert one["prediction"][0] == pytest.approx(table["prediction"][0])


def test_predict_takes_the_options_that_its_errors_advise(cli, tmp_path):
    days = pd.date_range("2020", periods=60)
    sc.extract(days, wave(np.arange(60), 7), band=["g", "r"] * 30).save(tmp_path / "fit.zip")
    command = "predict", tmp_path / "fit.zip", "--times", (path := tmp_path / "times.csv")
    path.write_text("date\n01/02/2020\n03/07/2020\n04/05/2020\n11/12/2020\n")
    assert "--dayfirst" in cli(*command)[2]
    assert cli(*command, "--dayfirst")[1]["t"][0] == "2020-02-01"
    path.write_text("date,band\n2020-02-01,g\n2020-02-02,z\n")
    assert "new label 'z'" in cli(*command)[2]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.csv", {"sheet": "Data"}),
        ("a.csv", {"dayfirst": True}),
        ("a.csv", {"timezone": "UTC"}),
        ("a.csv", {"first_year": 1950}),
        ("a.parquet", {"delimiter": ";"}),
        ("a.parquet", {"skip_rows": 2}),
        ("a.parquet", {"decimal": ","}),
        ("a.xlsx", {"encoding": "cp1252"}),
    ],
    ids=str,
)
def test_an_option_without_effect_warns(cli, tmp_path, name, options):
    frame = pd.DataFrame({"t": MINUTES, "y": PULSE})
    writers = {"a.csv": frame.to_csv, "a.parquet": frame.to_parquet, "a.xlsx": frame.to_excel}
    writers[name](tmp_path / name, index=False)
    ((option, value),) = options.items()
    for data in (tmp_path / name, frame):
        with pytest.warns(sc.SchurcastWarning, match=f"^{option}= has no effect"):
            assert_array_equal(sc.read(data, **options).y, PULSE)
    flag = "--" + option.replace("_", "-")
    with warnings.catch_warnings(action="ignore"):
        assert (
            f"{flag} has no effect"
            in cli("scan", tmp_path / name, flag, *[value][value is True :])[2]
        )


def test_options_with_an_effect_do_not_warn():
    frame = pd.DataFrame(
        {"day": ["01/02/2024", "01/03/2024", "01/04/2024"], "y": ["1,5", "2", "3"]}
    )
    reading = sc.read(frame, dayfirst=True, timezone="Asia/Tokyo", decimal=",")
    assert (reading.t[0], reading.y[0]) == (pd.Timestamp("2024-02-01", tz="Asia/Tokyo"), 1.5)
    assert read("5 6 4 7\n4 7 5 6\n", layout="wrapped", rate=4).t[-1] == 1.75
