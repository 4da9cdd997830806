"""A formula's terms, and the checks' messages, for a reader who does not know Python."""

import ast
import re
from typing import Any

from ..core.messages import label_text, shown
from ..diagnostics.finding import Finding, in_general
from ..inputs.formulas.code import syntax
from ..inputs.formulas.covariates import Covariates
from ..results.labels import Labels
from ..results.masking import HIDDEN, Masking
from ..results.record import Record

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
_CODE = re.compile(r"\w=|\bfp\.|\w\(\)")


def series(items: list[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def capital(words: str) -> str:
    return words[:1].upper() + words[1:]


def lower(words: str) -> str:
    return words[:1].lower() + words[1:]


def _piece(tree: ast.expr, aliases: dict[str, str], labels: Labels) -> str:
    def own(part: ast.expr) -> str:
        return _piece(part, aliases, labels)

    match tree:
        case ast.Name(id=name):
            return labels.column(aliases.get(name, name))
        case ast.Constant(value=value):
            return label_text(value)
        case ast.Compare(left=left, ops=[sign], comparators=[right]) if type(sign) in _SIGNS:
            return f"{own(left)} {_SIGNS[type(sign)]} {own(right)}"
        case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=2 | 3 as power)):
            return f"the {'square' if power == 2 else 'cube'} of {own(left)}"
        case ast.BinOp(left=left, op=ast.Mult() | ast.Div() | ast.Add() | ast.Sub() as sign, right=right):
            word = {ast.Mult: "times", ast.Div: "over", ast.Add: "plus", ast.Sub: "minus"}[type(sign)]
            return f"{own(left)} {word} {own(right)}"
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
                return f"{own(first)} ({_SHAPES[name]}{f' with {size!s} degrees of freedom' if size else ''})"
            if name == "poly":
                return f"{own(first)} (a polynomial of degree {size or 1!s})"
            if name in _FUNCTIONS:
                return _FUNCTIONS[name].format(own(first))
    called = {id(part) for node in ast.walk(tree) if isinstance(node, ast.Call) for part in ast.walk(node.func)}
    names = [own(node) for node in ast.walk(tree) if isinstance(node, ast.Name) and id(node) not in called]
    return f"a function of {series(list(dict.fromkeys(names)) or ['the covariates'])}"


def in_words(term: Any, labels: Labels) -> str:
    """As in "age (a natural spline with 4 degrees of freedom)"."""
    if str(term) in labels.columns or not hasattr(term, "factors"):
        return labels.column(str(term) if str(term) in labels.columns else term)
    parts = [
        labels.column(factor.expr) if factor.eval_method.value == "lookup" else _piece(*syntax(factor.expr), labels)
        for factor in term.factors
    ]
    return parts[0] if len(parts) == 1 else f"the product of {series(parts)}"


def covariates_in_words(model: Covariates, labels: Labels) -> str:
    return series([in_words(term, labels) for term in model.terms] or ["no covariates"])


def for_readers(message: str, record: Record, labels: Labels, masking: Masking) -> str:
    """In the user's labels, of patients and not of rows, and without the sentences that speak of keywords."""
    names = {str(term): in_words(term, labels) for model in record.plan.models for term in model.terms}
    names |= {str(name): labels.column(name) for name in record.plan.columns}
    arms = {f"rm {shown(arm)}": f"rm {labels.arm(arm)}" for arm in record.cohort.arms}
    sentences = re.split(r"(?<=\.) (?=[A-Z])", message)
    text = " ".join(own for own in sentences if not _CODE.search(re.sub("'[^']*'", "", own))) or sentences[0]
    if masking:
        text = re.sub(r"('[^']*')|\d+([.,]\d+)*", lambda found: found[1] or HIDDEN, text)
    text = re.sub(rf"(?<=[Aa])({'|'.join(map(re.escape, arms))})(?![\w]|\.\d)", lambda found: arms[found[0]], text)

    def quoted(found: re.Match[str]) -> str:
        column, _, level = found[1].partition("=")
        return labels.with_level(column, level) if level and column in names else names.get(found[1], found[1])

    text = re.sub(r"(?<!\w)'([^']*)'", quoted, text)
    noun = record.noun.removesuffix("s")
    return re.sub(r"\b([Rr])ow(s?)\b", lambda found: (capital(noun) if found[1] == "R" else noun) + found[2], text)


def finding_for_readers(finding: Finding, record: Record, labels: Labels, masking: Masking) -> str:
    if masking:
        return "" if finding.passed else in_general(finding.check)
    return for_readers(finding.words, record, labels, masking)
