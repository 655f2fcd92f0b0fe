"""Public data with published answers, through the command line."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose


@pytest.mark.parametrize(
    ("file", "options", "period", "tolerance"),
    [
        ("stars/51peg.txt", [], 4.23079, 1e-5),
        ("stars/LINEAR_11375941.csv", [], 2.58014 / 24, 1e-5),
        ("stars/OGLE-LMC-CEP-0227.dat", [], 3.797, 1e-4),
        ("stars/tev-000119-lc.ecsv", [], 3.9, 5e-3),
        ("series/SN_m_tot_V2.0.csv", ["--value", 4], 11 * 365.25, 0.01),
        ("series/co2_mm_mlo.txt", ["--value", 4, "--given", "quadratic"], 365.25, 1e-3),
        ("series/international-airline-passengers.csv", ["--given", "linear"], 365.25, 0.01),
        ("series/PJME_hourly.csv.gz", [], 1, 1e-4),
        ("tides/can1998.dtf", [], 12.4206 / 24, 1e-4),
        ("tides/VLISSGN_2018.noos.gz", [], 1 / 1.9323, 1e-4),
        (
            "geodesy/P156.pbo.final_igs08.pos.gz",
            ["--value", "dU", "--given", "linear"],
            365.25,
            0.02,
        ),
        (
            "surveys/u222-atlas.txt.gz",
            ["--nterms", 8, "--pmin", 0.5, "--pmax", 1, "--noise", "fitted"],
            0.664525,
            1e-4,
        ),
    ],
)
def test_strongest_period(cli, data, file, options, period, tolerance):
    assert cli("scan", data / file, *options)[1]["period"][0] == pytest.approx(
        period, rel=tolerance
    )


@pytest.mark.parametrize(
    ("star", "fmax", "frequencies", "amplitudes"),
    [
        ("kic11754974", 24.4, [16.344755, 21.399003, 20.9074, 20.94355], [51.91, 10.98]),
        (
            "kic9651065",
            48,
            [19.477674, 21.712134, 30.801897, 17.699416],
            [1.928, 0.850, 0.699, 0.609],
        ),
    ],
)
def test_kepler_stars(cli, data, star, fmax, frequencies, amplitudes):
    _, table, _ = cli(
        "extract", data / f"stars/{star}_lc.txt.gz", "--fmax", fmax, "--max-components", 4
    )
    assert_allclose(table["frequency"], frequencies, atol=5e-5)
    assert_allclose(1e3 * table["amplitude"][: len(amplitudes)], amplitudes, rtol=5e-3)
    assert table["alias"].notna().tolist() == [f > 24.47 for f in frequencies]


def test_tides(cli, data):
    files = sorted(data.glob("tides/CO-OPS*"))
    assert "--value" in cli("extract", *files)[2]
    _, table, _ = cli("extract", *files, "--value", "verified", "--fmax", 8, "--max-components", 20)
    for hours, metres in {12.4206: 0.569, 23.9345: 0.329, 25.8193: 0.194, 12.0: 0.136}.items():
        nearest = table.iloc[(24 * table["period"] - hours).abs().argmin()]
        assert (24 * nearest["period"], 0.3048 * nearest["amplitude"]) == pytest.approx(
            (hours, metres), abs=4e-3
        )


@pytest.mark.parametrize(("nterms", "right"), [(1, 369), (3, 411)])
def test_stripe_82(cli, data, nterms, right):
    options = "--time 6 --value 7 --error 8 --fmin 1 --fmax 5 --df 4e-5 --top 1 --nterms".split()  # noqa: SIM905
    _, table, _ = cli("search", data / "stars/stripe82.tar.gz", *options, nterms)
    periods = pd.read_csv(data / "stars/stripe82-periods.csv", index_col="Num")["Per"]
    truth = periods[table["unique_id"].str.removeprefix("table1/").astype(int)].to_numpy()
    assert np.sum(np.abs(table["period"] / truth - 1) < 1e-3) >= right


@pytest.mark.parametrize(
    ("file", "options", "stamp", "value", "note"),
    [
        ("series/DGS10.csv", [], "2018-03-15", 2.81, "128 rows, 6 without a value"),
        ("series/GLB.Ts+dSST.txt", [], "2013-07-01", 67, "years by months"),
        (
            "series/PJME_hourly.csv.gz",
            [],
            "2018-08-03 01:00:00",
            35486,
            "4 repeated time(s) were averaged.\nOf 145,392 steps, 30 had no value and were filled",
        ),
        ("series/basiron.dat", [], 476, 657, "476 rows"),
        ("series/anderson1.dat", ["--layout", "wrapped"], 200, 49.4, "across"),
        ("m4/Hourly-train.csv.gz", [], 700, 684, "one series a row"),
    ],
)
def test_series_end_where_they_should(cli, data, file, options, stamp, value, note):
    _, table, notes = cli("forecast", data / file, "-h", 1, "--method", "naive", *options)
    assert (table["ds"][0], table["forecast"][0]) == (stamp, value)
    assert note in notes
