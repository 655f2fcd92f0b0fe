import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import reference
import schurcast as sc
from schurcast.data.saved import CLASSES

SAVED = Path(__file__).parent / "saved"
EXPECTED = json.loads((SAVED / "expected.json").read_text())


def answers(result):
    """What a kept file must give in every later release."""
    if isinstance(result, sc.Fit):
        return result.predict(
            pd.date_range("2024-03-01", periods=3, tz="UTC"), given=["a", "b", "a"]
        ).tolist()
    future = np.ones(3) if result.method.name == "Auto" else None
    frame = result.predict(3, future=future).to_frame()
    return [*frame["forecast"], *(getattr(stamp, "day_of_year", stamp) for stamp in frame["ds"])]


@pytest.mark.parametrize("name", EXPECTED)
def test_files_of_every_released_version_open(name):
    assert answers(sc.load(SAVED / name)) == pytest.approx(EXPECTED[name], rel=1e-7)


def test_renamed_fields_of_version_1_are_migrated():
    assert b'"outside"' in zipfile.ZipFile(SAVED / "v1-fit.zip").read("schurcast.json")
    assert sc.load(SAVED / "v1-fit.zip")._regressors.covariates.shape[0] == 2


def test_the_kept_files_hold_every_class():
    files = SAVED.rglob("*.zip")
    manifests = "".join(zipfile.ZipFile(file).read("schurcast.json").decode() for file in files)
    assert [name for name in CLASSES if f'"class": "{name}"' not in manifests] == []


@pytest.fixture
def saved(tmp_path, backend):
    t, y, dy = reference.light_curve(0)
    fit = sc.extract(
        t[::-1], np.where(t > 39, np.nan, y)[::-1], dy, given="linear", fmax=2, backend=backend
    )
    fit.save(tmp_path / "fit.zip")
    return fit, tmp_path / "fit.zip"


def test_fit_comes_back_whole(saved):
    fit, loaded = saved[0], sc.load(saved[1])
    pd.testing.assert_frame_equal(loaded.to_frame(), fit.to_frame())
    assert_array_equal(loaded.residual, fit.residual)
    assert_allclose(loaded.predict([50, 60]), fit.predict([50, 60]))
    assert (loaded.epoch, loaded.left_out) == (fit.epoch, fit.left_out)


@pytest.mark.cuda
def test_model_from_a_gpu_predicts_on_the_cpu(cupy, tmp_path):
    model = sc.Auto().fit(cupy.asarray(reference.seasonal_series(0)))
    model.save(tmp_path / "model.zip")
    assert_allclose(sc.load(tmp_path / "model.zip").predict(4).mean, model.predict(4).mean.get())


def test_damage_is_reported(tmp_path):
    content, path = (SAVED / "v1-fit.zip").read_bytes(), tmp_path / "fit.zip"
    middle = content.rindex(b"\x93NUMPY") + 130
    for damaged in (
        content[:-40],
        b"",
        content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :],
    ):
        path.write_bytes(damaged)
        with pytest.raises(sc.InputError, match="damaged"):
            sc.load(path)


@pytest.mark.parametrize(
    ("version", "content", "message"),
    [(99, None, "Upgrade"), (1, {"class": "Path", "fields": {}}, "damaged")],
)
def test_newer_versions_and_foreign_classes_are_refused(tmp_path, version, content, message):
    with zipfile.ZipFile(tmp_path / "x.zip", "w") as archive:
        archive.writestr(
            "schurcast.json",
            json.dumps({"format": "schurcast", "version": version, "content": content}),
        )
    with pytest.raises(sc.InputError, match=message):
        sc.load(tmp_path / "x.zip")


def test_code_is_never_saved(tmp_path):
    with pytest.raises(sc.InputError, match="no code"):
        sc.Harmonic.paper(basis=[np.sqrt], max_components=1).fit(reference.seasonal_series(0)).save(
            tmp_path / "x.zip"
        )
    assert not list(tmp_path.iterdir())
