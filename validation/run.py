"""Run the seeded studies whose names contain an argument (by default, all), and write their tables.

The exit status is 1 if a coverage or size is significantly worse than in the committed table.
That table is then kept, and the new one is written to `REJECTED_DIRECTORY`.
"""

import importlib
import sys
from pathlib import Path

from result_tables import TABLE_DIRECTORY, find_regressions, format_cell, read_table, write_table
from study import NotRunError

REJECTED_DIRECTORY = Path(__file__).parents[1] / "build" / "validation"


def load_studies():
    paths = sorted(Path(__file__).parent.glob("*_studies.py"))
    return [study for path in paths for study in importlib.import_module(path.stem).STUDIES]


def run_studies(studies, table_directory=TABLE_DIRECTORY, rejected_directory=REJECTED_DIRECTORY):
    """Print each study's full results and write its table. Return the regression messages."""
    messages = []
    for study in studies:
        print(f"\n## {study.name}\n", flush=True)
        try:
            results = study.run()
        except NotRunError as error:
            print(f"not run: {error}")
            continue
        print(results.map(format_cell).to_string())
        table = study.summarize(results)
        try:
            committed = read_table(study, table_directory)
        except FileNotFoundError:
            regressions = []
        else:
            regressions = find_regressions(study, table, committed)
        path = write_table(study, table, rejected_directory if regressions else table_directory)
        if regressions:
            messages += [*regressions, f"To accept the table, copy {path} to {table_directory}."]
    return messages


def main(patterns):
    studies = [
        study for study in load_studies() if any(pattern in study.name for pattern in patterns)
    ]
    if not studies:
        sys.exit(f"No study name contains any of {patterns}.")
    if messages := run_studies(studies):
        sys.exit("\n".join(messages))


if __name__ == "__main__":
    main(sys.argv[1:] or [""])
