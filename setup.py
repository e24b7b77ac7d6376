"""Compile the kernels in countmodels/_cext. All other metadata is in pyproject.toml."""

import os
import platform
import sys
from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from setuptools import Extension, setup

KERNELS = Path("countmodels", "_cext")
WINDOWS = sys.platform == "win32"
NUMPY = Path(np.get_include())
# `make sanitize` checks every index, memory access and undefined operation.
CHECKED = bool(os.environ.get("COUNTMODELS_SANITIZE"))
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"] if CHECKED else []
# No -march=native or -ffast-math: wheels stay portable and NaN marks a missing count.
# Without errno and traps, which nothing reads, loops with roots and comparisons are vectorised.
FAST = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math"]
OPTIMISATION = ["-O1", "-g1", "-fno-wrapv"] if CHECKED else FAST
# The one kernel with wider instructions, which is imported only where they run.
AVX2 = KERNELS / "ingarch" / "simd" / "avx2.pyx"
IS_X86 = platform.machine() == "x86_64" and "arm64" not in os.environ.get("ARCHFLAGS", "")


def extension(source: Path) -> Extension:
    instructions = ["-mavx2", "-mfma"] if source == AVX2 else []
    return Extension(
        ".".join(source.with_suffix("").parts),
        [source.as_posix()],
        include_dirs=[str(NUMPY), str(KERNELS)],
        library_dirs=[str(NUMPY.parents[1] / "random" / "lib"), str(NUMPY.parent / "lib")],
        libraries=["npyrandom", "npymath"] + ([] if WINDOWS else ["m"]),
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
        extra_compile_args=[] if WINDOWS else OPTIMISATION + SANITIZERS + instructions,
        extra_link_args=SANITIZERS,
        depends=[AVX2.with_name("vec.h").as_posix()] if source.parent == AVX2.parent else [],
    )


def kernels() -> list[Extension]:
    own = [extension(k) for k in sorted(KERNELS.rglob("*.pyx")) if IS_X86 or k != AVX2]
    # Cython writes this one. Otherwise each kernel would compile its own copy of the memoryviews.
    shared = extension(KERNELS / "_cyutility.c")
    return cythonize(
        [*own, shared],
        build_dir="build/cython",
        nthreads=os.cpu_count(),
        shared_utility_qualified_name=shared.name,
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "initializedcheck": CHECKED,
            "auto_pickle": False,
        },
    )


# Cython's workers import this file on some systems.
if __name__ == "__main__":
    setup(ext_modules=kernels(), options={"build_ext": {"parallel": os.cpu_count()}})
