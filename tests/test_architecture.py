"""The structure that the manual describes: shallow classes, complete protocols, no fall-through."""

import inspect
import pickle
import re
import typing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import countmodels as cm
from countmodels._cext.families import family
from countmodels._cext.inar import thinning
from countmodels._cext.links import link
from countmodels._cext.multivariate_ingarch import recursion as vector
from countmodels._utils._typing import Data
from countmodels.diagnostics._outcomes import build_bootstrap_test
from countmodels.distributions._distribution import ConditionalDistribution, Distribution
from countmodels.distributions._predictive import PredictiveDistribution
from countmodels.distributions.families import FAMILIES, Family
from countmodels.distributions.links import LINKS, Link
from countmodels.estimation._estimator import Estimator, Likelihood
from countmodels.models.ingarch._recursion import Recursion
from countmodels.process import _protocols
from registry import CASES
from toy_model import RootAR

ROOT = Path(__file__).parents[1]
EXPORTED = [value for name in cm.__all__ if inspect.isclass(value := getattr(cm, name))]
PROTOCOLS = [
    Family,
    Link,
    Distribution,
    ConditionalDistribution,
    PredictiveDistribution,
    Likelihood,
    Estimator,
    Recursion,
] + [
    value
    for value in vars(_protocols).values()
    if typing.Protocol in getattr(value, "__bases__", ())
    and value.__module__ == _protocols.__name__
]


@pytest.mark.parametrize("owner", EXPORTED)
def test_no_public_member_returns_any(owner):
    for name, member in inspect.getmembers(owner):
        function = getattr(member, "fget", getattr(member, "func", member))
        module_name = getattr(function, "__module__", None) or ""
        if (
            callable(function)
            and module_name.startswith("countmodels")
            and not name.startswith("_")
        ):
            assert function.__annotations__["return"] not in (typing.Any, Data), name


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_manual_lists_all_protocol_members(protocol):
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    (section,) = [
        text for text in re.split(r"^#+ ", page, flags=re.M) if is_protocol_section(text, protocol)
    ]
    names = set(vars(protocol)) | set(inspect.get_annotations(protocol))
    missing_names = [
        n for n in names if not n.startswith("_") and not re.search(rf"`{n}[`(]", section)
    ]
    assert not missing_names


def is_protocol_section(section, protocol):
    name = f"`{protocol.__name__}`"
    return name in section.partition("\n")[0] or f"\n| {name} | `" in section


@pytest.mark.parametrize(("directory", "names"), [("families", FAMILIES), ("links", LINKS)])
def test_each_family_and_link_has_one_module_and_one_kernel(directory, names):
    for name, component in names.items():
        assert component.__module__ == f"countmodels.distributions.{directory}._{name}"
        kernel = component.kernel if inspect.isclass(component.kernel) else type(component.kernel)
        assert kernel.__module__ == f"countmodels._cext.{directory}.{name}"


def test_kernels_reject_unknown_names():
    for abstract in (family.Family, link.Link):
        with pytest.raises(TypeError, match="not itself"):
            abstract()
    for names in [("unknown", 5, "poisson"), ("binomial", 5, "unknown")]:
        with pytest.raises(KeyError, match="unknown"):
            thinning.UnivariateTransition(*names, 1, 10)
        with pytest.raises(KeyError, match="unknown"):
            thinning.BivariateTransition(*names, 10)
    row = np.ones((1, 2))
    empty_lags = vector.LagMatrices(2, [])
    with pytest.raises(KeyError, match="unknown"):
        vector.simulate(
            empty_lags, empty_lags, LINKS["log"].kernel, row, row, row[0], row[0], "unknown", 0,
            FAMILIES["poisson"].kernel(), np.empty((2, 0)), np.zeros((1, 1, 2)), None,
        )  # fmt: skip


@pytest.mark.parametrize("option", ["family", "link"])
@pytest.mark.parametrize("model_class", [cm.INGARCH, cm.TensorINGARCH])
def test_models_reject_unknown_family_or_link(model_class, option):
    counts = np.arange(40).reshape(-1, 1 if model_class is cm.INGARCH else 2).squeeze()
    with pytest.raises(cm.InputError, match=f"{option}='unknown' is not valid"):
        model_class(counts, **{option: "unknown"})


class TestToyModel:
    """Against `NonlinearINARCH` with the same mean, whose derivatives are numerical."""

    @pytest.fixture(scope="class")
    @staticmethod
    def peer():
        return CASES["nonlinear-inarch"].model(200).fit()

    @pytest.fixture(scope="class")
    @staticmethod
    def toy():
        return RootAR(CASES["nonlinear-inarch"].simulate(200)).fit()

    def test_fits(self, toy, peer):
        assert_allclose(toy.params, peer.params, rtol=1e-4)
        assert_allclose(toy.bse, peer.bse, rtol=1e-4)
        assert f"{peer.llf:.3f}" in str(toy.summary())
        frame = CASES["nonlinear-inarch"].simulate(200).to_frame("y")
        assert RootAR.from_formula("y ~ 1", frame).fit().llf == toy.llf

    def test_forecasts(self, toy, peer):
        # The random streams agree only if the parameters do, beyond the optimizers' tolerance.
        actual, expected = (
            results.model.filter(peer.params.to_numpy()).get_forecast(6).summary_frame()
            for results in (toy, peer)
        )
        assert_frame_equal(actual, expected, rtol=1e-3)

    def test_goodness_of_fit(self, toy, peer):
        actual, expected = (results.test_gof(39, rng=0) for results in (toy, peer))
        assert actual.statistic == pytest.approx(expected.statistic, rel=1e-3)
        assert actual.pvalue == expected.pvalue
        overdispersed_counts = pd.Series(np.random.default_rng(0).negative_binomial(1, 0.2, 200))
        assert RootAR(overdispersed_counts).fit().test_gof(39, rng=0).pvalue == 1 / 40

    def test_backtests(self, toy, peer):
        actual, expected = (cm.backtest(results.model, 190, 2, 5) for results in (toy, peer))
        assert_frame_equal(actual.summary(), expected.summary(), rtol=1e-3)

    @pytest.mark.parametrize("remove_data", [False, True])
    def test_storage_round_trip(self, toy, tmp_path, remove_data):
        toy.save(tmp_path / "toy.zip", remove_data)
        for restored in (cm.load(tmp_path / "toy.zip"), pickle.loads(pickle.dumps(toy))):
            assert str(restored.summary()) == str(toy.summary())
            assert restored.forecast(3).equals(toy.forecast(3))

    def test_unsupported_method_raises(self, toy):
        with pytest.raises(cm.InputError, match="linear dynamics"):
            toy.impulse_responses()


def test_nan_statistic_has_no_bootstrap_pvalue():
    with pytest.raises(FloatingPointError, match="NaN"):
        build_bootstrap_test("Test", "null", np.nan, np.ones(19), 0)
