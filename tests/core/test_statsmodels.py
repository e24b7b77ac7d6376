"""The statsmodels interface of every model and results class."""

import csv
import inspect
import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel, LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import build_daily_table, counts, ignore_package_warnings
from registry import CASES, every_case

PAIR = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 150)
FITS = {name: case.results for name, case in CASES.items()}
FITS["copula"] = lambda: cm.CopulaCHARN(PAIR, margins="none").fit()
# This model is not stationary, so it has no case in the registry.
FITS["unobserved-components"] = lambda: cmf.unobserved_components(
    "y ~ step('2021-05-01')", build_daily_table(counts())
).fit()
every_fit = pytest.mark.parametrize("fitted", FITS.values(), ids=FITS)


def list_inherited_members(instance, parent):
    return [
        name for name in dir(parent) if not name.startswith("_") and hasattr(type(instance), name)
    ]


@every_fit
def test_inherited_members_work_or_raise_with_explanation(fitted, tmp_path):
    with ignore_package_warnings():
        results = fitted().model.fit()
        param_name = results.params.index[(results.bse > 0).to_numpy()][0]
        row = 1.0 * (results.params.index == param_name)[None]
        arguments = {"params": results.params, "r_matrix": row, "path": tmp_path / "fit"}
        arguments |= {"model": results.model, "term_name": param_name}
        results.save(arguments["path"])
        instances = [(results.model, GenericLikelihoodModel), (results, LikelihoodModelResults)]
        for instance, parent in instances:
            # `from_formula` needs a formula and a frame, and `remove_data` is called last.
            names = [
                k
                for k in list_inherited_members(instance, parent)
                if k not in ("from_formula", "remove_data")
            ]
            for name in names:
                if not callable(member := getattr(instance, name)):
                    continue
                required_arguments = [
                    arguments[parameter.name]
                    for parameter in inspect.signature(member).parameters.values()
                    if parameter.default is parameter.empty
                    and parameter.kind is parameter.POSITIONAL_OR_KEYWORD
                ]
                try:
                    member(*required_arguments)
                except (NotImplementedError, cm.InputError) as error:
                    assert len(str(error).split()) > 5, name
        results.remove_data()
    assert results.model.endog is None


@every_fit
def test_repr_and_summary_describe_objects(fitted):
    with ignore_package_warnings():
        results = fitted()
        for instance in (results.model, results, results.get_forecast(1)):
            assert "0x" not in repr(instance)
            assert "<table" in instance._repr_html_()
        assert type(results.model).__name__ in repr(results)
        assert_allclose(results.summary2().tables[1]["Std.Err."], results.bse)
    assert results.model.nloglike(results.params) == pytest.approx(-results.llf, rel=1e-4)
    assert_allclose(results.model.expandparams(results.params), results.params)


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    shift = ["day", "late", "night"] * 40
    return build_daily_table(
        rng.negative_binomial(6, 0.5, 120), x=rng.uniform(1, 2, 120), shift=shift
    )


def test_html_repr_escapes_labels(data):
    results = cm.auto_fit("y ~ Q('<i>')", data.rename(columns={"x": "<i>"}), family="negbin")
    with ignore_package_warnings():
        outcomes = [
            results, results.model, results.test_serial_correlation(), results.bootstrap(5),
            results.get_margeff(), results.counterfactual("Q('<i>')"),
            cm.backtest(results.model, -2), cm.select_order(results.model, obs_lags=[0, 1]),
            results.monitor(5, replications=19),
        ]  # fmt: skip
    for outcome in outcomes:
        assert "<table" in outcome._repr_html_()
        assert "<i>" not in outcome._repr_html_()


@pytest.mark.parametrize("term", ["shift", "C(shift, Sum)"])
def test_static_regression_matches_statsmodels(data, term):
    options = {"link": "log", "family": "poisson", "obs_lags": 0, "mean_lags": 0, "exposure": "x"}
    with ignore_package_warnings():
        results = cmf.ingarch(f"y ~ {term}", data, **options).fit(cov_type="nonrobust")
    reference_results = smf.poisson(f"y ~ {term}", data, exposure=data["x"]).fit(disp=False)
    actual, expected = (
        fit.t_test_pairwise(term).result_frame for fit in (results, reference_results)
    )
    pd.testing.assert_frame_equal(actual, expected, rtol=1e-4)
    assert results.llnull == pytest.approx(reference_results.llnull)
    assert "late" in str(summary_col([results, reference_results]))
    with pytest.raises(cm.InputError, match="not a covariate"):
        results.t_test_pairwise("Intercept")


def test_llnull_uses_model_family(data):
    results = cmf.ingarch("y ~ x", data, link="multiplicative", family="negbin").fit()
    assert results.llnull == pytest.approx(smf.negativebinomial("y ~ 1", data).fit(disp=False).llf)
    k = len(results.params)
    assert results.aicc == pytest.approx(-2 * results.llf + 2 * k * 120 / (120 - k - 1))


@every_case
def test_llnull_is_between_constant_poisson_and_llf(case):
    results = case.results()
    observed = (results.resid + results.fittedvalues).round().to_numpy()
    poisson_loglike = stats.poisson.logpmf(observed, observed.mean(axis=0)).sum()
    nests_poisson = case.options.get("innovation") not in ("geometric", "nonparametric")
    assert (poisson_loglike if nests_poisson else -np.inf) - 1e-4 <= results.llnull < results.llf


def test_use_t_applies_to_all_tests_and_is_saved(data, tmp_path):
    model = cmf.ingarch("y ~ x + shift", data[:20], link="log", family="negbin", mean_lags=0)
    by_option = model.fit(use_t=True)
    by_attribute = model.fit()
    by_attribute.use_t = True
    by_option.save(tmp_path / "fit")
    for results in (by_option, by_attribute, cm.load(tmp_path / "fit")):
        distribution = stats.t(20 - 6)
        score = results.tvalues["x"]
        pvalues = [
            results.pvalues["x"], results.t_test("x").pvalue, results.wald_test("x").pvalue,
            results.wald_test_terms().table.loc["x", "pvalue"],
        ]  # fmt: skip
        assert_allclose(list(map(float, pvalues)), 2 * distribution.sf(abs(score)))
        assert_allclose(
            np.ptp(results.conf_int().loc["x"]), 2 * distribution.isf(0.025) * results.bse["x"]
        )
        assert " t " in str(results.summary())


@pytest.mark.parametrize("label", ["a, b", 'say "hi"', "=SUM(A1)", "@x", "-2+3", "+x"])
def test_csv_label_is_single_text_cell(label):
    x = pd.Series(np.cos(np.arange(120)), name=label)
    results = cm.INGARCH(counts(), -x, link="log").fit()
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(results.summary().as_csv()))}
    cells = rows[f"'{label}" if label[0] in "=@+-" else label]
    assert_allclose(float(cells[0]), results.params[label], atol=1e-4)
    assert float(cells[4]) < 0


def test_extra_notes_follow_builtin_notes_in_every_format():
    summary = cm.INGARCH(counts()).fit().summary()
    summary.add_extra_txt(["Draft."])
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert 0 < text.index("one-sided") < text.index("Draft.")
