"""The conditional families. Each is one file here and one in `_cext/families`."""

from countmodels.distributions.families._betabinomial import BetaBinomial
from countmodels.distributions.families._binomial import Binomial
from countmodels.distributions.families._cmp import ConwayMaxwellPoisson
from countmodels.distributions.families._family import Family
from countmodels.distributions.families._genpoisson import GeneralizedPoisson
from countmodels.distributions.families._negbin import NegativeBinomial
from countmodels.distributions.families._negbin1 import NegativeBinomial1
from countmodels.distributions.families._poisson import Poisson
from countmodels.distributions.families._poisson_mixture import PoissonMixture
from countmodels.distributions.families._zinb import ZeroInflatedNegativeBinomial
from countmodels.distributions.families._zip import ZeroInflatedPoisson

FAMILIES: dict[str, type[Family]] = {
    "poisson": Poisson,
    "negbin": NegativeBinomial,
    "negbin1": NegativeBinomial1,
    "genpoisson": GeneralizedPoisson,
    "cmp": ConwayMaxwellPoisson,
    "zip": ZeroInflatedPoisson,
    "zinb": ZeroInflatedNegativeBinomial,
    "poisson_mixture": PoissonMixture,
    "binomial": Binomial,
    "betabinomial": BetaBinomial,
}
UNBOUNDED_FAMILIES = {name: family for name, family in FAMILIES.items() if not family.is_bounded}
# A mixture's multimodal likelihood needs its own search, which only single-mean models have.
NON_MIXTURE_FAMILIES = tuple(
    name for name, family in FAMILIES.items() if family is not PoissonMixture
)
