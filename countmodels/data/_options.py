"""The options that tell every model how to read its data."""

from dataclasses import dataclass, fields

from countmodels._utils._typing import Data


@dataclass(frozen=True, kw_only=True)
class DataOptions:
    """The data options as the user gave them. `DATA_OPTION_DOCS` describes each."""

    time: Data = None
    modes: Data = None
    offset: Data = None
    exposure: Data = None
    missing: str = "raise"
    fill_value: int | None = None
    consecutive: bool = False
    week_system: str | None = None
    trials: Data = None
    censored: Data = None


DATA_OPTION_NAMES = tuple(field.name for field in fields(DataOptions))

# The numpydoc entries of the constructor parameters that a model's docstring does not describe.
DATA_OPTION_DOCS = """\
time : str, list of str or array, optional
    The dates, or the columns that hold them, such as ``["year", "week"]``. By default the
    index, if it has dates.
modes : list of str, optional
    The columns of a long table that identify a series, such as ``["district", "offence"]``.
    For an array, the names of its axes.
offset : str or array, optional
    A term of the linear predictor whose coefficient is fixed at 1.
exposure : str or array, optional
    The population or time at risk. Its log is added to the offset.
hold_back : int
    The number of leading periods that are used as lags but add no term to the likelihood.
missing : {"raise", "skip"}
    Under "skip", a missing count or date adds no term to the likelihood.
fill_value : int, optional
    The count for dates that have no row.
consecutive : bool
    Treat the rows as consecutive periods, however their dates are spaced.
week_system : {"iso", "mmwr"}, optional
    How weeks are numbered. It is needed only where the labels are ambiguous.
trials : int, str or array, optional
    For a binomial family, the number of trials in each period.
censored : bool, str or array, optional
    True parses counts such as "<5", "10+" and "1-4" as intervals. Or give each count's upper
    limit, with the lower one as the count: missing if it is exact, and inf if it has none.
"""
