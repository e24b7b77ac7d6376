"""Print a Markdown table of the tasks whose names contain an argument; by default, all."""

import sys
import warnings

import countmodels as cm
from study import NotRunError
from tasks import TASKS
from timing import fit_baseline_glm, measure_seconds

warnings.simplefilter("ignore", cm.CountModelsWarning)
print(
    f"G = {1000 * measure_seconds(fit_baseline_glm, 1):.2f} ms\n\n| Work | Measured | Target "
    "|\n| --- | ---: | ---: |"
)
for task in TASKS:
    if any(word in task.__name__ for word in sys.argv[1:] or [""]):
        try:
            for row in task():
                print(f"| {' | '.join(row)} |", flush=True)
        except NotRunError as absent:
            print(f"| {task.__name__} | not run: {absent} | |")
