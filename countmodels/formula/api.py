"""Each model's `from_formula` under a lower-case name, as in `statsmodels.formula.api`."""

import countmodels as _cm

# After a change to this list, run scripts/generate_formula_stub.py.
binary_ar = _cm.BinaryAR.from_formula
bivariate_inar = _cm.BivariateINAR.from_formula
bivariate_ingarch = _cm.BivariateINGARCH.from_formula
copula_charn = _cm.CopulaCHARN.from_formula
endemic_epidemic = _cm.EndemicEpidemic.from_formula
glarma = _cm.GLARMA.from_formula
inar = _cm.INAR.from_formula
inarma = _cm.INARMA.from_formula
ingarch = _cm.INGARCH.from_formula
latent_arma = _cm.LatentARMA.from_formula
matrix_inar = _cm.MatrixINAR.from_formula
nonlinear_inarch = _cm.NonlinearINARCH.from_formula
nonlinear_ingarch = _cm.NonlinearINGARCH.from_formula
panel_poisson = _cm.PanelPoisson.from_formula
pooled_level = _cm.PooledLevel.from_formula
tensor_ingarch = _cm.TensorINGARCH.from_formula
threshold_inar = _cm.ThresholdINAR.from_formula
unobserved_components = _cm.UnobservedComponents.from_formula

__all__ = [name for name in dir() if not name.startswith("_")]
