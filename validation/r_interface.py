"""Run R scripts, if R is installed."""

import io
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from study import NotRunError


def run_r_script(package, script, **tables):
    """Run `script` with `tables` as R matrices, and parse its last output line as floats."""
    if shutil.which("Rscript") is None:
        raise NotRunError("no R")
    if subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode:
        raise NotRunError(f"no {package}")
    with tempfile.TemporaryDirectory() as directory:
        lines = [f"suppressMessages(library({package}))"]
        for name, values in tables.items():
            np.savetxt(Path(directory, name), values)
            lines.append(f"{name} <- unname(as.matrix(read.table('{name}')))")
        Path(directory, "script.R").write_text("\n".join([*lines, script]))
        process = subprocess.run(
            ["Rscript", "script.R"], cwd=directory, capture_output=True, text=True
        )
    if process.returncode:
        raise RuntimeError(process.stderr)
    return np.array(process.stdout.splitlines()[-1].split(), float)


def read_r_table(package, name, expression):
    """Evaluate `expression` to a frame, with the data set `name` of `package` bound to x."""
    if shutil.which("Rscript") is None:
        raise NotRunError("no R")
    load_statement = (
        f"x <- get(data({name}, package = '{package}')); if (is.list(x)) class(x) <- 'data.frame'"
    )
    script = f"{load_statement}; write.csv({expression}, row.names = FALSE)"
    process = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    if process.returncode:
        raise NotRunError(f"no {package}")
    return pd.read_csv(io.StringIO(process.stdout))
