"""The Python inside a formula: what it reads, and where R's habits would make it mean something else."""

import ast
import builtins
import copy
import inspect
import math
import pickle
import re
import sys
import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...core.errors import InputError
from ...core.messages import shown, suggestion
from ...core.spelling import composed

_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")
_TOKEN = re.compile(r""""[^"]*"|'[^']*'|`[^`]*`|[^\W\d][\w.\u0300-\u036f]*|\*\*|[\d.]+|\s+|.""", re.S)
_SAME_IN_R = {"factor": "C", "as.factor": "C", "sqrt": "np.sqrt", "log1p": "np.log1p", "ifelse": "np.where"}
_SAME_IN_R |= {"pmin": "np.minimum", "pmax": "np.maximum", "TRUE": "True", "FALSE": "False"}
_SPLINE = "cr(x, df=4), a natural cubic spline with 4 knots"
_OURS = dict.fromkeys(("ns", "rcs", "pspline", "s", "rms"), _SPLINE) | {
    "cut": "C(np.digitize(x, [50, 70]))",
    "relevel": "C(x, contr.treatment('reference'))",
    "ordered": "C(x)",
    "strata": "C(x), or the option strata=",
    "cluster": "the option cluster=",
    "c": "a list, such as [50, 70]",
    "as.numeric": "x alone",
    "is.na": "missing='indicator'",
    "interaction": "a:b",
}
_UNSHARED = 3
"""References to a snapshot of locals that the caller does not hold: the frame's, ours and the argument."""
_BLIND_TO_ORDER = {"np.digitize", "np.clip", "np.isin", "abs"}


def as_python(name: str) -> str:
    """Write a name as Python reads it.

    Python reads a name in a normal form, in which the micro sign is a mu and an accent is part of its letter.
    """
    return name if name.isascii() else unicodedata.normalize("NFKC", name)


def syntax(code: str) -> tuple[ast.expr, dict[str, str]]:
    """Return the tree of a formula's piece of Python, and the column that each name made from backticks stands for."""
    aliases: dict[str, str] = {}

    def name_for(match: re.Match[str]) -> str:
        if match[2] is None:
            return match[1]
        aliases[alias := f"_column_{len(aliases)}_"] = match[2]
        return alias

    return ast.parse(_QUOTED.sub(name_for, code).strip(), mode="eval").body, aliases


class Scope(dict[str, Any]):
    """The caller's variables that a formula uses. They go to workers even if they are modules or lambdas."""

    def __reduce__(self) -> Any:
        from joblib import wrap_non_picklable_objects

        return Scope, (wrap_non_picklable_objects(dict(self), keep_wrapper=False) if self else {},)


def callers_names() -> dict[str, object]:
    """Return the variables where the call came from, outside this package."""
    frame = sys._getframe()
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("fastpseudo."):
        frame = frame.f_back
    if frame.f_globals.get("__package__") == "fastpseudo":
        return {}
    local = frame.f_locals
    names = {**frame.f_globals, **local}
    # Before Python 3.13 that made a snapshot in the frame, which would keep alive what the caller deletes.
    if type(local) is dict and frame.f_code.co_flags & inspect.CO_OPTIMIZED and sys.getrefcount(local) <= _UNSHARED:
        for name in (*frame.f_code.co_varnames, *frame.f_code.co_cellvars, *frame.f_code.co_freevars):
            local.pop(name, None)
    return names


def _bound(value: object) -> object:
    """Return the value as it is now, so that a later bootstrap sees what the fit saw."""
    from joblib import wrap_non_picklable_objects

    try:
        if inspect.isfunction(value):
            return pickle.loads(pickle.dumps(wrap_non_picklable_objects(value, keep_wrapper=False)))
        return value if inspect.ismodule(value) else copy.deepcopy(value)
    except Exception:  # Copying runs the object's own code. What cannot be copied is used as it is.
        return value


def _is_the_callers(name: str, callers: dict[str, object], called: bool) -> bool:
    """Say whether a name in a formula is the caller's.

    The caller's names win over formulaic's, unless they are the same thing or could not be what is meant.
    """
    from formulaic.transforms import TRANSFORMS

    if name not in callers or name not in TRANSFORMS:
        return name in callers and (not called or callable(callers[name]) or not hasattr(builtins, name))
    value = callers[name]
    return value is not TRANSFORMS[name] and value is not getattr(math, name, None) and (callable(value) or not called)


def _name(
    option: str, token: str, called: bool, inside: bool, names: Sequence[Hashable], scope: dict[str, object]
) -> str:
    columns = {composed(name): name for name in names if isinstance(name, str)}
    if not called or "." in token:
        parts = token.split(".")
        # The longest start that names a column: the rest are its methods.
        for count in range(len(parts) - called, 0 if inside else len(parts) - 1, -1):
            name = columns.get(composed(".".join(parts[:count])))
            if name is not None and not (name.isascii() and name.isidentifier()):
                return ".".join([f"`{name}`", *parts[count:]])
    if token in scope or (token in columns and not called):
        return token
    if called and token in _OURS:
        raise InputError(f"{option}: {token}() is R's. In its place write {_OURS[token]}.")
    return _SAME_IN_R.get(token, token) if called or inside else token


def _check_power(option: str, before: list[str], power: str) -> None:
    """Refuse a power that would be lost.

    In a formula, a power makes interactions. One term has none with itself, and so its power would be lost.
    """
    depth, start, several = 0, len(before), False
    while start > 0 and (depth or start == len(before)):
        token = before[start := start - 1]
        depth += (token in ")}") - (token in "({")
        several |= depth == 1 and token in ("+", "*", ".", "/")
    called = start > 0 and before[start] == "(" and before[start - 1][-1:].isalnum()
    term = "".join(before[start - called :])
    if (called or not (several or term.startswith("(("))) and term != "." and power != "1":
        raise InputError(
            f"{option}: in a formula, {shown(f'{term}^{power}')} is only {shown(term)}. For the power, write "
            f"I({term}**{power})."
        )


def in_our_spelling(option: str, formula: str, names: Sequence[Hashable], scope: dict[str, object]) -> str:
    """Translate what R and formulaic write differently, and refuse what they would read differently."""
    tokens, spelt, brackets = _TOKEN.findall(formula), list[str](), list[bool]()
    for position, token in enumerate(tokens):
        after = next((later for later in tokens[position + 1 : position + 3] if later.strip()), "")
        before, inside = [earlier for earlier in spelt[-2:] if earlier.strip()], any(brackets)
        if token in "([{":
            brackets.append(token != "(" or bool(before and re.search(r"[\w`)\]]$", before[-1])))
        elif token in ")]}":
            brackets = brackets[:-1]
        elif token[0].isalpha() or token[0] == "_":
            if not inside and before[-1:] == ["-"] and after != "(" and composed(token) not in map(composed, names):
                raise InputError(
                    f"{option} takes away {shown(token)}, but there is no such column. {suggestion(token, names)}"
                )
            token = _name(option, token, after == "(", inside, names, scope)
        elif token in ("^", "**") and not inside and after[:1].isdigit():
            _check_power(option, [earlier for earlier in spelt if earlier.strip()], after)
        elif (
            token == "^"
            and inside
            and (
                re.match(r"[-\d.]|\(-?\d", "".join(tokens[position + 1 :][:4]).strip())
                or "".join(before[-1:]).isdigit()
            )
        ):
            token = "**"  # Beside a number it cannot be Python's exclusive or.
        spelt.append(token)
    return "".join(spelt)


@dataclass
class Uses:
    """How a formula's pieces of Python use names.

    ``factors`` are wrapped in ``C()``, ``texts`` are set beside text, and ``summed`` are added up. ``scope`` holds the
    caller's variables. ``custom`` says that some code is not known to treat all rows alike.
    """

    variables: list[str] = field(default_factory=list)
    factors: set[str] = field(default_factory=set)
    texts: set[str] = field(default_factory=set)
    summed: set[str] = field(default_factory=set)
    scope: dict[str, object] = field(default_factory=dict)
    custom: bool = False

    def add(self, code: str, names: Sequence[Hashable], callers: dict[str, object]) -> None:
        from formulaic.transforms import TRANSFORMS

        tree, aliases = syntax(code)
        aliases |= {as_python(name): name for name in names if isinstance(name, str) and as_python(name) not in names}
        nodes = list(ast.walk(tree))
        called = {node.func for node in nodes if isinstance(node, ast.Call)}
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        bound |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}

        def columns(*among: object) -> list[str]:
            return [aliases.get(node.id, node.id) for node in among if isinstance(node, ast.Name)]

        for node in nodes:
            if isinstance(node, ast.Name) and node.id not in bound:
                known = node.id in TRANSFORMS or hasattr(builtins, node.id)
                if node not in called and (node.id in aliases or node.id in names):
                    self.variables += columns(node)
                elif _is_the_callers(node.id, callers, node in called):
                    self.scope[node.id], self.custom = _bound(callers[node.id]), True
                elif node not in called and not known:
                    self.variables.append(node.id)
            elif isinstance(node, ast.Call):
                function, first = ast.unparse(node.func), next(iter(node.args), None)
                safe = function in TRANSFORMS or function in _BLIND_TO_ORDER or function.startswith("contr.")
                safe |= isinstance(getattr(np, function.removeprefix("np."), None), np.ufunc)
                self.custom |= not safe or function == "lag"
                if function == "Q" and isinstance(first, ast.Constant):
                    self.variables.append(str(first.value))
                elif function == "C" and not _is_the_callers("C", callers, True):
                    self.factors.update(columns(first))
                elif isinstance(node.func, ast.Attribute) and any(_has_text(part) for part in node.args):
                    self.texts.update(columns(node.func.value) if node.func.attr in ("isin", "map", "eq", "ne") else ())
            elif isinstance(node, ast.Compare) and any(map(_has_text, [node.left, *node.comparators])):
                self.texts.update(columns(node.left, *node.comparators))
            elif isinstance(node, ast.Attribute) and node.attr == "str":
                self.texts.update(columns(node.value))
            elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
                self.summed.update(columns(node.left, node.right))
            self.custom |= isinstance(node, ast.Subscript)


def _has_text(node: object) -> bool:
    """Say whether a node is text, or a list of it, or a dict with it for keys."""
    parts = node.keys if isinstance(node, ast.Dict) else getattr(node, "elts", [node])
    return any(isinstance(part, ast.Constant) and isinstance(part.value, str) for part in parts)
