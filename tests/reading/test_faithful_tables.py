"""Ids and indexes arrive as they were, and both parsers of text give one table."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import schurcast as sc
from schurcast.reading.formats import parsers
from schurcast.reading.formats.detect import read_table
from schurcast.reading.formats.folders import listed_files
from schurcast.reading.formats.memory import table_in_memory
from schurcast.reading.options import Options

Y = np.random.default_rng(0).normal(size=24).round(3)
DAYS = pd.date_range("2024", periods=24)


def table_of(content, **options):
    return read_table(next(listed_files(io.BytesIO(content), Options())), Options(**options))


def cells(table, column):
    return [None if pd.isna(cell) else cell for cell in table.frame[column].tolist()]


@pytest.fixture(params=["pandas", "pyarrow"])
def parser(request, monkeypatch):
    monkeypatch.setattr(parsers, "_ARROW_FROM", 0 if request.param == "pyarrow" else np.inf)


@pytest.mark.parametrize("first", [5, 2**53 + 1, 2**60 + 1, 2**63 + 1])
def test_whole_ids_beside_a_null(parser, first):
    ids = [first, first + 1, None] * 8
    arrow = pa.table({"key": pa.array(ids, pa.uint64() if first > 2**63 else pa.int64()), "y": Y})
    pq.write_table(arrow, stream := io.BytesIO())
    polars = pl.from_arrow(arrow)
    tables = [table_in_memory(data, Options()) for data in (arrow, *arrow.to_batches(), polars)]
    for table in (*tables, table_of(stream.getvalue()), table_of(polars.write_csv().encode())):
        assert cells(table, 0) == ids


@pytest.mark.parametrize(
    "ids", [["1.1", "1.10"], ["007", "7"], ["2.50", "3.25"], ["12", "012", "0012"], ["1", "1.0"]]
)
@pytest.mark.parametrize("seed", range(3))
def test_ids_keep_their_spelling(parser, ids, seed):
    rng = np.random.default_rng(seed)
    length = [4, 30, 500][seed]  # the second id may lie beyond the rows that are sampled
    others = {"t": np.tile(np.arange(length), len(ids)), "y": rng.normal(size=length * len(ids))}
    frame = pd.DataFrame(others)
    frame.insert(seed, name := ["plot", "id", "code"][seed], np.repeat(ids, length))
    reading = sc.read(io.StringIO(frame.to_csv(index=False)), id=name)
    assert reading.ids.tolist() == frame[name].tolist()
    assert_array_equal(reading.y, frame["y"])


@pytest.mark.parametrize(
    ("index", "times"),
    [
        (DAYS, DAYS),
        (DAYS.tz_localize("Asia/Tokyo").rename("when"), DAYS.tz_localize("Asia/Tokyo")),
        (DAYS.strftime("%Y-%m-%d"), DAYS),
        (DAYS.to_period("D"), DAYS),
        (DAYS - DAYS[0], np.arange(24)),
        (pd.RangeIndex(2024, 2000, -1), np.arange(2024, 2000, -1)),
        (pd.Index(Y + 9), Y + 9),
    ],
)
def test_an_index_gives_the_times(index, times):
    series = pd.Series(Y, index)
    for data in (series, series.rename("sales"), series.to_frame("sales")):
        reading = sc.read(data)
        assert reading.t.tolist() == times.tolist()
        assert_array_equal(reading.y, Y)


@pytest.mark.parametrize("names", [("unique_id", "ds"), (None, None)])
@pytest.mark.parametrize("times", [DAYS[:12], np.arange(12) + 1990])
def test_an_index_gives_the_ids(names, times):
    series = pd.Series(Y, pd.MultiIndex.from_product([["a", "b"], times], names=names))
    frames = {name: pd.DataFrame({"t": times, "y": series[name].to_numpy()}) for name in "ab"}
    for data in (
        series,
        series.to_frame("y"),
        series.reset_index(1).set_axis(["t", "y"], axis=1),
        pd.concat(frames),
    ):
        reading = sc.read(data)
        assert (reading.ids.tolist(), reading.t.tolist()) == (
            [*"a" * 12, *"b" * 12],
            2 * times.tolist(),
        )


def test_an_index_that_tells_nothing_is_dropped():
    frame = pd.DataFrame({"t": np.arange(24) / 2, "y": Y})
    for data in (
        frame[Y > 0],
        pd.concat([frame[:12], frame[12:].reset_index(drop=True)]),
        frame.set_index("t", drop=False),
    ):
        assert table_in_memory(data, Options()).names == ["t", "y"]
    assert sc.read(pd.Series(Y)).t is None


@pytest.mark.parametrize("row", [0, 1, 23])
def test_a_line_break_within_a_name(parser, row):
    names = ["York"] * 24
    names[row] = 'Leeds,\n"North"'
    text = pd.DataFrame({"store": names, "date\n(local)": DAYS, "y": Y}).to_csv(index=False)
    for content in (text, text.rstrip()):
        table = table_of(content.encode())
        assert (cells(table, 0), table.names[1], table.options.notes) == (names, "date (local)", [])


def test_a_total_without_a_time_is_no_series():
    text = pd.DataFrame({"store": "York", "date": DAYS, "y": Y}).to_csv(index=False)
    table = table_of(f"{text}Total,,{Y.sum()}\n".encode())
    assert (len(table.frame), "after the data" in table.options.notes[0]) == (24, True)


CELLS = {
    "float": st.floats(allow_nan=False, allow_infinity=False, width=64).map(repr),
    "rounded": st.integers(-300, 300).map(lambda k: f"{k / 100:.2f}"),
    "integer": st.integers(-(2**62), 2**62).map(str),
    "id": st.sampled_from(["7", "12", "007"]),
    "name": st.sampled_from(["York", "NA", '"a,b"', '"two\nlines"', "Zürich", '""']),
    "date": st.dates(DAYS[0].date(), DAYS[-1].date()).map(str),
}
ODD_CELLS = ["", "NA", "nan", "nan(1)", " 4", "4 ", " NA", "+5", "0x10", "1e3", "inf", "-Infinity"]
ODD_CELLS += [
    "1,5",
    "twelve",
    ">3",
    "True",
    '"5"',
    ' "5"',
    '5"',
    '"5',
    "1_0",
    "1d2",
    "#N/A",
    "9" * 25,
]


@st.composite
def texts(draw):
    kinds = ["float", *draw(st.lists(st.sampled_from(list(CELLS)), min_size=1, max_size=4))]
    rows = draw(st.lists(st.tuples(*map(CELLS.get, kinds)).map(list), min_size=8, max_size=20))
    for cell in draw(st.lists(st.sampled_from(ODD_CELLS), max_size=2)):
        rows[draw(st.integers(5, len(rows) - 2))][draw(st.integers(0, len(kinds) - 1))] = cell
    delimiter = draw(st.sampled_from(",;\t"))
    lines = [delimiter.join(row) for row in [kinds, *rows]]
    lines.insert(6, draw(st.sampled_from(["", "", " ", "# 1, 2", lines[0], "1"])))
    return draw(st.sampled_from(["\n", "\r\n"])).join([*lines, ""]).encode()


def outcome(content, arrow_from):
    """Each column's cells or numbers, or the error in their place; and the notes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parsers, "_ARROW_FROM", arrow_from)
        patch.setattr(parsers, "CHUNK", 200)
        patch.setattr("schurcast.reading.formats.text._LINES", 5)  # odd cells come as a surprise
        try:
            table = table_of(content)
            columns = [
                repr(table.numbers(c).tolist()) if what == "number" else cells(table, c)
                for c, what in enumerate(table.kinds)
            ]
        except sc.InputError as error:
            return str(error)
    return columns, table.options.notes


@given(texts())
@settings(max_examples=50)
def test_both_parsers_agree(content):
    assert outcome(content, 0) == outcome(content, np.inf)


@pytest.mark.parametrize("usual", ["{}", "{}.25", "7", "York", "2024-01-1{}"])
def test_both_parsers_agree_on_each_odd_cell(usual):
    for odd in ODD_CELLS:
        rows = (f"{k}.5,{odd if k == 7 else usual.format(k)}\n" for k in range(10))
        content = "".join(["t,y\n", *rows]).encode()
        assert outcome(content, 0) == outcome(content, np.inf), odd


def test_pyarrow_reads_a_plain_file_without_pandas(monkeypatch):
    rng = np.random.default_rng(1)
    stamps = pd.date_range("2024", periods=5000, freq="min")
    y = np.where(rng.random(5000) < 0.1, np.nan, rng.normal(size=5000))
    frame = pd.DataFrame({"id": np.repeat(["a", "b,c"], 2500), "ds": stamps, "y": y, "dy": "0.10"})
    monkeypatch.delattr(parsers, "_by_pandas")
    reading = sc.read(io.StringIO(frame.to_csv(index=False)))
    assert_array_equal(reading.t, stamps)
    assert_array_equal(reading.y, y)
    assert (reading.ids.tolist(), set(reading.dy[~np.isnan(y)])) == (frame["id"].tolist(), {0.1})
