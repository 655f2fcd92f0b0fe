"""The files that each release wrote give the answers that it gave, and every method works."""

import json

import numpy as np
import pytest
from matplotlib.figure import Figure

import schurcast as sc
from saved_cases import CASES, HORIZON, SAVED, answers

RECORDED = {
    f"{path.parent.name}/{name}": recorded
    for path in sorted(SAVED.glob("v*/answers.json"))
    for name, recorded in json.loads(path.read_text()).items()
}
pytestmark = pytest.mark.filterwarnings("ignore::schurcast.SchurcastWarning")


def differences(found, recorded, where, tolerance):
    """A later release may add entries to a mapping, but change none."""
    if isinstance(recorded, dict) and isinstance(found, dict):
        pairs = [(found.get(key), item, f"{where}.{key}") for key, item in recorded.items()]
    elif isinstance(recorded, list) and isinstance(found, list) and len(found) == len(recorded):
        pairs = [(a, b, where) for a, b in zip(found, recorded, strict=True)]
    else:
        is_number = isinstance(recorded, float)
        expected = pytest.approx(recorded, rel=tolerance, abs=1e-7) if is_number else recorded
        return [] if recorded is None or found == expected else [f"{where}: {found} for {recorded}"]
    return [line for pair in pairs for line in differences(*pair, tolerance)]


def opened(name):
    return sc.load(SAVED / f"{name}.zip"), CASES[name.partition("/")[2]]


@pytest.mark.parametrize("name", RECORDED)
def test_answers_are_those_of_the_release(name, tmp_path):
    result, case = opened(name)
    found, recorded = answers(result, case), RECORDED[name]
    if name.endswith("harmonic-paper") and "fitted" in recorded:
        # Fits to 5 and 7 samples have as many columns, so every frequency ties and rounding picks.
        recorded["fitted"][5] = recorded["fitted"][7] = None
    assert differences(found, recorded, name, 1e-6) == []
    result.save(tmp_path / "again.zip")
    again = answers(sc.load(tmp_path / "again.zip"), case, without=["fitted"])
    assert differences(found, again, name, 1e-9) == []
    assert type(result).__name__ in repr(result)


@pytest.mark.parametrize("name", [name for name in RECORDED if "/fit" not in name])
def test_models_can_be_updated(name):
    model, case = opened(name)
    before = model.predict(HORIZON, **case.ask).to_frame()
    later = model.update(**case.new or {"new_values": [[1.0], [0.0]]})
    after = later.predict(HORIZON, 95, **case.ask).to_frame()
    assert after.iloc[0, 1] > before.iloc[0, 1]
    assert (np.diff(after[["lower_95", "forecast", "upper_95"]], axis=1) >= 0).all()


@pytest.mark.parametrize(
    "name", ["v1/fit-given", "v1/fit-zone", "v2/fit-bands", "v2/fit-tides", "v1/esprit"]
)
def test_plots_are_drawn(name, tmp_path):
    assert isinstance(opened(name)[0].plot(tmp_path / "plot.png"), Figure)
