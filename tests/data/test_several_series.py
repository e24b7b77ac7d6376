"""Wide, long and array input for every multivariate model."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import countmodels as cm
from helpers import counts, far_forecasts, ignore_package_warnings, raises_input_error

MONTHS = pd.period_range("2018-01", periods=80, freq="M", name="month")
CITIES = ["New York", "Zürich"]
KINDS = ["0-4", "15"]
LONG = {"time": "month", "modes": ["place", "kind"]}
MODELS = {
    "tensor": (cm.TensorINGARCH, KINDS, {"copula": "equicorrelation", "mean_effects": "none"}),
    "bivariate": (cm.BivariateINGARCH, KINDS[:1], {"joint": "gaussian", "mean_effects": "none"}),
    "bivariate-inar": (cm.BivariateINAR, KINDS[:1], {"innovation": "negbin"}),
    "threshold-inar": (cm.ThresholdINAR, KINDS[:1], {"threshold": 7}),
    "matrix-inar": (cm.MatrixINAR, KINDS, {}),
}
# These series are independent, which puts some models' dependence on its bound.
pytestmark = pytest.mark.filterwarnings("ignore::countmodels.BoundaryWarning")


class PanelCase:
    def __init__(self, model_class, kinds, options):
        self.model_class = model_class
        self.options = options
        columns = pd.MultiIndex.from_product([CITIES, kinds], names=LONG["modes"])
        values = np.column_stack([counts(80, seed) for seed in range(len(columns))])
        self.wide = pd.DataFrame(values, MONTHS, columns)
        self.array = values.reshape(80, 2, -1)
        rows = pd.MultiIndex.from_product(
            [MONTHS.astype(str), CITIES, kinds], names=["month", *LONG["modes"]]
        )
        self.long = pd.DataFrame({"n": values.ravel()}, rows).reset_index()
        self.long["rain"] = np.random.default_rng(0).uniform(size=len(rows))
        # The row of 2018-08 for the first series.
        self.row = 7 * len(columns)

    def fit(self, endog, exog=None, **options):
        return self.model_class(endog, exog, **self.options | options).fit()

    def formula(self, data, formula="n ~ 1", **options):
        return self.model_class.from_formula(formula, data, **LONG | self.options | options).fit()

    def changed(self, column, value):
        data = self.long.astype({column: object})
        data.loc[self.row, column] = value
        return data


@pytest.fixture(params=MODELS.values(), ids=MODELS)
def subject(request):
    return PanelCase(*request.param)


def test_input_formats_give_same_fit(subject):
    expected = subject.fit(subject.array).llf
    shuffled = subject.long.sample(frac=1, random_state=0)
    unused = pd.Categorical(shuffled["place"], [*CITIES, "nowhere"])
    fits = [
        subject.fit(subject.array.tolist()),
        subject.fit(np.asfortranarray(subject.array.astype(np.uint8))),
        subject.fit(subject.wide.iloc[::-1, ::-1].astype("Int64")),
        subject.fit(shuffled.drop(columns="rain"), **LONG),
        subject.formula(shuffled.assign(place=unused, n=" " + shuffled["n"].astype(str))),
        subject.formula(subject.long.reindex(range(-2, len(shuffled) + 2))),
        subject.formula(shuffled.set_index(["month", "place", "kind"])),
    ]
    assert [fit.llf for fit in fits] == pytest.approx([expected] * len(fits), abs=1e-9)
    assert fits[4].forecast().columns.equals(subject.wide.columns)
    assert str(fits[4].forecast().index[0]) == "2024-09"


def test_levels_follow_categorical_order(subject):
    results = subject.formula(
        subject.long.assign(place=pd.Categorical(subject.long["place"], CITIES[::-1]))
    )
    assert results.fittedvalues.columns[0][0] == "Zürich"
    expected = subject.fit(subject.wide).fittedvalues
    assert_allclose(results.fittedvalues[expected.columns], expected, rtol=1e-4)


# Thinning models also drop the terms that depend on a missing count.
DROPPED_TERM_COUNTS = {cm.BivariateINAR: [2, 2], cm.ThresholdINAR: [1, 2], cm.MatrixINAR: [1, 3]}


def test_missing_row_raises_unless_filled_or_skipped(subject):
    data = subject.long.drop(subject.row)
    with raises_input_error("2018-08", "New York,0-4", "fill_value=0", "'skip'"):
        subject.formula(data)
    assert subject.formula(data, fill_value=0).llf == subject.formula(subject.changed("n", 0)).llf
    skipped = subject.formula(data, missing="skip")
    assert skipped.llf == subject.formula(subject.changed("n", np.nan), missing="skip").llf
    dropped_counts = skipped.resid.isna().sum(axis=1)
    assert dropped_counts[dropped_counts > 0].tolist() == DROPPED_TERM_COUNTS.get(
        subject.model_class, [1]
    )
    assert np.isfinite(skipped.scores()).all()


@pytest.mark.parametrize("value", [-1, 2.5, np.inf, np.nan, "<5"])
def test_invalid_count_error_names_period_and_series(subject, value):
    with raises_input_error("2018-08", "New York,0-4"):
        subject.formula(subject.changed("n", value))
    wide = subject.wide.astype(object)
    wide.iloc[7, 0] = value
    with raises_input_error("2018-08", "New York,0-4"):
        subject.fit(wide)


def test_invalid_labels_raise(subject):
    with raises_input_error("duplicate", "2018-08"):
        subject.formula(subject.changed("place", "Zürich"))
    with raises_input_error("'place'", "case"):
        subject.formula(subject.changed("place", "new york "))
    for near_duplicate in ("New\N{NO-BREAK SPACE}York", "Zu\N{COMBINING DIAERESIS}rich"):
        data = subject.changed("place", near_duplicate)
        with raises_input_error("'place'", "encoding"):
            subject.formula(data, fill_value=0)
    with raises_input_error("'place'", "is missing"):
        subject.formula(subject.changed("place", None))
    with raises_input_error("'plaec'", "'place'"):
        subject.formula(subject.long, modes=["plaec"])
    with raises_input_error("missing period", "2018-08"):
        subject.fit(subject.wide.drop(MONTHS[7]))
    if subject.model_class is not cm.ThresholdINAR:
        with pytest.raises(cm.InputError, match="series"):
            subject.fit(subject.array[:, 0, 0])
    with pytest.raises(cm.InputError, match="parameters"):
        subject.fit(subject.wide[:2])
    with pytest.raises(TypeError, match="'colpua'"):
        subject.fit(subject.wide, colpua=1)


def test_series_specific_covariates(subject):
    rain = subject.long["rain"].to_numpy().reshape(subject.array.shape)
    past = subject.long[: 75 * subject.row // 7]
    future = subject.long.iloc[::-1]
    results = subject.formula(past, "n ~ rain")
    by_array = subject.fit(subject.array[:75], {"rain": rain[:75]})
    assert results.llf == pytest.approx(by_array.llf)
    assert_allclose(results.forecast(5, future), by_array.forecast(5, {"rain": rain[75:]}))
    assert results.append(subject.long[len(past) :]).nobs == 80 - results.model.hold_back
    with raises_input_error("'rain'", "2024-08", "Zürich"):
        results.forecast(5, future[1:])
    with pytest.raises(cm.InputError, match="'Bern'"):
        results.forecast(5, future.replace("Zürich", "Bern"))
    with raises_input_error("'rain'", "2018-08"):
        subject.formula(subject.changed("rain", np.nan), "n ~ rain")
    if subject.model_class is not cm.ThresholdINAR:
        negative = subject.changed("rain", -1)
        with pytest.raises(cm.InputError, match="link="):
            subject.formula(negative, "n ~ rain", link="identity")
        assert subject.formula(negative, "n ~ rain").converged
    with pytest.raises(cm.InputError, match="collinear"):
        subject.formula(subject.long, "n ~ rain + I(2 * rain)")
    with pytest.raises(cm.InputError, match="place"):
        subject.formula(subject.long, "n ~ place")


def test_fit_is_invariant_to_covariate_scale(subject):
    x = np.linspace(2000, 2006, 80)
    scaled_x = (x - 2003) / 2
    options = {} if subject.model_class is cm.ThresholdINAR else {"link": "log"}
    if subject.model_class is cm.MatrixINAR:
        scaled_x = x / 1e6
        options = {}
    with ignore_package_warnings():
        unscaled, scaled = (subject.fit(subject.array, v, **options) for v in (x, scaled_x))
    assert unscaled.llf == pytest.approx(scaled.llf, abs=1e-4)


def with_first_series(subject, values):
    array = subject.array.copy()
    array[:, 0, 0] = values
    return array


DEGENERATE_SERIES = {
    "zeros": [0] * 80,
    "constant": [7] * 80,
    "one event": [0] * 40 + [1] + [0] * 39,
    "seesaw": [0, 5] * 40,
    "run of zeros": np.r_[counts(15), [0] * 50, counts(15)],
    "outlier": np.r_[counts(40), 10**4, counts(39)],
}


@pytest.mark.parametrize("values", DEGENERATE_SERIES.values(), ids=DEGENERATE_SERIES)
@far_forecasts
def test_degenerate_series_fits_or_reports_cause(subject, values):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cm.CountModelsWarning)
        try:
            results = subject.fit(with_first_series(subject, values))
        except cm.InputError as error:
            assert len(set(values)) == 1 or "INGARCH" in str(error)
            assert "0,0" in str(error)
            return
        standard_errors = results.bse.drop("threshold", errors="ignore")
        assert np.isfinite(standard_errors).all() or caught or results.on_boundary.any()
    assert results.converged or cm.ConvergenceWarning in [warning.category for warning in caught]
    assert np.isfinite(results.llf)
    assert np.isfinite(results.get_forecast(2, repetitions=200).summary_frame()).all(axis=None)


def test_summary_and_plot_escape_labels(subject):
    results = subject.formula(subject.long.replace({"New York": "<b>x</b>", "Zürich": "a_b & $c$"}))
    with ignore_package_warnings():
        summary = results.summary()
    assert "<b>" not in summary.as_html()
    assert r"a\_b \& \$c\$" in summary.as_latex()
    figure = results.plot_effects()
    figure.canvas.draw()
    assert any(r"\$c\$" in label.get_text() for label in figure.axes[0].get_yticklabels())


def test_wide_formula_builds_order_one_tensor():
    data = pd.DataFrame({"b": counts(80), "a": counts(80, 1).astype(str)})
    results = cm.TensorINGARCH.from_formula("b + a ~ 1", data).fit()
    assert list(results.obs_effects["series"]) == ["b", "a"]
    assert results.llf == pytest.approx(cm.TensorINGARCH(data, obs_effects="full").fit().llf)


def test_tensor_fit_handles_large_counts_and_outlier():
    options = {"obs_effects": "scalar", "copula": "unstructured"}
    truth = [3e5, 4e5, 5e5, 0.4, 0.3, 0.5, 0.2, -0.3]
    large = cm.TensorINGARCH.simulate_from(truth, 300, series=3, rng=0, **options)
    results = cm.TensorINGARCH(large, **options).fit()
    assert np.abs((results.params - truth) / results.bse).max() < 4
    assert_allclose(
        results.params, results.model.fit(copula_likelihood="midpoint").params, atol=1e-4
    )
    small = np.column_stack([counts(60, seed) for seed in range(3)])
    small[30, 0] = 10**7
    with ignore_package_warnings():
        results = cm.TensorINGARCH(small, **options).fit()
        assert results.converged
        assert results.llf >= cm.TensorINGARCH(small, obs_effects="scalar").fit().llf


def test_tensor_limits_and_unidentified_effects():
    with pytest.raises(cm.InputError, match="limits"):
        cm.TensorINGARCH(np.ones((5, 30, 30)), obs_effects="full")
    with pytest.raises(cm.InputError, match="limits"):
        cm.TensorINGARCH(np.ones((5, 200)), copula="unstructured")
    model = cm.TensorINGARCH(
        PanelCase(*MODELS["tensor"]).array, np.arange(80), exog_effects="kronecker"
    )
    with raises_input_error("'x1'", "exog_effects='common'"):
        model.fit()
