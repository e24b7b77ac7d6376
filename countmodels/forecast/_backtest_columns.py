"""The columns of a backtest's table of forecasts."""

BACKTEST_COLUMNS = (
    "observed",
    "mean",
    "median",
    "lower",
    "upper",
    "log",
    "ranked_probability",
    "joint_log",
)
