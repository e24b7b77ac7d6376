"""What `load` evaluates and imports by default, and how it reports a damaged file."""

import io
import sys
import zipfile

import numpy as np
import pytest
from scipy import special  # noqa: F401 (a formula names it)

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import build_daily_table, counts

FRAME = build_daily_table(counts(), x=np.linspace(1, 2, 120), kind=np.resize(["a", "b", "c"], 120))


def save_fit(term, path):
    results = cmf.ingarch(f"y ~ {term}", FRAME, mean_lags=0).fit()
    results.save(path)
    return results


def halve_values(values):
    return values / 2


@pytest.mark.parametrize(
    "term",
    [
        "np.log(x) + I(x ** 2 / np.pi)",
        "special.expit(x)",
        "C(kind, Treatment('b')) + center(x)",
        "bs(x, df=3) + fourier(7, 1)",
        "I(kind == 'a') + step('2021-04-01')",
    ],
)
def test_load_evaluates_safe_terms(term, tmp_path):
    expected = save_fit(term, tmp_path / "fit")
    assert cm.load(tmp_path / "fit").llf == expected.llf


@pytest.mark.parametrize(
    ("term", "quoted"),
    [
        ("I(x - x.mean())", "x.mean()"),
        ("I(x * len('ab'))", "len('ab')"),
        ("I(x[:])", "x[:]"),
        ("np.where(x > 1.5, x, 0)", "np.where"),
        ("halve_values(x)", "halve_values"),
    ],
)
def test_load_quotes_unsafe_expression_and_accepts_trust(term, quoted, tmp_path):
    expected = save_fit(term, tmp_path / "fit")
    with pytest.raises(cm.InputError, match="trusted=True") as raised:
        cm.load(tmp_path / "fit")
    assert quoted in str(raised.value)
    assert cm.load(tmp_path / "fit", trusted=True).llf == expected.llf


def test_load_accepts_function_from_namespace(tmp_path):
    expected = save_fit("halve_values(x)", tmp_path / "fit")
    assert cm.load(tmp_path / "fit", {"halve_values": halve_values}).llf == expected.llf


def test_load_does_not_evaluate_rejected_expression(tmp_path):
    marker = tmp_path / "marker"
    save_fit(f"I(x + bool(open({str(marker)!r}, 'w').close()))", tmp_path / "fit")
    marker.unlink()
    with pytest.raises(cm.InputError, match="open"):
        cm.load(tmp_path / "fit")
    assert not marker.exists()


def test_load_does_not_import_module_that_file_names(tmp_path, monkeypatch):
    (tmp_path / "user_terms.py").write_text("def halve_values(x):\n    return x / 2\n")
    monkeypatch.syspath_prepend(tmp_path)
    import user_terms  # noqa: F401

    cmf.ingarch("y ~ user_terms.halve_values(x)", FRAME, mean_lags=0).fit().save(tmp_path / "fit")
    monkeypatch.delitem(sys.modules, "user_terms")
    with pytest.raises(cm.InputError, match="user_terms"):
        cm.load(tmp_path / "fit")
    assert "user_terms" not in sys.modules


def test_load_reports_any_flipped_bit_in_zip_directory():
    stream = io.BytesIO()
    expected = save_fit("x", stream).llf
    content = stream.getvalue()
    start = content.index(b"PK\x01\x02")
    error_count = 0
    for index in [*range(start, start + 46), *range(len(content) - 22, len(content))]:
        damaged = bytearray(content)
        damaged[index] ^= 0x10
        try:
            assert cm.load(io.BytesIO(damaged)).llf == expected
        except cm.InputError:
            error_count += 1
    assert error_count > 10


@pytest.mark.parametrize("manifest", ["[]", "3", "null", '{"name": "other"}'])
def test_load_rejects_foreign_manifest(manifest, tmp_path):
    with zipfile.ZipFile(tmp_path / "other", "w") as archive:
        archive.writestr("state.json", manifest)
    with pytest.raises(cm.InputError):
        cm.load(tmp_path / "other")
