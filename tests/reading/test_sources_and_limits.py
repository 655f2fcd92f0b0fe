"""Files from surveys, gauges and loggers, in small copies of our own making."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from astropy.timeseries import TimeSeries
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat, wavfile

import reference
import schurcast as sc

T, Y, DY = (values.round(5) for values in reference.light_curve(0, 40))
MJD, BAND, ROWS = 58000 + T, np.array(["g", "r"] * 20), np.arange(40)
NOISE = np.random.default_rng(0).normal(size=(3, 40)).round(3)


def read(columns, sep=",", **options):
    text = (
        columns if isinstance(columns, str) else pd.DataFrame(columns).to_csv(index=False, sep=sep)
    )
    return sc.read(io.StringIO(text), **options)


def flag(rows, value, otherwise=0):
    return np.where(np.isin(ROWS, rows), value, otherwise)


SOURCES = {
    "ZTF": (
        {
            "oid": 1 + ROWS % 2,
            "hjd": MJD,
            "mjd": MJD - 9,
            "mag": Y,
            "magerr": DY,
            "catflags": flag([3], 32768) + flag([4], 2),
            "filtercode": BAND,
            "ra": 9.0,
            "dec": 3.0,
        },
        [3],
    ),
    "ATLAS": (
        {
            "###MJD": MJD,
            "m": 17,
            "dm": 0.1,
            "uJy": Y,
            "duJy": flag([5], 0, DY),
            "F": BAND,
            "err": flag([6], 1),
            "x": NOISE[0],
            "y": NOISE[1],
        },
        [5, 6],
    ),
    "ASAS-SN": (
        {
            "HJD": MJD,
            "Camera": "ba",
            "FWHM": 2,
            "Limit": 17,
            "mag": flag([1], ">14.2", Y.astype(str)),
            "mag_err": flag([1], 99.99, DY),
            "flux(mJy)": NOISE[0],
            "flux_err": 1,
            "Filter": BAND,
        },
        [1],
    ),
    "Gaia": (
        {
            "source_id": 7,
            "transit_id": ROWS,
            "band": BAND,
            "time": MJD,
            "mag": NOISE[0],
            "flux": Y,
            "flux_error": DY,
            "rejected_by_variability": ROWS == 2,
        },
        [2],
    ),
    "AAVSO": (
        {
            "JD": MJD,
            "Magnitude": flag([0], "<3.8", Y.astype(str)),
            "Uncertainty": DY,
            "Band": BAND,
            "Observer Code": "AB",
        },
        [0],
    ),
    "radial velocities": (
        {"time": MJD, "mnvel": Y, "errvel": DY, "tel": BAND, "svalue": NOISE[0]},
        [],
    ),
}


@pytest.mark.parametrize("name", SOURCES)
def test_known_sources(name):
    columns, left_out = SOURCES[name]
    reading, kept = read(columns), ~np.isin(ROWS, left_out)
    assert name in reading.notes[0]
    used = ~np.isnan(reading.y)
    assert_allclose(
        [reading.t[used], reading.y[used], reading.dy[used]], [MJD[kept], Y[kept], DY[kept]]
    )
    assert (reading.offsets[used].tolist(), reading.unit) == (BAND[kept].tolist(), "d")
    assert len(reading.notes) == 1 + len(left_out)
    assert_allclose(
        sc.scan(reading, fmax=1).power,
        sc.scan(MJD[kept], Y[kept], DY[kept], band=BAND[kept], fmax=1).power,
        atol=1e-9,
    )
    with pytest.warns(sc.SchurcastWarning, match="loses its bands"):
        tuple(reading)


@pytest.mark.parametrize(
    ("value", "error"), [("vrad", "svrad"), ("RV", "eRV"), ("speed", "espeed")]
)
def test_pairs_of_value_and_error(value, error):
    reading = read({"jdb": MJD, value: Y, error: DY})
    assert_array_equal([reading.y, reading.dy], [Y, DY])


def test_harmless_quality_flags_are_kept():
    part = fits.table_to_hdu(
        Table({"TIME": T, "PDCSAP_FLUX": Y, "SAP_QUALITY": flag([1], 128) + flag([2], 32)})
    )
    part.header["BJDREFI"] = 2454833
    fits.HDUList([fits.PrimaryHDU(), part]).writeto(stream := io.BytesIO())
    assert_array_equal(sc.read(io.BytesIO(stream.getvalue())).y, np.delete(Y, 2))


def test_a_name_never_outweighs_the_values():
    axes = dict(zip("xyz", NOISE, strict=True))
    with pytest.raises(sc.InputError, match="value="):
        read({"millis": 10 * ROWS} | axes)
    logged = read({"millis": 10 * ROWS} | axes, value="z")
    assert (logged.t[1], logged.unit) == (10, "ms")
    with pytest.raises(sc.InputError, match="plainly the time.*rate="):
        read(axes)
    assert read(axes, value="x", rate=50).t[1] == 0.02
    assert read({"t": T, "y": Y, "err": 0 * ROWS}).dy is None


@pytest.mark.parametrize("pattern", ["%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%m%d %H%M%S"])
def test_packed_stamps(pattern):
    dates = pd.date_range("2018-01-31", periods=40, freq="h")
    header = "*YYYYMMDD HHMMSS level\n" * (" " in pattern)
    assert_array_equal(
        read(header + "".join(f"{d:{pattern}} {y}\n" for d, y in zip(dates, Y, strict=True))).t,
        dates,
    )
    assert read({"t": 1_600_000_000 + 3600 * ROWS, "y": Y}).t[0] == 1_600_000_000


def test_bands_beside_ids_and_numeric_ids():
    reading = read({"source_id": ROWS // 20, "t": T, "band": BAND, "y": Y})
    assert (len(set(reading.ids)), len(set(reading.offsets))) == (2, 2)
    assert (
        read({"store_id": ROWS // 20 + 7, "week": ROWS % 20, "sales": Y}).ids.tolist()
        == [7] * 20 + [8] * 20
    )


def test_one_file_per_instrument(tmp_path):
    for name, rows, offset in (("harps", ROWS < 20, 0), ("keck", ROWS >= 20, 2)):
        pd.DataFrame({"bjd": MJD, "rv": Y + offset, "error": DY})[rows].to_csv(
            tmp_path / f"{name}.csv", index=False
        )
    assert sc.read(tmp_path).offsets.tolist() == ["harps"] * 20 + ["keck"] * 20
    assert sc.read(tmp_path, band="none").offsets is None


@pytest.mark.parametrize("format", ["ascii.ipac", "votable"])
def test_astropy_formats(format, tmp_path):
    Table({"mjd": MJD, "mag": Y, "magerr": DY}).write(tmp_path / "star", format=format)
    assert_allclose(list(sc.read(tmp_path / "star")), [MJD, Y, DY])


def test_sound_and_matlab_are_in_hertz(cli, tmp_path):
    sound = np.sin(2 * np.pi * 440 * np.arange(4000) / 8000) + 0.01 * np.random.default_rng(
        0
    ).normal(size=4000)
    wavfile.write(tmp_path / "a.wav", 8000, (16384 * sound).astype(np.int16))
    savemat(tmp_path / "a.mat", {"signal": sound / 2, "fs": 8000})
    np.savetxt(tmp_path / "a.txt", sound / 2)
    pd.DataFrame(
        {"time": pd.date_range("2024", periods=4000, freq="125us"), "y": sound / 2}
    ).to_csv(tmp_path / "a.csv", index=False)
    for name, options in (
        ("a.wav", []),
        ("a.mat", []),
        ("a.txt", ["--rate", 8000]),
        ("a.csv", []),
        ("a.csv", ["--unit", "s"]),
    ):
        _, table, notes = cli("extract", tmp_path / name, *options)
        assert (table["frequency"][0], table["amplitude"][0]) == pytest.approx((440, 0.5), rel=2e-3)
        assert " Hz" in notes
        assert cli("search", tmp_path / name, *options)[1]["frequency"][0] == pytest.approx(
            440, rel=1e-4
        )
    reading = sc.read(tmp_path / "a.csv")
    assert_allclose(sc.extract(reading).predict(reading.t[:50]), sound[:50] / 2, atol=0.03)


def test_flagged_gauge_values_and_truth_values():
    rows = [
        f"{k + 1:6}) 2018/01/01 {k // 4:02}:{15 * (k % 4):02}:00 {y:9.3f}{'M' * (k == 3)} 0.{k:03}"
        for k, y in enumerate(Y)
    ]
    reading = read(
        "Port: P038\n  Cycle    Date      Time      ASLVBG02     Residual\n Number yyyy mm dd hh "
        "mi ssf  f  f\n" + "\n".join(rows) + "\n"
    )
    assert_allclose(reading.y, flag([3], np.nan, Y), atol=6e-4)
    with pytest.raises(sc.InputError, match="millions"):
        read({"t": ROWS, "y": flag([3], "1.2M", "950000")})
    assert read({"t": T, "y": Y, "sale": ROWS < 2}, given="sale").given["sale"][:3].tolist() == [
        1,
        1,
        0,
    ]


def test_rows_that_start_with_a_hash():
    dates = list(pd.date_range("2024", periods=20).strftime("%Y-%m-%d"))
    for names in (["York", "#2 Leeds"], ["#1", "#2"]):
        assert (
            read({"store": np.repeat(names, 20), "date": dates * 2, "y": Y}).ids.tolist()
            == np.repeat(names, 20).tolist()
        )
    assert (
        "1 value(s) without a time"
        in read({"t": flag([9], "#DIV/0!", T.astype(str)), "y": Y}).notes[1]
    )
    assert (
        "1 row(s) among the data" in read({"t": flag([9], "#9.5", T.astype(str)), "y": Y}).notes[1]
    )


def test_archives_in_a_folder_and_in_an_archive(tmp_path):
    (folder := tmp_path / "folder").mkdir()
    with zipfile.ZipFile(folder / "inner.zip", "w") as archive:
        archive.writestr("a.csv", pd.DataFrame({"t": T, "y": Y}).to_csv(index=False))
    assert_array_equal(sc.read(folder).y, Y)
    with zipfile.ZipFile(tmp_path / "outer.zip", "w") as archive:
        archive.write(folder / "inner.zip", "inner.zip")
    with pytest.raises(sc.InputError, match="only one level"):
        sc.read(tmp_path / "outer.zip")


def test_tables_in_memory():
    frame, expected = (
        pd.DataFrame({"mjd": MJD, "mag": Y, "magerr": DY, "filter": BAND}),
        sc.scan(MJD, Y, DY, band=BAND, fmax=2),
    )
    series = TimeSeries(
        time=Time(MJD, format="mjd"), data={"flux": Y * u.Jy, "flux_err": DY * u.Jy, "filter": BAND}
    )
    for table in (frame, pl.from_pandas(frame), Table.from_pandas(frame), series):
        assert_allclose(sc.scan(table, fmax=2).power, expected.power, atol=1e-9)
        for survey in (table, [table], [sc.read(table)]):
            assert sc.search(survey, fmax=2).frequency[0, 0] == pytest.approx(
                expected.peaks().frequency[0]
            )
        assert sc.extract(table, fmax=2).frequency == pytest.approx([0.73], abs=0.01)


@pytest.mark.parametrize(
    ("step", "typo"), [("MS", "1993-12-01"), ("MS", "1963-12-01"), ("min", "2042-01-01")]
)
@pytest.mark.parametrize(
    "command",
    [["scan"], ["extract"], ["search"], ["forecast", "-h", 1], ["backtest", "-h", 1]],
    ids=str,
)
def test_a_stray_time_is_named(cli, tmp_path, step, typo, command):
    dates = pd.Series(pd.date_range("1949" if step == "MS" else "2024", periods=144, freq=step))
    dates[59] = pd.Timestamp(typo)
    pd.DataFrame({"date": dates, "y": reference.seasonal_series(0, 144)}).to_csv(
        tmp_path / "a.csv", index=False
    )
    status, _, notes = cli(*command, tmp_path / "a.csv")
    assert (status, "data row 60" in notes) == (1, True)


def test_a_lone_early_visit_only_warns():
    with pytest.warns(sc.SchurcastWarning, match=r"y\[0\] is -5000, far from"):
        sc.scan(np.append(-5000, T), np.append(3, Y), fmax=1)


def test_limits_are_stated():
    book = openpyxl.Workbook()
    for row in [("t", "y"), *zip(T, Y, strict=True)]:
        book.active.append(row)
    book.active["XFD1048576"] = " "
    book.save(stream := io.BytesIO())
    assert_array_equal(sc.read(io.BytesIO(stream.getvalue())).y, Y)
    with pytest.raises(sc.TooLargeError, match="columns, which is the limit"):
        read(("1," * 199_998 + "1\n") * 3)
    with pytest.raises(sc.InputError, match="season_length.*at most"):
        sc.forecast(Y, 3, season_length=10**8)
    with pytest.raises(sc.InputError, match=r"column 2 \(y\) holds inf in data row 4"):
        read({"t": T, "y": flag([3], np.inf, Y)})
