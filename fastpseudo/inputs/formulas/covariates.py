"""A formula or a list of columns, parsed and checked against the table's names."""

import math
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from ...core.errors import InputError
from ...core.limits import MOST_COLUMNS
from ...core.messages import shown
from ...core.spelling import check_name
from ..tables.columns import Column
from .code import Scope, Uses, callers_names, in_our_spelling

_SIMPLE = re.compile(r"\s*[A-Za-z_]\w*\s*(\+\s*[A-Za-z_]\w*\s*)*", re.ASCII)


@dataclass(frozen=True)
class Covariates:
    """The right side of one model, which always has an intercept.

    Each term is a column's name, or one of formulaic's terms if it is in ``computed``. ``factors`` are the columns
    that the formula wraps in ``C()``; `Uses` explains the fields after it.
    """

    option: str
    terms: tuple[Hashable, ...] = ()
    computed: tuple[Any, ...] = ()
    variables: tuple[Hashable, ...] = ()
    factors: frozenset[Hashable] = frozenset()
    _: KW_ONLY
    texts: frozenset[Hashable] = frozenset()
    summed: frozenset[Hashable] = frozenset()
    scope: Scope = field(default_factory=Scope, compare=False)
    custom: bool = False

    @property
    def in_code(self) -> list[Hashable]:
        """Return the variables that the computed terms may read."""
        code = " ".join(str(factor.expr) for term in self.computed for factor in term.factors)
        return [name for name in self.variables if str(name) in code or not re.fullmatch(r"\w+", str(name), re.ASCII)]

    def reading(self, column: Column) -> Column:
        """Return a variable as this model takes it."""
        return column if column.name in self.factors else column.plain or column

    def __str__(self) -> str:
        return " + ".join(map(str, self.terms)) or "1"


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
    callers = callers_names()
    spelt = in_our_spelling(option, formula, names, callers)
    try:
        parsed = Formula.from_spec(spelt, context={"__formulaic_variables_available__": others})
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
    uses = Uses()
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            uses.variables.append(factor.expr)
        elif factor.eval_method.value == "python":
            uses.add(factor.expr, names, callers)
    # How a factor is coded in an interaction depends on its main effect, so formulaic must see both.
    crossed = {factor for term in terms if len(term.factors) > 1 for factor in term.factors}
    computed = [term for term in terms if term.factors[0] in crossed or term.factors[0].eval_method.value != "lookup"]
    listed = tuple(term if term in computed else term.factors[0].expr for term in terms)
    return Covariates(
        option,
        listed,
        tuple(computed),
        tuple(dict.fromkeys(uses.variables)),
        frozenset(uses.factors),
        texts=frozenset(uses.texts),
        summed=frozenset(uses.summed),
        scope=Scope(uses.scope),
        custom=uses.custom,
    )


def parse_covariates(
    option: str,
    given: object,
    names: Sequence[Hashable],
    barred: Mapping[Hashable, str],
    unlisted: Sequence[Hashable] = (),
) -> Covariates:
    """Parse a formula or a list of columns. ``barred`` maps the columns that cannot be covariates to their roles."""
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
    counts = Counter(names)
    for name in covariates.variables:
        if (name if counts[name] == 1 else check_name(covariates.option, name, names)) in barred:
            raise InputError(
                f"{covariates.option} includes {shown(name)}, which is the {barred[name]}. Remove it there."
            )
    return covariates


def extended(model: Covariates | None, option: str, names: list[Hashable]) -> Covariates:
    model = model or Covariates(option)
    return replace(model, terms=(*model.terms, *names), variables=(*model.variables, *names))


def variables_of(models: Iterable[Covariates | None]) -> list[Hashable]:
    """List the columns that some models read, each once."""
    return list(dict.fromkeys(name for model in models if model is not None for name in model.variables))


def written(name: Hashable) -> str:
    """Write a column's name as a formula needs it."""
    return str(name) if str(name).isidentifier() else f"`{name}`"
