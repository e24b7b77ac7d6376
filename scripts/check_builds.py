"""Build and check the committed project outside the checkout.

Usage: check_builds.py {sanitize, check-release} PYTHON
"""

import os
import re
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = {
    "COUNTMODELS_REFERENCE_DIR": str(ROOT.parent / "shared"),
    "MPLBACKEND": "Agg",
} | {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
NO_EXTRAS_SCRIPT = """
import importlib.util, countmodels as cm
assert not any(map(importlib.util.find_spec, ["arch", "matplotlib", "distributed"]))
days = cm.datasets.load_flights_daily()
results = cm.INGARCH(days["late"], family="negbin").fit()
print(results.test_gof(19, n_jobs=2), cm.backtest(results.model, -3))
print(cm.datasets.load_recessions().shape)
try:
    results.plot_diagnostics()
except ImportError as error:
    assert "'plot' extra" in str(error)
else:
    raise AssertionError("plots work without matplotlib")
try:
    cm.CopulaCHARN(days[["late", "scheduled"]], margins="arma_garch").fit()
except ImportError as error:
    assert "'arch' extra" in str(error)
else:
    raise AssertionError("ARMA-GARCH margins work without arch")
"""


def run_command(*command, cwd, **variables):
    subprocess.run(list(map(str, command)), cwd=cwd, env=ENVIRONMENT | variables, check=True)


def capture_output(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def create_environment(python, directory, *requirements):
    """Create a virtual environment with `requirements`, and return its interpreter's path."""
    run_command(python, "-m", "venv", directory, cwd=directory.parent)
    run_command(
        directory / "bin/python", "-m", "pip", "install", "--quiet", *requirements, cwd=directory
    )
    return directory / "bin/python"


def run_sanitized_tests(python, source):
    run_command(
        sys.executable,
        "setup.py",
        "-q",
        "build_ext",
        "--inplace",
        cwd=source,
        COUNTMODELS_SANITIZE="1",
    )
    # Python is not instrumented, so the runtime must load first. Python also leaks memory at exit.
    preload = " ".join(
        capture_output("gcc", f"-print-file-name={name}") for name in ("libasan.so", "libstdc++.so")
    )
    variables = {"LD_PRELOAD": preload, "ASAN_OPTIONS": "detect_leaks=0", "PYTHONPATH": str(source)}
    run_command(sys.executable, "-m", "pytest", "-q", "-n", "auto", cwd=source, **variables)


def check_release(python, source):
    example = re.search(r"```python\n(.*?)```", (source / "README.md").read_text("utf-8"), re.S)[1]
    # By default, the wheel is built from the sdist.
    tools = "build", "cibuildwheel", "auditwheel", "patchelf"
    builder = create_environment(python, source.parent / "builder", *tools)
    for platform in ("linux", "macos", "windows"):
        # This reads and checks the whole configuration, and needs no container.
        list_arguments = "--print-build-identifiers", "--platform", platform
        run_command(builder, "-m", "cibuildwheel", *list_arguments, cwd=source)
    run_command(builder, "-m", "build", "--outdir", source.parent, source, cwd=source.parent)
    wheel = next(source.parent.glob("*.whl"))
    path = f"{builder.parent}:{os.environ['PATH']}"
    run_command(builder, "-m", "auditwheel", "repair", wheel, cwd=source.parent, PATH=path)
    targets = {
        "wheel": next(source.parent.glob("wheelhouse/*manylinux*.whl")),
        "sdist": next(source.parent.glob("*.tar.gz")),
        "git": f"git+{source.as_uri()}",
    }
    assert f"-cp{sys.version_info.major}{sys.version_info.minor}-" in targets["wheel"].name
    with tarfile.open(targets["sdist"]) as sdist:
        assert not [name for name in sdist.getnames() if "/tests/" in name]
    for name, target in targets.items():
        directory = source.parent / name
        environment_python = create_environment(python, directory, target)
        run_command(environment_python, "-c", NO_EXTRAS_SCRIPT, cwd=directory)
        run_command(
            environment_python, "-m", "pip", "install", "--quiet", "matplotlib", cwd=directory
        )
        run_command(environment_python, "-c", example, cwd=directory)
        print(f"The {name} installs and runs the example.", flush=True)


if __name__ == "__main__":
    check = {"sanitize": run_sanitized_tests, "check-release": check_release}[sys.argv[1]]
    with tempfile.TemporaryDirectory() as scratch:
        run_command("git", "clone", "--quiet", ROOT, "source", cwd=scratch)
        check(
            capture_output(sys.argv[2], "-c", "import sys; print(sys.executable)"),
            Path(scratch, "source"),
        )
