"""Compiled kernels. They see float64 arrays only: no pandas, no labels."""

from importlib.util import find_spec

if find_spec(f"{__name__}.optimizers.solver") is None:
    raise ImportError(
        "This copy of countmodels has no compiled kernels. If it is the clone that you installed "
        "from, run Python in another directory; or build them here with: pip install --editable ."
    )
