"""The terms of a fitted formula that read one variable, evaluated at hypothetical values."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data
from countmodels.data._design import KEEP_ROWS, Design, FormulaDesign, get_column_names
from countmodels.data._formula import BUILTIN_TERMS, get_spline_name, list_factor_names
from countmodels.data._splines import WIDTH_NAME
from countmodels.data._terms import TIME_TERMS, TimeTerms
from countmodels.data.calendar._axis import TimeAxis


class SplineFactor(NamedTuple):
    """A spline or cross-basis. `variable` is None unless it reads one column and no time term."""

    code: str
    variable: str | None
    info: patsy.FactorInfo


def _build_table(design: FormulaDesign, columns: dict[str, Array]) -> dict[str, Data]:
    """Return patsy's data for one series with these `columns`."""
    time = TimeAxis.from_row_numbers(pd.RangeIndex(len(next(iter(columns.values())))))
    table: dict[str, Data] = {WIDTH_NAME: 1}
    if not callable(design.namespace.get("lag")):
        table["lag"] = TimeTerms(time, time, 1, False).lag
    return table | {name: pd.Series(values) for name, values in columns.items()}


def list_data_names(design: FormulaDesign, code: str) -> list[str]:
    """Return the columns, modes and time terms other than lag() that the factor `code` reads."""
    variables, functions = list_factor_names(code)
    return [
        *(
            name
            for name in variables
            if name in design.inputs or not (name in design.namespace or name in BUILTIN_TERMS)
        ),
        *(
            f"{name}()"
            for name in functions
            if name in TIME_TERMS and name != "lag" and name not in design.namespace
        ),
    ]


def list_spline_factors(design: Design) -> list[SplineFactor]:
    if not isinstance(design, FormulaDesign):
        return []
    splines = {}
    for info in design.infos:
        for factor, factor_info in info.factor_infos.items():
            if get_spline_name(factor.code, design.namespace):
                names = list_data_names(design, factor.code)
                variable = names[0] if len(names) == 1 and names[0] in design.inputs else None
                splines[factor.code] = SplineFactor(factor.code, variable, factor_info)
    return list(splines.values())


def evaluate_spline(design: FormulaDesign, spline: SplineFactor, values: Array) -> Array:
    """Return the basis, (values, columns), of a series in which the variable has these `values`."""
    table = _build_table(design, {str(spline.variable): values})
    return np.asarray(spline.info.factor.eval(spline.info.state, table))


class VariableTerms:
    """The terms that read `variable`, which have the design's `columns`.

    `other_names` are the other data that those terms read, in interactions.
    """

    def __init__(self, design: FormulaDesign, variable: str) -> None:
        self._design = design
        self._infos = []
        data_names: list[str] = []
        names: list[str] = []
        for info in design.infos:
            names_by_term = {
                term: [name for f in term.factors for name in list_data_names(design, f.code)]
                for term in info.terms
            }
            if terms := [term for term in info.terms if variable in names_by_term[term]]:
                self._infos.append(subset := info.subset(terms))
                names += get_column_names(subset, design.namespace)
                data_names += [name for term in terms for name in names_by_term[term]]
        self._indices = [names.index(name) for name in dict.fromkeys(names)]
        self.columns = [design.names.index(names[index]) for index in self._indices]
        self.other_names = [name for name in dict.fromkeys(data_names) if name != variable]

    def evaluate(self, columns: dict[str, Array]) -> Array:
        """Return the terms' values, (rows, `self.columns`), in a series with these `columns`."""
        try:
            with np.errstate(all="ignore"):
                table = _build_table(self._design, columns)
                matrices = patsy.build_design_matrices(self._infos, table, KEEP_ROWS)
        except patsy.PatsyError as error:
            raise InputError(f"Cannot evaluate the formula at the given values. {error}") from None
        return np.hstack(matrices)[:, self._indices]
