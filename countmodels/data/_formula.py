"""Parsing of a formula into its responses, the names that it reads and their lags."""

import ast
import builtins
import re
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from types import LazyImportType

import numpy as np
import patsy
import patsy.builtins
import patsy.categorical

from countmodels._utils._exceptions import InputError
from countmodels._utils._typing import Data
from countmodels._utils._validation import MAX_LAG, validate_integer
from countmodels.data._splines import SPLINE_TERMS, add_spline_options
from countmodels.data._terms import TIME_TERMS, parse_term_lags
from countmodels.data.calendar._holidays import parse_holidays

BUILTIN_TERMS = frozenset((*TIME_TERMS, *SPLINE_TERMS, "offset", *patsy.builtins.__all__))
_MAX_LEVELS = 5000
# The terms that read other periods, and the keyword of their second argument.
_LAG_KEYWORDS = {"lag": "k", "crossbasis": "max_lag"}
# A string literal, or a name in backticks.
_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`(?P<name>[^`]+)`""")
# Pairs of a name and the right side of a formula.
ComponentFormulas = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class NameUsage:
    """One appearance of a name. `lags` are the lag() and crossbasis() calls around it."""

    name: str
    called: bool
    lags: tuple[ast.Call, ...]


def _iter_usages(node: ast.AST, lags: tuple[ast.Call, ...] = ()) -> Iterator[NameUsage]:
    if isinstance(node, ast.Name):
        yield NameUsage(node.id, False, lags)
        return
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        name = node.func.id
        children = children[1:]
        if name == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            yield NameUsage(str(node.args[0].value), False, lags)
            return
        if name in _LAG_KEYWORDS:
            lags = (*lags, node)
        yield NameUsage(name, True, lags)
    for child in children:
        yield from _iter_usages(child, lags)


def parse_expression(code: str) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        raise InputError(
            f"Cannot parse {code!r} in the formula. Write a column name that has spaces or symbols "
            f"as Q({code!r})."
        ) from None


def _get_called_name(node: ast.expr) -> str | None:
    return getattr(node.func, "id", None) if isinstance(node, ast.Call) else None


def _get_lag_argument(call: ast.Call) -> ast.expr | None:
    keyword_name = _LAG_KEYWORDS[ast.unparse(call.func)]
    keyword_values = [keyword.value for keyword in call.keywords if keyword.arg == keyword_name]
    return next(iter(call.args[1:] + keyword_values), None)


def _evaluate_lags(call: ast.Call, namespace: Mapping[str, object]) -> tuple[int, ...]:
    """Return the lags that a lag() or crossbasis() `call` reads; 0 for a user's own function."""
    name = ast.unparse(call.func)
    if callable(namespace.get(name)):
        return (0,)
    if (argument := _get_lag_argument(call)) is None:
        value: object = 1 if name == "lag" else None
    else:
        try:
            value = patsy.EvalEnvironment([namespace]).eval(ast.unparse(argument))
        except NameError, TypeError, ValueError:
            value = ast.unparse(argument)
    if name == "crossbasis":
        max_lag = validate_integer("max_lag in crossbasis()", value)
        return tuple(range(min(max_lag, MAX_LAG) + 1))
    return parse_term_lags(value)


def list_lagged_codes(code: str, namespace: Mapping[str, object]) -> list[str]:
    """Return `code` with each single lag in place of the sequence in its one lag() that has one.

    The list is empty for any other factor.
    """
    if "lag" not in code:
        return []
    expression = parse_expression(code)
    calls = [
        (node, lags)
        for node in ast.walk(expression)
        if isinstance(node, ast.Call) and _get_called_name(node) == "lag"
        if len(lags := _evaluate_lags(node, namespace)) > 1
    ]
    if len(calls) != 1:
        return []
    call, lags = calls[0]
    call.keywords = []
    codes = []
    for lag in lags:
        call.args[1:] = [ast.Constant(lag)]
        codes.append(ast.unparse(expression))
    return codes


def list_factor_names(code: str) -> tuple[list[str], list[str]]:
    """Return the variables that the factor `code` reads, and the functions that it calls."""
    usages = list(_iter_usages(parse_expression(code)))
    variables = dict.fromkeys(usage.name for usage in usages if not usage.called)
    return list(variables), list(dict.fromkeys(usage.name for usage in usages if usage.called))


def get_spline_name(code: str, namespace: Mapping[str, object]) -> str | None:
    """Return the name of the built-in spline or cross-basis that the factor `code` is, or None."""
    name = _get_called_name(parse_expression(code))
    return name if name in SPLINE_TERMS and not callable(namespace.get(name)) else None


def _iter_calendar_names(expression: ast.expr) -> Iterator[str]:
    """Yield the variables that are the `calendar` argument of a holiday() call."""
    for node in ast.walk(expression):
        if isinstance(node, ast.Call) and _get_called_name(node) == "holiday":
            keyword_values = [
                keyword.value for keyword in node.keywords if keyword.arg == "calendar"
            ]
            for argument in node.args[:1] + keyword_values:
                if isinstance(argument, ast.Name):
                    yield argument.id


@lru_cache(maxsize=1024)
def get_bare_name(code: str) -> str | None:
    """Return the column name if `code` is just `name` or `Q("name")`, else None."""
    node = parse_expression(code)
    if isinstance(node, ast.Name):
        return node.id
    return next(_iter_usages(node)).name if _get_called_name(node) == "Q" else None


class _Factor(patsy.EvalFactor):
    """A factor that limits its number of levels, of which patsy builds a square matrix.

    With `is_centered`, a spline must not span a constant, since another term does.
    """

    def __init__(self, code: str, origin: patsy.Origin | None, is_centered: bool) -> None:
        super().__init__(code, origin)
        self._is_centered = is_centered

    def memorize_passes_needed(self, state: Data, eval_env: patsy.EvalEnvironment) -> int:
        splines = {
            name: term
            for name, term in SPLINE_TERMS.items()
            if name in self.code and name not in eval_env.namespace
        }
        if not splines:
            return int(super().memorize_passes_needed(state, eval_env))
        code = add_spline_options(parse_expression(self.code), splines, self._is_centered)
        environment = eval_env.with_outer_namespace(splines)
        return int(patsy.EvalFactor(code, self.origin).memorize_passes_needed(state, environment))

    def eval(self, memorize_state: Data, data: Data) -> Data:
        is_column = self.code.isidentifier() and self.code in data
        result = data[self.code] if is_column else super().eval(memorize_state, data)
        is_number = getattr(getattr(result, "dtype", None), "kind", None) in ("f", "i")
        if not is_number and patsy.categorical.guess_categorical(result):
            # C() wraps its values.
            values = result.data if hasattr(result, "contrast") else result
            levels = getattr(getattr(values, "dtype", None), "categories", values)
            if (
                np.size(levels) > _MAX_LEVELS
                and (count := len(set(np.ravel(levels)))) > _MAX_LEVELS
            ):
                raise InputError(
                    f"{self.code} must have at most {_MAX_LEVELS:,} levels, got {count:,}. Group "
                    "them, or use auto_fit(by=) or fit_many() if they are separate series."
                )
        return result


def resolve_lazy_import(value: object) -> object:
    """Return `value`, or the imported object if a globals dictionary holds a lazy import."""
    return value.resolve() if isinstance(value, LazyImportType) else value


def _replace_backticks(match: re.Match[str]) -> str:
    """Return patsy's form of a column name in backticks, as R and formulaic write it."""
    return match[0] if match["name"] is None else f"Q({match['name']!r})"


def _parse_model_desc(text: str) -> patsy.ModelDesc:
    try:
        return patsy.ModelDesc.from_formula(_QUOTED.sub(_replace_backticks, text))
    except patsy.PatsyError as error:
        raise InputError(f"Cannot parse the formula. {error}") from None


def _get_rhs_terms(description: patsy.ModelDesc) -> list[patsy.Term]:
    terms = description.rhs_termlist
    factor_sets = {frozenset(term.factors) for term in terms}
    centered_factors = {
        factor for factors in factor_sets for factor in factors if factors - {factor} in factor_sets
    }
    return [
        patsy.Term([_Factor(f.code, f.origin, f in centered_factors) for f in term.factors])
        for term in terms
    ]


def _collect_usages(terms: list[patsy.Term]) -> list[NameUsage]:
    codes = dict.fromkeys(factor.code for term in terms for factor in term.factors)
    return [usage for code in codes for usage in _iter_usages(parse_expression(code))]


def part_terms(option: str, text: object) -> list[patsy.Term]:
    """Return the terms of a one-sided formula, which may lack an intercept; none for None."""
    if text is None:
        return []
    if not isinstance(text, str) or (description := _parse_model_desc(text)).lhs_termlist:
        raise InputError(f"{option} must be None or a formula such as '~ 1 + x', got {text!r}.")
    return _get_rhs_terms(description)


def select_nonempty_formulas(formulas: Mapping[str, object]) -> ComponentFormulas:
    """Return the (name, text) pairs of the `formulas` that have any term."""
    return tuple((name, str(text)) for name, text in formulas.items() if part_terms(name, text))


class Formula:
    """`parts` are more right sides, by name, for a mean that is a sum."""

    def __init__(self, text: str, parts: ComponentFormulas = ()) -> None:
        if not isinstance(text, str) or "~" not in text:
            raise InputError(f"formula must be a string such as 'count ~ x', got {text!r}.")
        description = _parse_model_desc(text)
        self.text = text
        self.terms = _get_rhs_terms(description)
        self.parts = parts
        self.part_terms = {name: part_terms(name, component) for name, component in parts}
        if patsy.INTERCEPT not in self.terms:
            raise InputError(
                f"{text!r} removes the intercept, but every model has one. Remove the 0 or -1; "
                "fit_constrained({'Intercept': value}) fixes the intercept."
            )
        lhs_terms = description.lhs_termlist
        if not lhs_terms or any(len(term.factors) != 1 for term in lhs_terms):
            raise InputError(
                f"The left-hand side of {text!r} must name the counts, as in 'y ~' or 'a + b ~'."
            )
        self.responses = [term.factors[0].code for term in lhs_terms]
        all_terms = self.terms + [
            term for component in self.part_terms.values() for term in component
        ]
        self.factors = list(dict.fromkeys(f.code for term in all_terms for f in term.factors))
        self.uses = _collect_usages(all_terms)
        expressions = [parse_expression(code) for code in self.factors if not code.isidentifier()]
        self.names_in_expressions = {
            usage.name for node in expressions for usage in _iter_usages(node)
        }
        self._calendar_names = [name for node in expressions for name in _iter_calendar_names(node)]
        self.response_uses = [
            usage for code in self.responses for usage in _iter_usages(parse_expression(code))
        ]

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(usage.name for usage in self.uses if not usage.called))

    def capture_namespace(
        self, scope: Mapping[str, object], columns: Container[object]
    ) -> dict[str, object]:
        """Return only the variables and functions in `scope` that the formula needs."""
        captured: dict[str, object] = {}
        for usage in self.uses + self.response_uses:
            if not usage.called and usage.name in columns:
                continue
            if usage.called and usage.name in BUILTIN_TERMS:
                user_function = resolve_lazy_import(scope.get(usage.name))
                if callable(user_function) and user_function is not getattr(
                    patsy.builtins, usage.name, None
                ):
                    captured[usage.name] = user_function
            elif usage.name in scope:
                captured[usage.name] = resolve_lazy_import(scope[usage.name])
            elif usage.name == "np":
                captured["np"] = np
        if not callable(captured.get("holiday")):
            captured |= self._parse_calendars(captured, columns)
        return captured

    def _parse_calendars(
        self, namespace: Mapping[str, object], columns: Container[object]
    ) -> dict[str, object]:
        """Return the calendars of the holiday() terms as plain state, which can be saved."""
        if len({usage.called for usage in self.uses if usage.name == "holiday"}) > 1:
            raise InputError(
                f"{self.text!r} uses 'holiday' both as a variable and as the term holiday(). "
                "Rename the variable."
            )
        for name in self._calendar_names:
            if name in columns:
                raise InputError(
                    "The calendar of holiday() must be a country code or a table of dates, got "
                    f"the column {name!r}. Use the column as a covariate, or rename the table."
                )
            if name not in namespace:
                raise InputError(
                    f"The calendar {name!r} of holiday() is not defined. Define it as a table of "
                    "dates, or quote a country code, as in holiday('US')."
                )
        return {name: parse_holidays(namespace[name]) for name in self._calendar_names}

    def find_undefined_names(self, defined_names: Container[object]) -> list[str]:
        return [
            usage.name
            for usage in self.response_uses + self.uses
            if usage.name not in defined_names
            # "holiday" is also a common column name.
            and (usage.name not in BUILTIN_TERMS or (usage.name == "holiday" and not usage.called))
            and not hasattr(builtins, usage.name)
        ]

    def get_covariate_lags(self, namespace: Mapping[str, object]) -> list[tuple[str, int]]:
        """Return each name with each lag at which it is read. A negative lag is a lead."""
        name_lags = []
        for usage in self.uses:
            total_lags = {0}
            for call in usage.lags:
                lags = _evaluate_lags(call, namespace)
                total_lags = {total + lag for total in total_lags for lag in lags}
            name_lags += [(usage.name, lag) for lag in total_lags]
        return name_lags

    def get_offset_terms(
        self, namespace: Mapping[str, object], component_name: str | None = None
    ) -> list[patsy.Term]:
        """Return the terms such as offset(x), whose coefficient is 1."""
        if callable(namespace.get("offset")) or all(usage.name != "offset" for usage in self.uses):
            return []
        terms = self.terms if component_name is None else self.part_terms[component_name]
        calls = [
            usage for usage in _collect_usages(terms) if usage.called and usage.name == "offset"
        ]
        single_factor_terms = [term for term in terms if len(term.factors) == 1]
        offsets = [
            term
            for term in single_factor_terms
            if _get_called_name(parse_expression(term.factors[0].code)) == "offset"
        ]
        interaction_factors = [
            f for term in terms if term not in single_factor_terms for f in term.factors
        ]
        if len(offsets) < len(calls) or any(
            term.factors[0] in interaction_factors for term in offsets
        ):
            raise InputError(
                "offset() must be a separate additive term, as in 'y ~ x + offset(z)'."
            )
        return offsets

    def is_in_factor(self, name: str) -> bool:
        """Return whether `name` appears inside C()."""
        factors = [
            node for node in map(parse_expression, self.factors) if _get_called_name(node) == "C"
        ]
        return any(usage.name == name for node in factors for usage in _iter_usages(node))

    def get_term_variables(self, terms: list[patsy.Term]) -> set[str]:
        return {usage.name for usage in _collect_usages(terms) if not usage.called}


_parse_formula_cached = lru_cache(maxsize=64)(Formula)


def parse_formula(text: str, parts: ComponentFormulas = ()) -> Formula:
    """Parse `text`, with a cache, since many series often share one formula."""
    return _parse_formula_cached(text, parts) if isinstance(text, str) else Formula(text)
