"""Settings that depend on the data, written as arithmetic: ``"1 / (6 * L)"``, ``"sqrt(b)"``."""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

from torchprox.experiments import limits
from torchprox.experiments.errors import RunError, spelled, unknown

Variables = Mapping[str, Callable[[], float]]
"""Each value is computed on demand, as ``L_full`` costs an eigenvalue."""

NAMES = ("n", "d", "b", "steps", "mu", "L", "L_full")

_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable[..., float]] = {
    "sqrt": math.sqrt,
    "log": math.log,
    "ceil": math.ceil,
    "floor": math.floor,
    "round": round,
    "min": min,
    "max": max,
}


def _walk(node: ast.expr, variables: Variables) -> float:
    match node:
        case ast.Constant(value=int() | float() as number):
            return number
        case ast.Name(id=name):
            if (known := spelled(name, variables)) is None:
                raise unknown("variable", name, variables)
            return variables[known]()
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_walk(operand, variables))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_walk(left, variables), _walk(right, variables))
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name.lower() not in _FUNCTIONS:
                raise unknown("function", name, _FUNCTIONS)
            return _FUNCTIONS[name.lower()](*(_walk(argument, variables) for argument in arguments))
    raise RunError(f"a formula has only numbers, variables, + - * / // ** and {', '.join(_FUNCTIONS)}")


def evaluate(key: str, value: float | str, variables: Variables) -> float:
    """The number that the setting ``key`` stands for.

    >>> evaluate("lr", "1 / (2 * L)", {"L": lambda: 0.25})
    2.0
    """
    if not isinstance(value, str):
        return value
    if len(value) > limits.FORMULA:
        raise RunError(
            f"{key} is a formula of {len(value):,} characters, and the limit is {limits.FORMULA:,}"
        )
    try:
        result = _walk(ast.parse(value.strip(), mode="eval").body, variables)
        if not math.isfinite(result):
            raise RunError("the result is not finite")
    except (
        RunError,
        SyntaxError,
        ArithmeticError,
        TypeError,
        ValueError,
        RecursionError,
        MemoryError,
    ) as error:
        reason = error.msg if isinstance(error, SyntaxError) else error
        raise RunError(f"{key} = {value!r} is not a number or a valid formula: {reason}") from error
    return result


def count(key: str, value: float | str, variables: Variables) -> int:
    """`evaluate`, to the nearest whole number and at least 1."""
    result = evaluate(key, value, variables)
    if result <= 0:
        raise RunError(f"{key} = {value!r} gives {result}, but it must be positive")
    return max(1, round(result))


def resolve(key: str, value: Any, variables: Variables) -> Any:
    """A keyword argument with its formulas evaluated. A word such as ``"uniform"`` stays a word."""
    if isinstance(value, list):
        return [resolve(key, item, variables) for item in value]
    if isinstance(value, str) and (spelled(value, NAMES) or not value.isidentifier()):
        return evaluate(key, value, variables)
    return value.lower() if isinstance(value, str) else value
