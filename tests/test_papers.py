"""Every call in `docs/papers.md` runs."""

import re
from pathlib import Path

import pytest

from countmodels.core._specification import get_specification
from helpers import ignore_package_warnings

PAGE = (Path(__file__).parents[1] / "docs" / "papers.md").read_text("utf-8")
(SETUP_CODE,) = re.findall(r"^```python\n(.*?)^```", PAGE, re.M | re.S)
PAPERS = {
    section.partition("\n")[0]: section for section in re.split(r"^## ", PAGE, flags=re.M)[1:]
}
RESAMPLING_CALL = re.compile(r"\.(test_gof|test_change|test_independence|monitor)\(")


def extract_calls(text):
    rows = [line.split("|") for line in text.splitlines() if line.startswith("|")]
    return [call for row in rows for call in re.findall(r"`(.+?)`", row[2])]


@pytest.mark.parametrize("paper", PAPERS)
def test_documented_calls_run(paper):
    namespace = {}
    exec(SETUP_CODE, namespace)
    assert len(extract_calls(PAPERS[paper])) > 5
    for call in extract_calls(PAPERS[paper]):
        with ignore_package_warnings():
            exec(RESAMPLING_CALL.sub(r".\1(replications=19, rng=0, ", call), namespace)


def test_documented_calls_specify_automatic_options():
    namespace = {}
    exec(SETUP_CODE, namespace)
    constructors = re.findall(r"cm\.[A-Z]\w+\((?:[^()]|\([^()]*\))*\)", PAGE)
    assert len(constructors) > 40
    for constructor in constructors:
        model = eval(constructor, namespace)
        names = set(get_specification(model).automatic.names)
        assert not names - ({"joint", "link"} if model.exog is None else set()), constructor
