"""Selections and summary tables of the columns that `RatioEstimates.to_columns` returns."""

import math
from collections.abc import Sequence

import pandas as pd

from countmodels._utils._report import Table, format_number


def get_ratio(total: pd.Series) -> pd.Series:
    return total[["ratio", "lower", "upper", "pvalue"]].rename("att")


def get_events_avoided(total: pd.Series) -> pd.Series:
    values = total[["avoided", "avoided_lower", "avoided_upper"]].to_numpy()
    return pd.Series(values, ["estimate", "lower", "upper"], name="events_avoided")


def build_ratio_table(
    table: pd.DataFrame, stubs: Sequence[str], alpha: float, title: str | None = None
) -> Table:
    rows = [
        [
            *map(format_number, row[["ratio", "std_err", "lower", "upper"]]),
            "" if math.isnan(row["pvalue"]) else f"{row['pvalue']:.3f}",
            f"{row['observed']:.0f}",
            f"{row['expected']:.1f}",
            f"{row['entities']:.0f}",
        ]
        for _, row in table.iterrows()
    ]
    limit_headers = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    headers = ["ratio", "std err", *limit_headers, "p-value", "observed", "expected", "entities"]
    return Table(stubs, rows, headers, title)
