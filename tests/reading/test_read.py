import bz2
import contextlib
import gzip
import io
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import schurcast as sc
from conftest import ROOT
from schurcast.data import checks
from schurcast.reading.formats import streams

SAMPLES = {
    name: pd.read_csv(ROOT / f"examples/{name}.csv", parse_dates=[0]) for name in ("airline", "co2")
}


def spelt(frame, dates="%Y-%m-%d", **options):
    return frame.to_csv(index=False, date_format=dates, **options)


def with_lines(frame, before=(), within=(), after=()):
    lines = spelt(frame).splitlines()
    return "\n".join([*before, *lines[:9], *within, *lines[9:], *after, ""])


def in_parts(frame, **options):
    dates = frame.iloc[:, 0].dt
    return spelt(
        pd.DataFrame(
            {"Year": dates.year, "Month": dates.month, "Day": dates.day, "level": frame.iloc[:, 1]}
        ),
        **options,
    )


def as_spreadsheet(frame):
    with pd.ExcelWriter(stream := io.BytesIO()) as book:
        pd.DataFrame({"About": ["These are notes"]}).to_excel(book, sheet_name="Notes", index=False)
        frame.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "A title"
    return stream.getvalue()


def zipped(text):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("data.csv", text)
        archive.writestr("__MACOSX/._data.csv", b"\0")
    return stream.getvalue()


DATES = [
    "%d.%m.%Y",
    "%m/%d/%Y",
    "%d/%m/%y",
    "%d-%b-%y",
    "%B %d, %Y",
    "%Y/%m/%d",
    "%Y%m%d",
    "%a, %d %b %Y",
    "%m/%d/%Y %I:%M %p",
    "%Y-%m-%dT%H:%M:%S",
]
VARIANTS = {
    "byte-order mark": lambda f: spelt(f).encode("utf-8-sig"),
    "UTF-16": lambda f: spelt(f, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda f: spelt(f).encode("utf-16-be"),
    "Western code page": lambda f: spelt(f, header=["Période", "Größe"]).encode("cp1252"),
    "Cyrillic code page": lambda f: spelt(f, header=["Дата измерения", "Значение"], sep=";").encode(
        "cp1251"
    ),
    "decimal commas": lambda f: spelt(f, "%d.%m.%Y", sep=";", decimal=","),
    "quoted decimal commas": lambda f: spelt(f, decimal=","),
    "blanks and decimal commas": lambda f: spelt(f, sep=" ", decimal=",", na_rep="-"),
    "blanks and a clock": lambda f: spelt(f, "%Y-%m-%d_%H:%M", sep=" ", na_rep=".").replace(
        "_", " "
    ),
    "old line ends": lambda f: spelt(f, lineterminator="\r"),
    "capitals": lambda f: spelt(f, "%d %b %Y", na_rep="n/a").upper(),
    "no header": lambda f: spelt(f, header=False),
    "an index": lambda f: f.to_csv(),
    "value first": lambda f: spelt(f.iloc[:, ::-1]),
    "title and footer": lambda f: with_lines(
        f, ["Counts, 1949 to 2001", ""], [], ["", "Total,12345", "Source: an agency"]
    ),
    "comments and empty rows": lambda f: with_lines(
        f, ["# made in 2020"], ["", ",", "# 3, 4", ",".join(f)], [",", ""]
    ),
    "no last line end": lambda f: spelt(f).rstrip(),
    "parts": in_parts,
    "parts without a header": lambda f: (
        in_parts(f, header=False, sep=" ", na_rep="NaN") if len(f) > 144 else in_parts(f)
    ),
    "serial dates": lambda f: spelt(
        f.assign(**{f.columns[0]: (f.iloc[:, 0] - pd.Timestamp("1899-12-30")).dt.days})
    ),
    "gzip": lambda f: gzip.compress(spelt(f).encode()),
    "bzip2": lambda f: bz2.compress(spelt(f).encode("utf-16")),
    "zip": lambda f: zipped(spelt(f)),
    "xlsx": as_spreadsheet,
    "Parquet": lambda f: f.set_index(f.columns[0]).to_parquet(),
    **{dates: lambda f, dates=dates: spelt(f, dates) for dates in DATES},
}


def read(content, **options):
    return sc.read(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("sample", SAMPLES)
def test_however_it_was_saved(tmp_path, sample, variant):
    frame, content = SAMPLES[sample], VARIANTS[variant](SAMPLES[sample])
    (path := tmp_path / "data").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    t, y, dy = sc.read(path, first_year=1900)
    assert t.tolist() == frame.iloc[:, 0].tolist()
    assert_array_equal(y, frame.iloc[:, 1])
    assert dy is None


@pytest.mark.parametrize(
    "dates", ["%b-%y", "%B %Y", "%m/%Y", "%m.%Y", "%Y.%m", "%Y%m", "%YM%m", "%Y %b"]
)
@pytest.mark.parametrize("delimiter", ",;")
def test_months(dates, delimiter):
    assert (
        read(spelt(SAMPLES["airline"], dates, sep=delimiter), first_year=1900).t.tolist()
        == SAMPLES["airline"]["month"].tolist()
    )


@given(
    st.lists(st.floats(-1e9, 1e9).filter(lambda v: v % 1), min_size=5, max_size=30, unique=True),
    st.sampled_from(",;\t|"),
)
def test_numbers_come_back_exactly(values, delimiter):
    text = pd.DataFrame({"t": np.arange(len(values)) + 0.5, "y": values}).to_csv(
        index=False, sep=delimiter
    )
    assert read(text, missing="none").y.tolist() == values


def rows(*cells, header="t;y"):
    return header + "\n" + "".join(f"{k};{cell}\n" for k, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1.234,5", "987,25", "\u22123"], {}, [1234.5, 987.25, -3]),
        (["$1,234.50", "(12.25)", "1 000"], {}, [1234.5, -12.25, 1000]),
        (["1.234", "987", "2.000"], {"decimal": ","}, [1234, 987, 2000]),
        (["1", "gap", "-7", "."], {"missing": ["gap", -7]}, [1, np.nan, np.nan, np.nan]),
        (["1.5D+01", "2.5", "3"], {}, [15, 2.5, 3]),
    ],
)
def test_spellings_of_numbers(cells, options, expected):
    assert_array_equal(read(rows(*cells), **options).y, expected)


@pytest.mark.parametrize(
    ("content", "option"),
    [
        (rows("1.234", "987", "2.000"), "decimal="),
        (rows("1,234", "987", "2,000"), "decimal="),
        ("312,5\n310,7\n315,1\n311,2\n", "delimiter="),
        ("d,y\n01/02/2024,1\n01/03/2024,2\n01/04/2024,3\n", "dayfirst="),
        ("d,y\n2024-01-30,1\n2024-01-31,2\n2024-01-32,3\n2024-02-01,3\n", "date_format="),
        ("t,low,high\n1,2,3\n2,4,7\n3,1,9\n", "value="),
        ("a,b\n3,2\n1,4\n7,1\n2,2\n", "time="),
        (rows(*range(9), -1, -1, -1), "missing=-1"),
        (rows(1, 2, "twelve", 4, 5), "data row 3"),
        ("5 6 4 7\n4 7 5 6\n6 5 7 4\n", "layout="),
        ("1 20.5 0.1\n2 21.5 0.1\n3 0.1\n4 20.1 0.2\n5 20.7 0.1\n", "fewer than the 3 cells"),
        ("t,y\n1,2\n2,3\n3,4,5\n4,5\n5,6\n", "data row 3 has 3 cells"),
    ],
)
def test_what_is_ambiguous_names_its_option(content, option):
    with pytest.raises(sc.InputError, match=option):
        read(content)


def test_dayfirst_settles_it():
    text = "d,y\n01/02/2024,1\n01/03/2024,2\n01/04/2024,3\n"
    assert [read(text, dayfirst=first).t[1].month for first in (True, False)] == [3, 1]


def test_sentinel_is_never_fitted_in_silence():
    text = rows(315.5, 316.25, -99.99, 317.5, -99.99, 316.5)
    with pytest.warns(sc.SchurcastWarning, match="-99.99"):
        assert np.isnan(read(text).y).sum() == 2
    assert read(text, missing="none").y[2] == -99.99


def test_times_of_day_alone_are_seconds():
    times = read("time,y\n10:00:00,1.5\n10:00:30.5,2.5\n10:02:00,1.25\n").t
    assert times.tolist() == [36000, 36030.5, 36120]


def test_times_of_day_offsets_and_zones():
    stamps = pd.date_range("2024-10-26", periods=60, freq="h", tz="Europe/Paris")
    frame = pd.DataFrame(
        {"day": stamps.strftime("%d.%m.%Y"), "clock": stamps.strftime("%H:%M"), "load": range(60)}
    )
    assert read(spelt(frame), timezone="Europe/Paris").t.tolist() == stamps.tolist()
    assert (
        read(pd.DataFrame({"ds": stamps, "y": range(60)}).to_csv(index=False)).t.tolist()
        == stamps.tolist()
    )


@given(st.lists(st.integers(0, 10**7), min_size=3, max_size=40, unique=True), st.integers(1, 9))
def test_stamps_of_any_width_come_back_across_chunks(minutes, chunk):
    stamps = pd.Timestamp("2001") + pd.to_timedelta(sorted(minutes), unit="min")
    rows = (f"{t.day} {t.month_name()} {t.year} {t.hour}:{t.minute:02},1.5\n" for t in stamps)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("schurcast.reading.columns.dates._CELLS_PER_CHUNK", chunk)
        assert_array_equal(read("time,y\n" + "".join(rows)).t, stamps.to_numpy())


@pytest.mark.parametrize(
    ("cell", "shown"), [("30 März 2001", "30 März 2001"), ("30.03.2001" + " " * 99 + "x", "long")]
)
def test_one_cell_that_is_no_date_is_named(cell, shown):
    cells = [f"{day}.03.2001" for day in range(10, 30)] + [cell, "31.03.2001"]
    with pytest.raises(sc.InputError, match=shown):
        read("date,y\n" + "".join(f"{cell},1.5\n" for cell in cells))


def test_roles_are_found_and_reported():
    reading = read(
        "id,mjd,mag,mag_err,airmass\n"
        + "".join(f"00{k % 2},{k},1{k}.5,0.1,1.{k}\n" for k in range(8))
    )
    assert (reading.ids[:2].tolist(), reading.dy[0], reading.y[1], reading.unit) == (
        ["000", "001"],
        0.1,
        11.5,
        "d",
    )
    assert "not used: column 5 (airmass)" in reading.notes[0]
    assert sc.forecast(reading, 1).ids == ["000", "001"]


def test_wide_layouts():
    by_row = read("V1,V2,V3,V4,V5\nA,1,2,3,4\nB,5,,7,\n").to_frame()
    assert by_row.fillna(0).to_numpy().tolist() == [
        *(["A", k, k + 1] for k in range(4)),
        ["B", 0, 5],
        ["B", 1, 0],
        ["B", 2, 7],
    ]
    assert read("5 6 4 7\n4 7 5 6\n6 5\n", layout="wrapped").y.tolist() == [
        5,
        6,
        4,
        7,
        4,
        7,
        5,
        6,
        6,
        5,
    ]
    assert read("t,a,b\n1,2,3\n2,4,7\n", layout="columns").to_frame().to_numpy().tolist() == [
        ["a", 1, 2],
        ["a", 2, 4],
        ["b", 1, 3],
        ["b", 2, 7],
    ]
    airline = SAMPLES["airline"]
    table = pd.DataFrame(
        airline["passengers"].to_numpy().reshape(12, 12),
        pd.RangeIndex(1949, 1961, name="Year"),
        airline["month"][:12].dt.strftime("%b"),
    )
    for delimiter in ", ":
        assert (
            read(table.assign(Total=1).to_csv(sep=delimiter)).to_frame().to_numpy().tolist()
            == airline.to_numpy().tolist()
        )


def light_curve_file(path, level):
    time, quality = np.arange(20.0) + level, (np.arange(20) == 3) * 32
    flux = level * (1 + np.sin(time) / 100).astype(np.float32)
    table = Table(
        {
            "TIME": time,
            "SAP_FLUX": flux / 2,
            "PDCSAP_FLUX": flux,
            "PDCSAP_FLUX_ERR": flux / 1e3,
            "SAP_QUALITY": quality,
        }
    )
    table["TIME"][5], table.meta["BJDREFI"] = np.nan, 2454833
    fits.HDUList([fits.PrimaryHDU(), fits.table_to_hdu(table)]).writeto(path)
    return np.delete(flux, [3, 5])


def test_light_curves_in_fits(tmp_path):
    flux = light_curve_file(tmp_path / "a.fits", 1000)
    reading = sc.read(tmp_path / "a.fits")
    assert_array_equal(reading.y, flux)
    assert (reading.dy, reading.unit) == (pytest.approx(flux / 1e3), "d")
    light_curve_file(tmp_path / "b.fits", 3000)
    both = sc.read(tmp_path)
    assert (both.y, both.dy) == (
        pytest.approx(np.ones(36), abs=0.02),
        pytest.approx(np.full(36, 1e-3), rel=0.02),
    )


def test_npy_ecsv_and_archives(tmp_path):
    columns = np.array([np.arange(9.0), np.arange(9.0) ** 2, np.full(9, 0.5)])
    np.save(tmp_path / "tall.npy", columns.T)
    np.save(tmp_path / "wide.npy", columns)
    Table(columns.T, names=["time", "flux", "flux_err"], units=["h", "Jy", "Jy"]).write(
        tmp_path / "table.ecsv"
    )
    with tarfile.open(tmp_path / "parts.tar.gz", "w:gz") as archive:
        for name, part in (("1.txt", columns.T[:5]), ("2.txt", columns.T[5:])):
            np.savetxt(tmp_path / name, part)
            archive.add(tmp_path / name, name)
    for name in ("tall.npy", "wide.npy", "table.ecsv", "parts.tar.gz"):
        assert_array_equal(list(sc.read(tmp_path / name)), columns)
    assert sc.read(tmp_path / "table.ecsv").unit == "h"


@pytest.mark.parametrize("variant", ["gzip", "bzip2", "zip", "xlsx", "Parquet", "UTF-16"])
def test_truncated_files(tmp_path, variant):
    content = VARIANTS[variant](SAMPLES["airline"])
    (tmp_path / "cut").write_bytes(content[: len(content) // 4 * 2 + 1])
    with pytest.raises(sc.InputError, match="cut: .*truncated"):
        sc.read(tmp_path / "cut")


@pytest.mark.parametrize("lost", [2, 4, 5, 9])
def test_truncated_text(lost):
    with pytest.raises(sc.InputError, match="truncated"):
        read(spelt(SAMPLES["airline"])[:-lost])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"t,y\n", "no rows"),
        (np.random.default_rng(0).bytes(3000), "binary"),
        (b"<!DOCTYPE html>\n<p>404</p>", "HTML"),
    ],
)
def test_files_without_data(content, message):
    with pytest.raises(sc.InputError, match=message):
        read(content)


def test_size_limit_counts_unpacked_bytes(monkeypatch):
    monkeypatch.setattr(checks, "MAX_BYTES", 1 << 21)
    monkeypatch.setattr(streams, "_IN_MEMORY", 1 << 20)
    with pytest.raises(sc.TooLargeError, match="limit"):
        read(gzip.compress(b"1,2\n" * 10**6))


@pytest.mark.parametrize("count", [4, 5, 6, 8])
def test_a_few_irregular_dates_are_never_read_in_the_wrong_order(count, tmp_path):
    rng = np.random.default_rng(count)
    path = tmp_path / "dates.csv"
    for _ in range(40):
        month, day = np.divmod(np.sort(rng.choice(144, count, replace=False)), 12)
        dates = pd.to_datetime({"year": [2024] * count, "month": month + 1, "day": day + 1})
        pd.DataFrame({"date": dates, "y": rng.normal(size=count)}).to_csv(
            path, index=False, date_format="%d/%m/%Y"
        )
        with contextlib.suppress(sc.InputError):
            assert list(sc.read(path).t) == list(dates)
        assert list(sc.read(path, dayfirst=True).t) == list(dates)
