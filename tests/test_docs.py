"""The README's examples run. `make docs` runs those of the manual, and checks their output."""

import re

import pytest

import countmodels as cm
import countmodels.formula.api as cmf
from executed import IMAGE, PAGES, ROOT, execute_page, is_stale

TEXTS = {page: page.read_text("utf-8") for page in PAGES}
PAGE = "```python\nprint('mean', 2 / 3)\n```\n\n```text\n{}\n```\n"


def test_readme_examples_run_and_warn_as_shown(tmp_path, monkeypatch):
    page = ROOT / "README.md"
    monkeypatch.delenv("COUNTMODELS_REFERENCE_DIR", raising=False)
    rendered = execute_page(page, tmp_path)
    warning_pattern = re.compile(r"^\w+Warning(?=: )", re.M)
    assert warning_pattern.findall(rendered) == warning_pattern.findall(TEXTS[page])


@pytest.mark.parametrize(
    ("recorded", "expected"),
    [("mean 0.667", False), ("mean  0.67", False), ("mean 0.6000", True), ("mode 0.667", True)],
)
def test_changed_output_is_stale(recorded, expected, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(PAGE.format(recorded))
    assert is_stale(page.read_text(), execute_page(page)) == expected


def test_image_files_match_page_links():
    links = [(page, link) for page in PAGES for _, link in IMAGE.findall(TEXTS[page])]
    linked_paths = sorted((page.parent / link).resolve() for page, link in links)
    assert linked_paths == sorted((ROOT / "docs" / "images").iterdir())


def test_api_page_lists_public_interface():
    listed = set(TEXTS[ROOT / "docs" / "api.md"].split())
    prefixes = {cm: "", cmf: "formula.api.", cm.copula: "copula.", cm.datasets: "datasets."}
    names = {
        prefix + name
        for module, prefix in prefixes.items()
        for name in module.__all__
        if callable(getattr(module, name))
    }
    assert names <= {name.removeprefix("~") for name in listed}
