import copy

import pytest

import countmodels as cm
from helpers import counts


def run_backtest(start=-30):
    return cm.backtest(cm.INGARCH(counts()), start, refit_every=None)


def test_diebold_mariano_equal_losses_are_a_tie():
    backtest = run_backtest()
    for equal_backtest in (copy.deepcopy(backtest), run_backtest()):
        actual = cm.diebold_mariano(backtest, equal_backtest)
        assert (actual.statistic, actual.pvalue) == (0, 1)
        assert "same loss in every period" in actual.notes[0]


def test_diebold_mariano_same_object_raises():
    backtest = run_backtest()
    with pytest.raises(cm.InputError, match="same object"):
        cm.diebold_mariano(backtest, backtest)


# The floating-point mean of 30 copies of 0.1 is not 0.1.
@pytest.mark.parametrize("difference", [0.1, 1.0])
def test_diebold_mariano_constant_difference_raises(difference):
    first = run_backtest()
    second = copy.deepcopy(first)
    first.forecasts["log"] = difference
    second.forecasts["log"] = 0.0
    with pytest.raises(cm.InputError, match=f"differ by {difference:g} in every period"):
        cm.diebold_mariano(first, second, loss="log")


def test_diebold_mariano_too_few_periods_raise():
    with pytest.raises(cm.InputError, match="more than 2 shared periods, got 2"):
        cm.diebold_mariano(run_backtest(-2), run_backtest(-2))
