from countmodels._cext.families.summation import SummedFamily
from countmodels._utils._typing import Array

class ConwayMaxwellPoisson(SummedFamily):
    def tabulate_variance(self, shapes: Array, means: Array) -> Array: ...
