"""A formula or a list of columns, parsed and checked against the table's names."""

import ast
import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastpseudo_kernels.arrays import Ints

from ..errors import InputError
from .columns import NUMBER, Column, means_unknown, spells_number
from .limits import MOST_COLUMNS
from .messages import shown
from .table import check_name

GAP = "(missing)"
_SIMPLE = re.compile(r"\s*[A-Za-z_]\w*\s*(\+\s*[A-Za-z_]\w*\s*)*", re.ASCII)
_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")


@dataclass(frozen=True)
class Covariates:
    """The right side of one model, which always has an intercept.

    Each term is a column's name, or one of formulaic's terms if it is in ``computed``. ``factors`` are the columns
    that the formula wraps in ``C()``.
    """

    option: str
    terms: tuple[Hashable, ...] = ()
    computed: tuple[Any, ...] = ()
    variables: tuple[Hashable, ...] = ()
    factors: frozenset[Hashable] = frozenset()

    def __str__(self) -> str:
        return " + ".join(map(str, self.terms)) or "1"


def syntax(code: str) -> tuple[ast.expr, dict[str, str]]:
    """The tree of a formula's piece of Python, and the column that each name made from backticks stands for."""
    aliases: dict[str, str] = {}

    def name_for(match: re.Match[str]) -> str:
        if match[2] is None:
            return match[1]
        aliases[alias := f"_column_{len(aliases)}_"] = match[2]
        return alias

    return ast.parse(_QUOTED.sub(name_for, code).strip(), mode="eval").body, aliases


def _names_in(code: str, names: Sequence[Hashable]) -> tuple[list[str], list[str]]:
    """The columns that a piece of Python reads, and those among them that it wraps in ``C()``."""
    import builtins

    from formulaic.transforms import TRANSFORMS

    tree, aliases = syntax(code)
    nodes = list(ast.walk(tree))
    calls = [node for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)]
    called = {call.func for call in calls}
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    found = [node.id for node in nodes if isinstance(node, ast.Name) and node not in called and node.id not in bound]
    found = [
        aliases.get(name, name)
        for name in found
        if name in names or not (name in TRANSFORMS or hasattr(builtins, name))
    ]
    factors = []
    for call in calls:
        function, first = ast.unparse(call.func), next(iter(call.args), None)
        if function == "Q" and isinstance(first, ast.Constant):
            found.append(str(first.value))
        elif function == "C" and isinstance(first, ast.Name):
            factors.append(aliases.get(first.id, first.id))
    return found, factors


def _check_expansion(option: str, formula: str, others: int) -> None:
    """Refuse products and powers that would take the parser itself a long time to multiply out."""
    bare = re.sub(r"\w\([^()]*\)|`[^`]*`|\{[^}]*\}", "x", formula)
    for inside, power in re.findall(r"\(([^()]*)\)\s*(?:\*\*|\^)\s*(\d+)", bare):
        count = others if inside.strip() == "." else inside.count("+") + 1
        if count > 1 and int(power) * math.log(count) > math.log(40 * MOST_COLUMNS):
            raise InputError(
                f"{option} has too many interactions; the limit is {MOST_COLUMNS:,} columns. Lower the power."
            )
    if any(2 ** len(re.findall(r"(?<!\*)\*(?!\*)", part)) > MOST_COLUMNS for part in bare.split("+")):
        raise InputError(f"{option} has too many interactions; the limit is {MOST_COLUMNS:,} columns. Use fewer '*'.")


def _parse(option: str, formula: str, names: Sequence[Hashable], others: list[Hashable]) -> Covariates:
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    _check_expansion(option, formula, len(others))
    try:
        parsed = Formula.from_spec(formula, context={"__formulaic_variables_available__": others})
    except (FormulaicError, SyntaxError, ValueError, TypeError) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).partition("\n")[0]
        raise InputError(
            f"{option}={shown(formula)} is not a valid formula: {reason} "
            "Put a name with spaces or symbols between backticks, or pass a list of columns."
        ) from error
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"{option} takes only the right side of a formula, such as 'age + sex', not {shown(formula)}.")
    terms = [term for term in parsed if term.degree]
    if len(terms) == len(parsed):
        raise InputError(
            f"{option}={shown(formula)} has no intercept, but every model has one. Remove the '- 1' or '0'."
        )
    variables: list[str] = []
    factors: list[str] = []
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            variables.append(factor.expr)
        elif factor.eval_method.value == "python":
            read, wrapped = _names_in(factor.expr, names)
            variables, factors = variables + read, factors + wrapped
    # How a factor is coded in an interaction depends on its main effect, so formulaic must see both.
    crossed = {factor for term in terms if len(term.factors) > 1 for factor in term.factors}
    computed = [term for term in terms if term.factors[0] in crossed or term.factors[0].eval_method.value != "lookup"]
    listed = tuple(term if term in computed else term.factors[0].expr for term in terms)
    return Covariates(option, listed, tuple(computed), tuple(dict.fromkeys(variables)), frozenset(factors))


def parse_covariates(
    option: str,
    given: Any,
    names: Sequence[Hashable],
    barred: Mapping[Hashable, str],
    unlisted: Sequence[Hashable] = (),
) -> Covariates:
    """``barred`` maps the columns that cannot be covariates to their roles."""
    listed: Iterable[Any]
    if isinstance(given, str):
        if not given.strip():
            raise InputError(f"{option} is empty. Pass a formula, '1' for no covariates, or None.")
        if given not in names and not _SIMPLE.fullmatch(given) and given != "1":
            return _checked(
                _parse(option, given, names, [name for name in names if name not in barred and name not in unlisted]),
                names,
                barred,
            )
        listed = [given] if given in names else [] if given == "1" else [part.strip() for part in given.split("+")]
    elif isinstance(given, Iterable) and not isinstance(given, Mapping | set) and not hasattr(given, "columns"):
        listed = given
    else:
        raise InputError(f"{option} must be a formula or a list of column names, not of type {type(given).__name__}.")
    terms = tuple(dict.fromkeys(check_name(option, name, names) for name in listed))
    return _checked(Covariates(option, terms, (), terms), names, barred)


def _checked(covariates: Covariates, names: Sequence[Hashable], barred: Mapping[Hashable, str]) -> Covariates:
    for name in covariates.variables:
        if check_name(covariates.option, name, names) in barred:
            raise InputError(
                f"{covariates.option} includes {shown(name)}, which is the {barred[name]}. Remove it there."
            )
    return covariates


def as_covariate(column: Column, declared: bool) -> Column:
    """Numbers or a factor. Text is a factor unless it spells numbers; a mixture must be ``declared`` a factor."""
    if column.kind not in ("text", "categories"):
        column.numbers()
        return column
    factor = column.factor()
    if declared or column.kind == "categories":
        return factor
    strays = [level for level in factor.levels if not spells_number(level)]
    numeric = len(factor.levels) - len(strays) + sum(bool(NUMBER.fullmatch(str(s).replace(",", ""))) for s in strays)
    # A few levels such as 1, 2 and "3+" are an ordinary factor. Many numbers, or numbers and "unknown", are not.
    if not strays or numeric > max(10, len(factor.levels) / 2) or (numeric and all(map(means_unknown, strays))):
        remedy = "Correct it or set it to missing. If the column is a factor, make it a category or write C(...)."
        return Column(column.name, factor.numbers(remedy))
    return factor


def with_gaps(column: Column, rows: Ints, declared: bool) -> Column:
    """Some ``rows`` as a covariate.

    A factor's gaps become a level, and a number's become its median, and are marked.
    """
    gaps = None if column.missing is None else column.missing.take(rows)
    if gaps is None or not gaps.any():
        return as_covariate(column.take(rows), declared)
    if gaps.all():
        raise InputError(f"Column {shown(column.name)} has no value in any row that is used. Leave it out.")
    known = as_covariate(column.take(rows[~gaps]), declared)
    if known.coded or declared or known.values.dtype.kind == "b":
        known, label = known.factor(), GAP
        while label in known.levels:
            label += "*"
        values = np.full(len(rows), len(known.levels))
        values[~gaps] = known.values
        return Column(column.name, values, "categories", (*known.levels, label), filled=gaps)
    numbers = np.full(len(rows), np.median(known.numbers()))
    numbers[~gaps] = known.values
    return Column(column.name, numbers, filled=gaps)
