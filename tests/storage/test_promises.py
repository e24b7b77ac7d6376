"""Every later release must open the files and pickles of every earlier one."""

import json
import pickle
import pickletools
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from record import FORMAT, TABLES, describe_saved_object, load_recorded

import countmodels as cm
import countmodels.formula.api as cmf
from countmodels.base._storage import results_from_state
from countmodels.storage import _archive

STORAGE_DIRECTORY = Path(__file__).parent
FILES = sorted(STORAGE_DIRECTORY.glob("format*/*.zip"))
PICKLES = sorted(STORAGE_DIRECTORY.glob("format*/*.pickle"))
# An updated PooledLevel keeps earlier seasonal factors, which its model would re-estimate. A GMM
# fit has no likelihood.
WITH_MODELS = [
    path for path in PICKLES if not re.search("Monitor|Outbreaks|Updated|PanelFeedback", path.stem)
]
CURRENT = sorted(STORAGE_DIRECTORY.glob(f"format{FORMAT}/*.zip"))
MODELS = {getattr(cmf, name).__self__.__name__ for name in cmf.__all__}


def load_pickle(path):
    return pickle.loads(path.read_bytes())


@pytest.mark.parametrize(
    "path", FILES + PICKLES, ids=lambda path: str(path.relative_to(STORAGE_DIRECTORY))
)
def test_saved_files_load_and_forecast_as_recorded(path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    loaded = load_recorded(path) if path.suffix == ".zip" else load_pickle(path)[0]
    actual = describe_saved_object(loaded)
    assert_allclose(actual.pop("values"), expected.pop("values"), rtol=1e-8, atol=1e-12)
    assert actual == expected
    if hasattr(loaded, "model"):
        assert type(loaded.model).__name__ in str(loaded.summary())
        assert len(loaded.resid) >= 88


@pytest.mark.parametrize("path", WITH_MODELS, ids=lambda p: p.stem)
def test_pickled_models_preserve_loglike(path):
    results, model = load_pickle(path)
    assert type(model) is type(results.model)
    assert type(model).__name__ == path.stem or path.stem not in MODELS
    if path.stem == "PooledLevel" and int(path.parent.name.removeprefix("format")) < 11:
        # Those estimates have no shared trend, which the model now includes.
        with pytest.warns(cm.WorkflowWarning, match="1 of 6 series"):
            refitted = model.fit()
        assert refitted.resid.index.equals(results.resid.index)
        results = refitted
    assert model.loglike(results.params) == pytest.approx(results.llf, rel=1e-8)


def test_pickled_gmm_model_reproduces_estimates():
    results, model = load_pickle(STORAGE_DIRECTORY / "format11/PanelFeedback.pickle")
    assert_allclose(model.fit().params, results.params, rtol=1e-6)


def read_archive(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@pytest.mark.parametrize("path", [p for p in CURRENT if p.stem not in TABLES], ids=lambda p: p.stem)
def test_resave_matches_recorded_archive(path, tmp_path):
    load_recorded(path).save(tmp_path / "again")
    expected = read_archive(path)
    actual = read_archive(tmp_path / "again")
    for files in (expected, actual):
        files["state.json"] = re.sub(rb'\["release", "[^"]*"\]', b"", files["state.json"])
    assert actual == expected


def get_pickled_names(stream):
    texts = [text for _, text, _ in pickletools.genops(stream) if isinstance(text, str)]
    return {text for text in texts if text.startswith("countmodels") or "_from_state" in text}


@pytest.mark.parametrize("path", PICKLES, ids=lambda path: str(path.relative_to(STORAGE_DIRECTORY)))
def test_pickles_reference_only_recorded_functions(path):
    recorded = path.read_bytes()
    assert get_pickled_names(pickle.dumps(pickle.loads(recorded))) == get_pickled_names(recorded)


def test_every_model_has_saved_file():
    assert {path.stem for path in FILES} == {path.stem for path in PICKLES} | set(TABLES)
    assert {path.stem for path in CURRENT} >= MODELS | {"Monitor"}


def load_modified_format1(path, formula, **time):
    """Write and load a format 1 file with the given `formula` and `time` axis."""
    state = _archive.read_archive(STORAGE_DIRECTORY / "format1/INGARCH.zip")
    panel = state["panel"]
    panel["design"]["formula"] = formula
    for axis in (panel["time"], panel["design"]["time"]):
        axis.update(time, kind="datetime", freq=None)
    _archive.write_archive(path, state)
    return cm.load(path)


def test_format1_seasonal_terms_use_row_index(tmp_path):
    days = pd.date_range("2020-01-01", periods=93).delete([5, 6, 40]).to_numpy()
    time = {"labels": days, "zone": None, "step": pd.offsets.Day(), "regular": False}
    results = load_modified_format1(tmp_path / "old", "a ~ center(x) + fourier(7, 1)", **time)
    results.save(tmp_path / "new")
    for loaded in (results, cm.load(tmp_path / "new")):
        sine = loaded.model.exog[:, 1]
        assert_allclose(sine, np.sin(2 * np.pi * np.arange(90) / 7), atol=1e-12)


@pytest.mark.parametrize(
    ("zone", "ending"), [("tzutc()", "+00:00"), ("tzoffset(None, 3600)", "+01:00")]
)
def test_format1_text_time_zones_are_parsed(zone, ending, tmp_path):
    hours = pd.date_range("2020-01-01", periods=90, freq="h").to_numpy()
    time = {"labels": hours, "zone": zone, "step": pd.offsets.Hour()}
    results = load_modified_format1(tmp_path / "old", "a ~ center(x) + fourier(12, 1)", **time)
    assert results.fittedvalues.index[0].isoformat().endswith(ending)


def test_format1_validates_function_by_loglike():
    with pytest.warns(cm.StorageWarning, match="'mean' gives other values"):
        state = _archive.read_archive(STORAGE_DIRECTORY / "format1/NonlinearINARCH.zip", True)
        state["options"]["mean"] = lambda last, params: params[0] + params[1] * last
        results_from_state(state)
