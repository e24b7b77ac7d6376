"""Kernels on vectors of numbers. One source is compiled for each instruction set.

`chosen` is the build in use. It is None under COUNTMODELS_KERNELS=scalar, which leaves all the work
to the scalar kernels that these are tested against.
"""

import os
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from countmodels._cext.ingarch.simd import portable

# Those that this machine can run, with the fastest last.
BUILDS: dict[str, ModuleType | None] = {"scalar": None, "portable": portable}
if portable.cpu_has_avx2() and find_spec(f"{__name__}.avx2"):
    BUILDS["avx2"] = import_module(f"{__name__}.avx2")

_name = os.environ.get("COUNTMODELS_KERNELS") or list(BUILDS)[-1]
if _name not in BUILDS:
    raise ImportError(f"COUNTMODELS_KERNELS is {_name!r}, but this machine has {list(BUILDS)}.")
chosen = BUILDS[_name]
