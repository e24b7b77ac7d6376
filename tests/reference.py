"""Real series and values from other software, which do not ship with the project."""

import json
import os
from functools import cache
from pathlib import Path

import pandas as pd
import pytest

DIRECTORY = Path(os.environ.get("COUNTMODELS_REFERENCE_DIR", Path(__file__).parents[2] / "shared"))
SKIP_REASON = f"no reference data in {DIRECTORY}; set COUNTMODELS_REFERENCE_DIR"


def _get_path(name):
    if not DIRECTORY.is_dir():
        pytest.skip(SKIP_REASON)
    return DIRECTORY / name


def table(name):
    return pd.read_csv(_get_path(name))


@cache
def peers():
    return json.loads(_get_path("reference/peers.json").read_text())


@cache
def independent():
    return json.loads(_get_path("reference/independent.json").read_text())


@cache
def families():
    return json.loads(_get_path("reference/families.json").read_text())


def cases(read):
    """Parameters for a test from the mapping that `read` returns, or one skipped case."""
    if not DIRECTORY.is_dir():
        return [pytest.param(None, marks=pytest.mark.skip(SKIP_REASON))]
    return [pytest.param(case, id=name) for name, case in read().items()]
