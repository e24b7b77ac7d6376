"""Static types of the public calls. `make lint` checks every `assert_type` with mypy."""

from typing import assert_type

import countmodels as cm
import countmodels.formula.api as cmf

flights = cm.datasets.load_flights_daily()

model = assert_type(cmf.ingarch("late ~ 1", flights, link="log"), cm.INGARCH)
results = assert_type(model.fit(), cm.INGARCHResults)
assert_type(model.filter(results.params), cm.INGARCHResults)
assert_type(model.fit_constrained({"mean.L1": 0}), cm.INGARCHResults)
assert_type(results.apply(flights), cm.INGARCHResults)
assert_type(results.aic, float)
assert_type(results.get_forecast(7), cm.Forecast)
assert_type(results.test_gof(99), cm.HypothesisTest)
assert_type(cm.backtest(model, 360), cm.Backtest)
assert_type(cm.impact(model, 300), cm.Impact)

chosen = assert_type(cm.auto_fit("late ~ visibility", flights, time="date"), cm.CountResults)
assert_type(chosen.counterfactual("visibility"), cm.Impact)
assert_type(chosen.get_margeff(), cm.MarginalEffects)
assert_type(results.get_forecast(7).cumulative(), cm.Forecast)

cells = cm.datasets.load_flights()
by = ["airport", "carrier", "part"]
many = assert_type(cm.auto_fit("late ~ 1", cells, time="date", by=by), cm.PooledLevelResults)
assert_type(many.get_forecast(7).total("part").cumulative(), cm.PooledForecast)


def check_other_model_types(formula: str, data: object) -> None:
    assert_type(cm.INAR.from_formula(formula, data), cm.INAR)
    assert_type(cmf.inar(formula, data).fit(), cm.INARResults)
    assert_type(cmf.binary_ar(formula, data).fit(), cm.BinaryARResults)
    assert_type(cmf.nonlinear_inarch(formula, data).fit(), cm.CountResults)
    assert_type(cmf.bivariate_inar(formula, data).fit(), cm.BivariateINARResults)
    assert_type(cmf.threshold_inar(formula, data).fit(), cm.CountResults)
    assert_type(cmf.matrix_inar(formula, data).fit(), cm.MatrixINARResults)
    assert_type(cmf.bivariate_ingarch(formula, data).fit(), cm.VectorINGARCHResults)
    assert_type(cmf.tensor_ingarch(formula, data).fit(), cm.VectorINGARCHResults)
    assert_type(cmf.tensor_ingarch(formula, data).filter([1, 0.5]), cm.VectorINGARCHResults)
    assert_type(cmf.endemic_epidemic(formula, data).fit(), cm.EndemicEpidemicResults)
    copula = assert_type(cmf.copula_charn(formula, data).fit(), cm.CopulaCHARNResults)
    assert_type(copula.get_forecast(), cm.ContinuousForecast)
    assert_type(copula.aic, float)
    copula.conf_int(0.1)


Results = cm.CountResults | cm.CopulaCHARNResults | cm.PanelPoissonResults | cm.PooledLevelResults
Outcome = cm.Backtest | cm.Outbreaks | cm.Selection | cm.ManyResults[cm.CountResults]


def check_loaded_types(path: str) -> None:
    assert_type(cm.load(path), Results | cm.Monitor | Outcome)
    assert_type(cm.INARResults.load(path), cm.INARResults)
