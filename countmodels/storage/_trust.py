"""What a saved file may import and evaluate when it is not trusted."""

import ast
import builtins
import types
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from countmodels._utils._exceptions import InputError
from countmodels.data._formula import BUILTIN_TERMS, Formula, parse_expression

SAFE_MODULES = {module.__name__: module for module in (np, scipy, special)}
_SAFE_FUNCTION_NAMES = BUILTIN_TERMS | {"abs", "list", "range"}
_SAFE_NODE_TYPES = (
    ast.BinOp,
    ast.BoolOp,
    ast.Compare,
    ast.Constant,
    ast.Dict,
    ast.List,
    ast.Tuple,
    ast.UnaryOp,
    ast.boolop,
    ast.cmpop,
    ast.expr_context,
    ast.keyword,
    ast.operator,
    ast.unaryop,
)


def get_safe_attribute(owner: object, name: str) -> object:
    """Return `name` of a safe module, without running the module's `__getattr__`; else None."""
    is_safe = isinstance(owner, types.ModuleType) and owner in SAFE_MODULES.values()
    return vars(owner).get(name) if is_safe else None


class FormulaValidator(NamedTuple):
    """`namespace` holds the formula's variables, of which the caller supplied `trusted_names`."""

    namespace: Mapping[str, object]
    trusted_names: Collection[str]
    column_names: Collection[object]

    def validate(self, formula: Formula) -> None:
        """Raise InputError at the first expression that could run code of the file's choice."""
        for code in formula.factors:
            self._validate_node(parse_expression(code), False)
        for code in formula.responses:
            self._validate_node(parse_expression(code), True)

    def _resolve(self, node: ast.expr) -> object:
        if isinstance(node, ast.Attribute):
            return get_safe_attribute(self._resolve(node.value), node.attr)
        return self.namespace.get(node.id) if isinstance(node, ast.Name) else None

    def _is_trusted(self, node: ast.expr) -> bool:
        """Return whether `node` is one of the caller's names, or a public attribute of one."""
        if isinstance(node, ast.Attribute) and not node.attr.startswith("_"):
            node = node.value
        return isinstance(node, ast.Name) and node.id in self.trusted_names

    def _is_safe_function(self, node: ast.expr) -> bool:
        is_builtin = isinstance(node, ast.Name) and node.id in _SAFE_FUNCTION_NAMES
        function = self._resolve(node)
        is_safe_numpy = isinstance(function, np.ufunc) or function is np.arange
        return is_builtin or is_safe_numpy or self._is_trusted(node)

    def _is_safe_value(self, node: ast.Name | ast.Attribute, is_response: bool) -> bool:
        if self._is_trusted(node):
            return True
        if isinstance(node, ast.Attribute):
            return isinstance(self._resolve(node), float)
        if node.id in self.namespace:
            return not isinstance(self.namespace[node.id], types.ModuleType)
        # patsy calls a contrast that is callable, so a builtin must be hidden by a column.
        return is_response or node.id in self.column_names or not hasattr(builtins, node.id)

    def _validate_node(self, node: ast.AST, is_response: bool) -> None:
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call):
            is_safe = self._is_safe_function(node.func)
            children.remove(node.func)
        elif isinstance(node, ast.Name | ast.Attribute):
            is_safe = self._is_safe_value(node, is_response)
            children = []
        else:
            is_safe = isinstance(node, _SAFE_NODE_TYPES)
        if not is_safe:
            raise InputError(
                f"The saved formula contains {ast.unparse(node)!r}, which could run arbitrary "
                "code. If you trust the file, open it with countmodels.load(path, trusted=True), "
                "or pass the functions that it calls as namespace={name: function}."
            )
        for child in children:
            self._validate_node(child, is_response)
