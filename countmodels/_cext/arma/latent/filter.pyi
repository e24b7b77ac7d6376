from countmodels._cext.arma.latent.arma import ARMA
from countmodels._utils._typing import Array

def run_filter(
    arma: ARMA,
    coefficients: Array,
    limits: Array,
    weights: Array,
    means: Array,
    cov: Array,
    store_mixtures: bool,
) -> tuple[Array, tuple[Array, Array, Array], tuple[Array, Array, Array]]: ...
