"""Evaluation of raw columns as covariates, identically for past, future and other data."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import patsy

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Array, Data, Label
from countmodels._utils._validation import format_names, validate_element_count
from countmodels.data._formula import Formula, get_bare_name, list_lagged_codes, parse_formula
from countmodels.data._records import RESERVED_KEYS, Records
from countmodels.data._spans import find_imputed_entries
from countmodels.data._splines import WIDTH_NAME
from countmodels.data._terms import TimeTerms, build_fourier_labels
from countmodels.data._values import (
    as_array,
    as_numbers,
    validate_distinct_levels,
    validate_not_numeric_text,
)

# patsy would drop rows with NaN from the middle of a series.
KEEP_ROWS = patsy.NAAction(NA_types=[])


def _validate_no_missing(records: Records, names: Iterable[str]) -> None:
    for name in names:
        missing_mask = pd.isna(records.columns[name])
        if missing_mask.any():
            raise InputError(
                f"The covariate {name!r} is missing (NaN) at "
                f"{records.describe_location(missing_mask)}. Covariates are required in every "
                "period, even where the count is missing. Impute the value."
            )


def get_column_names(info: patsy.DesignInfo, namespace: dict[str, object]) -> list[str]:
    """Return patsy's names, with harmonics and lags in place of the indices of their columns."""
    names = info.column_names
    for factor, factor_info in info.factor_infos.items():
        if (column_count := factor_info.num_columns or 1) == 1:
            continue
        if re.fullmatch(r"fourier\([^()]*\)", factor.code):
            new_names = [f"{factor.code}[{label}]" for label in build_fourier_labels(column_count)]
        else:
            new_names = list_lagged_codes(factor.code, namespace)
        for column, new_name in enumerate(new_names if len(new_names) == column_count else ()):
            names = [name.replace(f"{factor.code}[{column}]", new_name) for name in names]
    if len(set(names)) < len(names):
        repeated_name = next(name for name in names if names.count(name) > 1)
        raise InputError(f"The formula has {repeated_name!r} twice. List each lag once.")
    return names


def _parse_offset(values: Data) -> Array:
    return as_numbers(as_array(values), "offset()", lambda row: f"row {row}")


class DesignComponent(NamedTuple):
    """One of the regressions in a mean that is a sum. `offsets` are among its `columns`."""

    has_intercept: bool
    columns: list[int]
    offsets: list[int]


class ArrayDesign:
    """Covariates used without transformation. `constant` is an intercept column."""

    max_lag = 0
    max_lead = 0
    formula = None
    has_offset = False
    mode_only_columns: tuple[int, ...] = ()

    def __init__(self, inputs: list[str], constant: tuple[str, float] | None) -> None:
        self.inputs = inputs
        self.constant = constant
        self.names = [name for name in inputs if constant is None or name != constant[0]]
        self.terms = {name: [column] for column, name in enumerate(self.names)}
        self.covariate_lags = dict.fromkeys(self.names, 0)

    @classmethod
    def from_records(cls, records: Records) -> ArrayDesign:
        inputs = [name for name in records.columns if name not in RESERVED_KEYS]
        for name in inputs:
            values = records.columns[name]
            first_value = values[0, 0]
            if values.dtype.kind in "bif" and first_value != 0 and (values == first_value).all():
                return cls(inputs, (name, float(first_value)))
        return cls(inputs, None)

    def get_factory(self) -> Callable[[Records], ArrayDesign]:
        return lambda records: self

    def evaluate_offset(self, records: Records) -> Array | None:
        return None

    def mask_unknown_lags(self, records: Records, counts: Array) -> Array:
        return counts

    def evaluate(self, records: Records) -> Array:
        if self.constant is not None and self.constant[0] in records.columns:
            name, value = self.constant
            changed_mask = records.columns[name] != value
            if changed_mask.any():
                raise InputError(
                    f"{name!r} was constant in the fitted data and so represents the intercept, "
                    f"but it changes at {records.describe_location(changed_mask)}. Keep it at "
                    f"{value:g}."
                )
        _validate_no_missing(records, self.names)
        width = max((records.columns[name].shape[1] for name in self.names), default=1)
        exog = np.empty((len(records.time), width, len(self.names)))
        for column, name in enumerate(self.names):
            exog[:, :, column] = as_numbers(records.columns[name], name, records.time.describe_row)
        return exog


class FormulaDesign:
    """The right side of a formula. Levels, knots and centres are fitted to `reference`.

    The columns that only its other `parts` have follow the first `main_size`.
    """

    def __init__(
        self,
        formula: Formula,
        namespace: dict[str, object],
        categories: dict[str, list[Label]],
        reference: Records,
        by_calendar: bool = True,
    ) -> None:
        self.formula = formula
        self.by_calendar = by_calendar
        self.namespace = namespace
        self.reference = replace(reference, counts=None)
        self.inputs = [name for name in formula.variables if name in reference.columns]
        lags = formula.get_covariate_lags(namespace)
        self.max_lag = max([0, *(lag for _, lag in lags)])
        self.max_lead = max([0, *(-lag for _, lag in lags)])
        # The sorted lags at which each input is read, and the lowest of them.
        self.input_lags = {
            name: sorted({lag for variable, lag in lags if variable == name})
            for name in self.inputs
        }
        self.covariate_lags = {name: lags[0] for name, lags in self.input_lags.items()}
        if self.max_lead and self.max_lag + self.max_lead >= len(reference.time):
            raise InputError(
                f"The formula has leads of up to {self.max_lead} and lags of up to {self.max_lag} "
                f"periods, but there are only {len(reference.time)}. Use shorter leads and lags."
            )
        offsets = formula.get_offset_terms(namespace)
        terms = [term for term in formula.terms if term not in offsets]
        self.has_offset = bool(offsets)
        # An offset may be missing where the count is.
        component_terms = list(formula.part_terms.values())
        required_names = (
            formula.get_term_variables(sum(component_terms, terms)) if offsets else self.inputs
        )
        self._covariate_inputs = [name for name in self.inputs if name in required_names]
        _validate_no_missing(reference, self._covariate_inputs)
        self.declared_categories = categories
        self.categories = {}
        for name in self._covariate_inputs:
            values = reference.columns[name]
            if values.dtype.kind == "O" or name in categories:
                observed_levels = pd.unique(values.ravel()).tolist()
                validate_distinct_levels(observed_levels, name)
            if name in categories:
                declared_levels = [level for level in categories[name] if level in observed_levels]
                self.categories[name] = declared_levels + [
                    level for level in observed_levels if level not in declared_levels
                ]
            elif values.dtype.kind == "O" and name in map(get_bare_name, formula.factors):
                validate_not_numeric_text(values, name, reference.time.describe_row)
        self.names: list[str] = []
        self.terms: dict[str, list[int]] = {}
        self.mode_only_columns: tuple[int, ...] = ()
        self.main_size = 0
        # patsy's description of the main right side, and then of each of the parts.
        self.infos: list[patsy.DesignInfo] = []
        self.parts = dict.fromkeys(formula.part_terms, DesignComponent(True, [], []))
        if not formula.factors:
            return
        table, _ = self._build_table(reference)
        term_lists = [terms, *component_terms, offsets] if offsets else [terms, *component_terms]
        environment = patsy.EvalEnvironment([namespace])
        self.info, *infos = self._call_patsy(
            reference,
            lambda: patsy.design_matrix_builders(
                term_lists, lambda: [table], environment, KEEP_ROWS
            ),
        )
        self.names = get_column_names(self.info, namespace)[1:]
        self.infos = [self.info, *infos[: len(component_terms)]]
        self._offset_info = infos[len(component_terms) :]
        self.terms = {
            term: list(range(span.start - 1, span.stop - 1))
            for term, span in list(self.info.term_name_slices.items())[1:]
        }
        self.mode_only_columns = self._find_mode_main_effects(reference.layout.modes)
        self.main_size = len(self.names)
        # Each right side that adds columns, and the indices of those columns in it.
        self._sources: list[tuple[patsy.DesignInfo, slice | list[int]]] = []
        if self.names:
            self._sources.append((self.info, slice(1, None)))
        for name, info in zip(formula.part_terms, infos, strict=False):
            self.parts[name] = self._add_component(info, formula.get_offset_terms(namespace, name))

    def _add_component(self, info: patsy.DesignInfo, offsets: list[patsy.Term]) -> DesignComponent:
        names = get_column_names(info, self.namespace)
        start_index = int(patsy.INTERCEPT in info.terms)
        if new_indices := [k for k in range(start_index, len(names)) if names[k] not in self.names]:
            self._sources.append((info, new_indices))
            self.names += [names[k] for k in new_indices]
        columns = []
        offset_columns = []
        for term, span in list(info.term_slices.items())[start_index:]:
            term_columns = [self.names.index(name) for name in names[span]]
            self.terms[term.name()] = sorted({*self.terms.get(term.name(), []), *term_columns})
            columns += term_columns
            offset_columns += term_columns if term in offsets else []
        return DesignComponent(bool(start_index), columns, offset_columns)

    def _find_mode_main_effects(self, modes: tuple[str, ...]) -> tuple[int, ...]:
        """Return the columns that depend only on modes, if a mode interacts with another term."""

        def is_mode(factor: patsy.EvalFactor) -> bool:
            names = set(self.formula.get_term_variables([patsy.Term([factor])]))
            return bool(names) and names <= set(modes) - set(self.inputs)

        if not modes or all(len({*map(is_mode, term.factors)}) < 2 for term in self.info.terms):
            return ()
        subterms = [subterm for subterms in self.info.term_codings.values() for subterm in subterms]
        mode_mask = [
            bool(subterm.factors) and all(map(is_mode, subterm.factors)) for subterm in subterms
        ]
        return tuple(
            np.flatnonzero(np.repeat(mode_mask, [k.num_columns for k in subterms])[1:]).tolist()
        )

    def get_factory(self) -> Callable[[Records], FormulaDesign]:
        """Return a picklable function (unlike patsy's objects) that refits this design."""
        text = self.formula.text
        namespace = self.namespace
        categories = self.declared_categories
        by_calendar = self.by_calendar
        parts = self.formula.parts
        return lambda records: FormulaDesign(
            parse_formula(text, parts), namespace, categories, records, by_calendar
        )

    def __reduce__(self) -> tuple[Callable[[Records], FormulaDesign], tuple[Records]]:
        """Pickle the design for worker processes. Saved results use `storage/` instead."""
        return self.get_factory(), (self.reference,)

    def get_contrast_coding(self, term: str) -> tuple[tuple[Label, ...], Array] | None:
        """Return the levels and contrast matrix of a `term` that is one categorical factor."""
        if term not in self.info.term_names:
            return None
        subterms = self.info.term_codings[self.info.terms[self.info.term_names.index(term)]]
        if len(subterms) != 1 or len(subterms[0].factors) != 1 or not subterms[0].contrast_matrices:
            return None
        ((factor, contrast),) = subterms[0].contrast_matrices.items()
        return self.info.factor_infos[factor].categories, contrast.matrix

    def _build_table(self, records: Records) -> tuple[dict[str, Data], int]:
        """Return the formula's data: a row per period, or per period and series if needed."""
        layout = records.layout
        time = records.time
        variables = self.formula.variables
        modes = [mode for mode in layout.modes if mode in variables and mode not in self.inputs]
        widths = [records.columns[name].shape[1] for name in self.inputs]
        width = layout.size if modes else max(widths, default=1)
        table: dict[str, Data] = {WIDTH_NAME: width}
        for name in self.inputs:
            values = records.columns[name]
            values = values.repeat(width // values.shape[1])
            if name in self.categories:
                self._validate_levels(records, [name])
                values = pd.Categorical(values, self.categories[name])
            is_bare = values.dtype.kind == "f" and name not in self.formula.names_in_expressions
            table[name] = values if is_bare else pd.Series(values, dtype=values.dtype, copy=False)
        for mode in modes:
            labels = np.tile(layout.columns.get_level_values(mode), len(time))
            table[mode] = pd.Series(pd.Categorical(labels, layout.levels[layout.get_axis(mode)]))
        if time.dated and time.index.name in variables and time.index.name not in table:
            table[time.index.name] = pd.Series(time.index.repeat(width))
        called_names = {use.name for use in self.formula.uses if use.called}
        terms = TimeTerms(time, self.reference.time, width, self.by_calendar).get_terms_by_name()
        for name, term in (terms | {"offset": _parse_offset}).items():
            if name in called_names and not callable(self.namespace.get(name)):
                table[name] = term
        return table, width

    def _validate_levels(self, records: Records, names: list[str]) -> None:
        for name in names:
            values = records.columns[name]
            fitted_levels = pd.unique(self.reference.columns[name].ravel())
            unseen_mask = ~pd.Series(values.ravel()).isin(fitted_levels).to_numpy().reshape(
                values.shape
            )
            if unseen_mask.any():
                raise InputError(
                    f"{name!r} is {format_names(values[unseen_mask][:1])} at "
                    f"{records.describe_location(unseen_mask)}, a level that is not in the fitted "
                    f"data. Use one of {format_names(fitted_levels)}."
                )

    def _call_patsy(self, records: Records, action: Callable[[], Data]) -> Data:
        try:
            with np.errstate(all="ignore"):
                return action()
        except patsy.PatsyError as error:
            if isinstance(error.__cause__, InputError):
                raise error.__cause__ from None
            if "categorical" in error.message and error.origin is not None:
                code = error.origin.relevant_code()
                self._validate_levels(records, [name for name in self.inputs if name in code])
            raise InputError(f"Cannot evaluate the formula. {error}") from None
        except TypeError as error:
            raise InputError(f"Cannot evaluate {self.formula.text!r}: {error}.") from None

    def evaluate(self, records: Records) -> Array:
        if not self.names:
            return np.empty((len(records.time), 1, 0))
        _validate_no_missing(records, self._covariate_inputs)
        infos, selections = zip(*self._sources, strict=True)
        pairs = zip(self._build_matrices(records, list(infos)), selections, strict=True)
        return np.ascontiguousarray(
            np.concatenate([x[..., selection] for x, selection in pairs], axis=2)
        )

    def evaluate_offset(self, records: Records) -> Array | None:
        """Return the sum of the offset() terms, as (periods, 1 or series)."""
        if not self.has_offset:
            return None
        return self._build_matrices(records, self._offset_info)[0].sum(axis=2)

    def mask_unknown_lags(self, records: Records, counts: Array) -> Array:
        """Return `counts`, with NaN where a lead or a lag reads outside its series' data.

        The first `max_lag` periods are left to the sample, which holds them back.
        """
        if not (self.max_lag or self.max_lead):
            return counts
        rows = np.arange(len(counts))
        unknown_mask = np.zeros(counts.shape, bool)
        unknown_mask[rows >= len(counts) - self.max_lead] = True
        for name, lags in self.input_lags.items():
            imputed_mask = find_imputed_entries(records.columns[name], cast(Array, records.counts))
            for lag in lags if imputed_mask.any() else ():
                unknown_mask |= imputed_mask[np.clip(rows - lag, 0, len(rows) - 1)]
        return np.where(unknown_mask, np.nan, counts)

    def _build_matrices(self, records: Records, infos: list[patsy.DesignInfo]) -> list[Array]:
        for name in self.inputs:
            was_numeric = self.reference.columns[name].dtype.kind in "if"
            if was_numeric and records.columns[name].dtype.kind == "O":
                numbers = as_numbers(records.columns[name], name, records.time.describe_row)
                records = replace(records, columns=records.columns | {name: numbers})
        table, width = self._build_table(records)
        element_count = len(records.time) * width * sum(len(info.column_names) for info in infos)
        validate_element_count(element_count, "The design matrix", "Use fewer terms or levels.")
        matrices = self._call_patsy(
            records, lambda: patsy.build_design_matrices(infos, table, KEEP_ROWS)
        )
        if len(matrices[0]) != len(records.time) * width:
            raise InputError(
                f"{self.formula.text!r} gives {len(matrices[0])} rows of covariates, expected "
                f"{len(records.time) * width}. Use columns of the data, or trend()."
            )
        return [np.asarray(matrix).reshape(len(records.time), width, -1) for matrix in matrices]


Design = ArrayDesign | FormulaDesign
