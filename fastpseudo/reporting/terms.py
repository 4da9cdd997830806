"""A formula's terms for a reader who does not know Python."""

import ast
import re
from contextlib import suppress

from ..core.errors import InputError
from ..core.messages import label_text, series
from ..inputs.formulas.code import syntax
from ..results.labels import Labels

_SHAPES = {"cr": "a natural spline", "cs": "a natural spline", "cc": "a cyclic spline", "bs": "a B-spline"}
_FUNCTIONS = {
    "log": "the logarithm of {}",
    "log2": "the logarithm of {}",
    "log10": "the logarithm of {}",
    "log1p": "the logarithm of 1 + {}",
    "sqrt": "the square root of {}",
    "exp": "the exponential of {}",
    "abs": "the absolute value of {}",
    "C": "{} (as categories)",
} | dict.fromkeys(["I", "center", "scale", "standardize"], "{}")
_SIGNS = {ast.Gt: ">", ast.GtE: "≥", ast.Lt: "<", ast.LtE: "≤", ast.Eq: "=", ast.NotEq: "≠"}


def _piece(tree: ast.expr, aliases: dict[str, str], labels: Labels) -> str:
    def words_for(part: ast.expr) -> str:
        return _piece(part, aliases, labels)

    match tree:
        case ast.Name(id=name):
            return labels.column(aliases.get(name, name))
        case ast.Constant(value=value):
            return label_text(value)
        case ast.Compare(left=left, ops=[sign], comparators=[right]) if type(sign) in _SIGNS:
            return f"{words_for(left)} {_SIGNS[type(sign)]} {words_for(right)}"
        case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=2 | 3 as power)):
            return f"the {'square' if power == 2 else 'cube'} of {words_for(left)}"
        case ast.BinOp(left=left, op=ast.Mult() | ast.Div() | ast.Add() | ast.Sub() as sign, right=right):
            word = {ast.Mult: "times", ast.Div: "over", ast.Add: "plus", ast.Sub: "minus"}[type(sign)]
            return f"{words_for(left)} {word} {words_for(right)}"
        case ast.Call(func=function, args=[first, *rest], keywords=keywords):
            name = ast.unparse(function).rpartition(".")[2]
            sizes = [
                *rest[:1],
                *(word.value for word in keywords if word.arg == ("degree" if name == "poly" else "df")),
            ]
            size = sizes[0].value if sizes and isinstance(sizes[0], ast.Constant) else None
            if name == "Q" and isinstance(first, ast.Constant):
                return labels.column(first.value)
            if name in _SHAPES:
                return f"{words_for(first)} ({_SHAPES[name]}{f' with {size!s} degrees of freedom' if size else ''})"
            if name == "poly":
                return f"{words_for(first)} (a polynomial of degree {size or 1!s})"
            if name in _FUNCTIONS:
                return _FUNCTIONS[name].format(words_for(first))
    called = {id(part) for node in ast.walk(tree) if isinstance(node, ast.Call) for part in ast.walk(node.func)}
    names = [words_for(node) for node in ast.walk(tree) if isinstance(node, ast.Name) and id(node) not in called]
    return f"a function of {series(list(dict.fromkeys(names)) or ['the covariates'])}"


def in_words(term: object, labels: Labels) -> str:
    """Word a term, as in "age (a natural spline with 4 degrees of freedom)"."""
    if (
        isinstance(term, str)
        and term not in (*labels.columns, *labels.names)
        and re.fullmatch(r"[\w.]+\(.*\)|\w+(:\w+)+", term)
    ):
        with suppress(InputError, SyntaxError):  # A check names a term that no model has by its code.
            parts = [_piece(*syntax(part), labels) for part in ([term] if "(" in term else term.split(":"))]
            return parts[0] if len(parts) == 1 else f"the product of {series(parts)}"
    if str(term) in labels.columns or not hasattr(term, "factors"):
        return labels.column(str(term) if str(term) in labels.columns else term)
    parts = [
        labels.column(factor.expr) if factor.eval_method.value == "lookup" else _piece(*syntax(factor.expr), labels)
        for factor in term.factors
    ]
    return parts[0] if len(parts) == 1 else f"the product of {series(parts)}"
