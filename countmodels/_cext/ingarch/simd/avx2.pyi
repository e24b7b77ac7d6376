from countmodels._cext.ingarch.simd.portable import Likelihood as Likelihood
from countmodels._cext.ingarch.simd.portable import evaluate_exp_log1p as evaluate_exp_log1p
from countmodels._cext.ingarch.simd.portable import simulate as simulate
