"""Qiskit's expressions of parameters as functions of tensors.

Qiskit gives no tree of an expression. Its text can lack the brackets of a divisor, and its
conversion to SymPy can pick the wrong symbol once another has cancelled out. So both are tried, and
a formula is kept only if it gives the values that Qiskit binds.
"""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

import torch
from qiskit.circuit import Parameter, ParameterExpression
from torch import Tensor

Variables = Callable[[int], Tensor]

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}
_FUNCTIONS = {
    name: getattr(torch, name)
    for name in ("sin", "cos", "tan", "asin", "acos", "atan", "exp", "log", "sqrt", "sign", "abs")
} | {"Abs": torch.abs, "conj": torch.conj, "conjugate": torch.conj}
_PROBE_SCALES = (1.0, 0.1, -0.7, 5.0)


def formula_of(expression: ParameterExpression, numbers: Mapping[Parameter, int]) -> str:
    """Return the expression as text with numbered variables, such as ``v0*sin(v3)``."""
    if isinstance(expression, Parameter):
        return f"v{numbers[expression]}"
    names = {each: Parameter(f"qgnn_{numbers[each]}") for each in expression.parameters}
    renamed = expression.subs(names)
    for written in (lambda: renamed, renamed.sympify):
        with suppress(SyntaxError, KeyError):
            formula = str(written()).replace("qgnn_", "v")
            if _agrees(formula, expression, numbers):
                return formula
    raise ValueError(
        f"The angle {expression} cannot be converted to a torch function. Simplify the expression."
    )


def _agrees(
    formula: str, expression: ParameterExpression, numbers: Mapping[Parameter, int]
) -> bool:
    """Compare the formula with Qiskit's value at a few points, wherever that value is real."""
    function, order = _function(formula), sorted(expression.parameters, key=numbers.__getitem__)
    for scale in _PROBE_SCALES:
        point = {each: scale * (0.317 + place * 0.382 % 0.6) for place, each in enumerate(order)}
        try:
            expected = float(expression.bind(point))
        except (TypeError, ValueError, RuntimeError, ZeroDivisionError):
            continue
        values = {numbers[each]: torch.tensor(point[each], dtype=torch.float64) for each in order}
        found = float(function(values.__getitem__))
        if math.isfinite(found) and not math.isclose(found, expected, rel_tol=1e-7, abs_tol=1e-9):
            return False
    return True


def evaluate(formula: str, variables: Variables) -> Any:
    return _function(formula)(variables)


@lru_cache(maxsize=2**14)
def _function(formula: str) -> Callable[[Variables], Any]:
    return _of_node(ast.parse(formula, mode="eval").body)


def _of_node(node: ast.expr) -> Callable[[Variables], Any]:
    if isinstance(node, ast.Constant):
        return lambda _: node.value
    if isinstance(node, ast.Name) and node.id[1:].isdecimal():
        return lambda variables, number=int(node.id[1:]): variables(number)  # type: ignore[misc]
    if isinstance(node, ast.BinOp):
        function, operands = _OPERATORS[type(node.op)], [node.left, node.right]
    elif isinstance(node, ast.UnaryOp):
        function, operands = _OPERATORS[type(node.op)], [node.operand]
    elif isinstance(node, ast.Call):
        function, operands = partial(_applied, _FUNCTIONS[ast.unparse(node.func)]), node.args
    else:
        raise KeyError(ast.unparse(node))
    parts = [_of_node(operand) for operand in operands]
    return lambda variables: function(*(part(variables) for part in parts))


def _applied(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    if isinstance(value, Tensor):
        return function(value)
    return function(torch.tensor(value, dtype=torch.float64)).item()
