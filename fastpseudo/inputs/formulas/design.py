"""Design matrices. Plain columns and factors are coded here; splines and interactions go through formulaic."""

import ast
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from fastpseudo_kernels.regression.basis import rescale
from fastpseudo_kernels.regression.blocks import Blocks, Matrix
from fastpseudo_kernels.regression.coded import MOST_CELLS, Coded, packed
from fastpseudo_kernels.runtime.arrays import Floats, Ints
from fastpseudo_kernels.runtime.parallel import run

from ...core.errors import InputError
from ...core.limits import MOST_COLUMNS, check_memory
from ...core.messages import label_text, shown
from ..tables.columns import Column
from .code import as_python, syntax
from .covariates import Covariates
from .variables import GAP

MANY_INDICATORS = 48
"""Up to this many, dense columns are quicker than lists of the ones."""
MANY_ROWS = 8192
_RARE = 0.25
_COLUMNS_A_CODE = 12
"""A pass that sums into cells takes about as long as this many products of dense columns."""

Storage = Literal["dense", "blocks", "codes"]
"""What a model can take. Each also allows those before it, and the quickest is chosen."""


@dataclass(frozen=True)
class Design:
    """This is a design matrix with the names of its columns.

    ``values``, (columns, rows), starts with the intercept. A column's own values are ``shift + scale * values``.
    """

    names: list[str]
    values: Matrix
    shift: Floats
    scale: Floats


def frame_for(covariates: Covariates, variables: Mapping[Hashable, Column]) -> Any:
    import pandas as pd

    def values(name: Hashable) -> Any:
        column = variables[name]
        if name not in covariates.factors | covariates.texts:
            column = column.plain or column
        if column.coded:
            return pd.Categorical.from_codes(column.values, pd.Index(column.levels, tupleize_cols=False))
        if name in covariates.texts:
            raise InputError(
                f"{covariates.option} sets {shown(name)} beside text, but it holds numbers. Remove the quotes."
            )
        if column.values.dtype.kind == "b" and name not in covariates.summed:
            return column.values
        # Small integer types would overflow silently in a square.
        whole = name in covariates.factors and column.values.dtype.kind in "iu"
        return column.values.astype(np.int64) if whole else column.numbers()

    columns = {name: values(name) for name in covariates.in_code}
    return pd.DataFrame(
        {as_python(name): column for name, column in columns.items() if isinstance(name, str)} | columns, copy=False
    )


def _factor_width(factor: Any, frame: Any, callers: Mapping[str, Any]) -> int:
    """Return about how many columns one of formulaic's factors becomes, found without making them."""
    from formulaic.transforms import TRANSFORMS

    if factor.eval_method.value == "lookup":
        values = frame[factor.expr]
        return max(len(values.cat.categories) - 1, 1) if values.dtype == "category" else 1
    tree, aliases = syntax(factor.expr)
    if isinstance(tree, ast.Call) and (function := ast.unparse(tree.func)) not in ("C", "I", "Q"):
        sizes = [*tree.args[1:2], *(word.value for word in tree.keywords if word.arg in ("df", "degree", "levels"))]
        whole = [size.value for size in sizes if isinstance(size, ast.Constant) and isinstance(size.value, int)]
        return max(whole, default=1) if function in ("bs", "cr", "cs", "cc", "poly", "hashed") else 1
    import pandas as pd

    wrapped = isinstance(tree, ast.Call) and function == "C"
    scope = {
        **TRANSFORMS,
        **callers,
        **frame,
        **{alias: frame[name] for alias, name in aliases.items()},
        "Q": frame.__getitem__,
    }
    try:
        values = pd.Series(eval(ast.unparse(tree.args[0] if isinstance(tree, ast.Call) and wrapped else tree), scope))
    except Exception:  # Then formulaic evaluates it, and its verdict is the one to report.
        return 1
    return max(values.nunique() - 1, 1) if wrapped or values.dtype.kind == "O" else 1


def _term_width(term: Any, frame: Any, scope: Mapping[str, Any]) -> int:
    return math.prod([_factor_width(factor, frame, scope) for factor in term.factors])


def _check_size(covariates: Covariates, widths: list[int], made: int, rows: int) -> None:
    if 1 + sum(widths) > MOST_COLUMNS:
        widest = covariates.terms[int(np.argmax(widths))]
        raise InputError(
            f"{covariates.option} would have {1 + sum(widths):,} columns, {max(widths):,} of them from "
            f"{shown(str(widest))}, but the limit is {MOST_COLUMNS:,}. Leave out identifiers, and merge rare levels."
        )
    check_memory(2 * made * rows, f"The design for {covariates.option}", "Use fewer columns or levels.")


def evaluated(covariates: Covariates, frame: Any, gaps: str = "ignore") -> tuple[Floats, Any]:
    from formulaic import Formula, SimpleFormula

    formula = SimpleFormula([*Formula("1"), *covariates.computed])
    matrix = formula.get_model_matrix(frame, context=dict(covariates.scope), output="numpy", na_action=gaps)
    return np.asarray(matrix, float), matrix.model_spec


def _check_custom(covariates: Covariates, frame: Any, values: Floats) -> None:
    """Refuse a term that depends on the order of the rows.

    The rows here are not in the user's order, so no term may depend on it. Nor may a factor have gaps.
    """
    order = np.roll(np.arange(len(frame))[::-1], len(frame) // 3)
    try:
        again = evaluated(covariates, frame.take(order).reset_index(drop=True), "raise")[0]
    except ValueError as error:
        raise InputError(
            f"{covariates.option}={shown(str(covariates))} makes missing values: {error}. Give every row a value."
        ) from error
    if again.shape != values.shape or (np.abs(again - values[order]) > 1e-7 * np.abs(values).max(axis=0)).any():
        raise InputError(
            f"{covariates.option}={shown(str(covariates))} depends on the order of the rows, or on an array outside "
            "the table. Add that term to the table as a column, and use its name."
        )


def _check_levels(covariates: Covariates, frame: Any, spec: Any) -> None:
    """Refuse a value that a factor's levels lack. formulaic would code a value that is not among ``C(x, levels=...)``
    as the first level.
    """
    for factor, (_, state) in spec.encoder_state.items():
        tree, aliases = syntax(factor) if "levels" in factor and factor not in frame else (None, {})
        if isinstance(tree, ast.Call) and tree.args and isinstance(tree.args[0], ast.Name) and "categories" in state:
            values = frame[aliases.get(tree.args[0].id, tree.args[0].id)]
            if len(outside := values[~values.isin(state["categories"])]):
                raise InputError(
                    f"{covariates.option}: {shown(factor)} lacks the level {shown(outside.iloc[0])}. Add it."
                )


def _computed(covariates: Covariates, frame: Any) -> dict[Any, list[tuple[str, Floats]]]:
    """Return the named columns of each term that formulaic makes."""
    try:
        values, spec = evaluated(covariates, frame)
    except Exception as error:  # A formula is code, and can raise anything.
        raise InputError(f"{covariates.option}={shown(str(covariates))} cannot be evaluated: {error}") from error
    _check_levels(covariates, frame, spec)
    for name, column in zip(spec.column_names, values.T, strict=True):
        if not (finite := np.isfinite(column)).all():
            raise InputError(
                f"{covariates.option}: {shown(name)} is {column[~finite][0]} in {(~finite).sum():,} of the rows. "
                "Change the term, for example log(x) to log(x + 1)."
            )
    if covariates.custom:
        _check_custom(covariates, frame, values)
    return {
        term: [(spec.column_names[a], values[:, a]) for a in spec.term_indices[term]] for term in covariates.computed
    }


@dataclass(frozen=True)
class _Source:
    """Some columns of a design: one of ``values``, or for a factor one for each of its codes from 1."""

    names: list[str]
    values: Any
    indicates: bool = False

    def binary(self) -> bool:
        return self.indicates or (np.ndim(self.values) > 0 and Column("", self.values).binary)

    def rare(self) -> bool:
        """Say whether most of it is 0, and the rest 1."""
        return self.indicates or (self.binary() and int(np.count_nonzero(self.values)) < _RARE * len(self.values))

    def ones(self) -> tuple[Ints, Ints | int, int]:
        rows = np.flatnonzero(self.values != 0)
        return rows, self.values.take(rows).astype(np.int64) - 1 if len(self.names) > 1 else 0, len(self.names)


def _large_factors(covariates: Covariates, variables: Mapping[Hashable, Column]) -> dict[Any, Column]:
    """Return the terms that are only ``C(column)``, with many levels, which formulaic would make dense."""
    crossed = {factor for term in covariates.computed if len(term.factors) > 1 for factor in term.factors}
    alone = {str(term): term for term in covariates.computed if term.factors[0] not in crossed}
    found = {alone.get(f"C({name})") or alone.get(f"C(`{name}`)"): variables[name] for name in covariates.factors}
    factors = {term: column.factor() for term, column in found.items() if term is not None}
    return {term: factor for term, factor in factors.items() if len(factor.levels) > MANY_INDICATORS}


def _sources(covariates: Covariates, variables: Mapping[Hashable, Column], rows: int) -> list[_Source]:
    large = _large_factors(covariates, variables)
    rest = replace(covariates, computed=tuple(term for term in covariates.computed if term not in large))
    frame, made = frame_for(covariates, variables) if rest.computed else None, set(rest.computed)
    plain = {
        term: large.get(term) or covariates.reading(variables[term]) for term in covariates.terms if term not in made
    }
    with np.errstate(all="ignore"):
        widths = [
            _term_width(term, frame, covariates.scope) if term in made else max(len(plain[term].levels) - 1, 1)
            for term in covariates.terms
        ]
        _check_size(
            covariates, widths, sum(w for w, term in zip(widths, covariates.terms, strict=True) if term in made), rows
        )
        computed = _computed(rest, frame) if made else {}
    sources = [_Source(["Intercept"], 1.0)]
    for term in covariates.terms:
        if term in made:
            sources += [_Source([name], values) for name, values in computed[term]]
        elif len((column := plain[term]).levels) > 1:
            spelt = str if term in large else label_text
            sources.append(_Source([f"{term}[T.{spelt(level)}]" for level in column.levels[1:]], column.values, True))
        else:
            sources.append(_Source([str(term)], column.values))
    for name in covariates.variables:
        if (column := covariates.reading(variables[name])).filled is not None and not column.coded:
            sources.append(_Source([f"{name}[T.{GAP}]"], column.filled, True))
    return sources


def _codes_are_quicker(width: int, dense: int, codes: int) -> bool:
    """Compare the cost of one information matrix, in products of two dense columns."""
    passes = codes * dense + codes * codes / 2  # Each code meets every dense column, and every other code.
    return _COLUMNS_A_CODE * passes + dense**2 < width**2


def _apart(sources: list[_Source], rows: int, storage: Storage) -> tuple[list[bool], bool]:
    """Say which sources are not held as dense columns, and whether they are held as codes."""

    def columns(flags: list[bool]) -> int:
        return sum(len(source.names) for source, flag in zip(sources, flags, strict=True) if flag)

    none, width = [False] * len(sources), sum(len(source.names) for source in sources)
    if (
        storage != "dense"
        and width > MANY_INDICATORS
        and columns(rare := [s.rare() for s in sources]) > MANY_INDICATORS
    ):
        return rare, False
    if storage == "codes" and rows > MANY_ROWS and width > _COLUMNS_A_CODE:
        flags = [source.binary() and len(source.names) < MOST_CELLS for source in sources]
        codes = len(packed([len(source.names) + 1 for source, flag in zip(sources, flags, strict=True) if flag]))
        if codes and _codes_are_quicker(width, width - columns(flags), codes):
            return flags, True
    return none, False


def build_design(
    covariates: Covariates,
    variables: Mapping[Hashable, Column],
    rows: int,
    scaled: bool,
    storage: Storage,
    chosen: Ints | None = None,
) -> Design:
    """Make the design matrix of a model.

    A factor is coded against its first level. Knots and levels come from all ``rows``, whichever are ``chosen``.
    """
    sources = _sources(covariates, variables, rows)
    if chosen is not None:
        sources[1:], rows = [replace(source, values=source.values.take(chosen)) for source in sources[1:]], len(chosen)
    names, (sparse, coded) = [name for source in sources for name in source.names], _apart(sources, rows, storage)
    at = np.flatnonzero(~np.repeat(sparse, [len(source.names) for source in sources]))
    columns = [
        (source, code)
        for source, rare in zip(sources, sparse, strict=True)
        if not rare
        for code in range(1, len(source.names) + 1)
    ]
    check_memory(2 * len(at) * rows, f"The design for {covariates.option}", "Use fewer columns or levels.")
    values, shift, scale = np.empty((len(at), rows)), np.zeros(len(names)), np.ones(len(names))

    def fill(a: int) -> tuple[float, float]:
        source, code = columns[a]
        # As bytes, since numpy is slow to make floats of booleans.
        values[a] = (source.values == code).view(np.uint8) if source.indicates else source.values
        return rescale(values[a]) if scaled and a and not source.indicates else (0.0, 1.0)

    shift[at], scale[at] = np.array(run(fill, range(len(at)), rows=rows // 2)).T
    apart = [source for source, rare in zip(sources, sparse, strict=True) if rare]
    if coded:
        return Design(names, Coded.of(values, at, [(s.values, len(s.names) + 1) for s in apart]), shift, scale)
    return Design(names, Blocks.of(values, at, [s.ones() for s in apart]) if apart else values, shift, scale)
