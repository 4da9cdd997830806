"""Design matrices. Plain columns and factors are coded here; splines and interactions go through formulaic."""

import ast
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastpseudo_kernels.arrays import Floats
from fastpseudo_kernels.basis import rescale
from fastpseudo_kernels.parallel import run

from ..errors import InputError
from .columns import Column
from .covariates import Covariates
from .formula_code import syntax
from .limits import MOST_COLUMNS, check_memory
from .messages import label_text, shown
from .variables import GAP


@dataclass(frozen=True)
class Design:
    """``values``, (columns, rows), starts with the intercept. A column's own values are ``shift + scale * values``."""

    names: list[str]
    values: Floats
    shift: Floats
    scale: Floats


def _frame(covariates: Covariates, variables: Mapping[Hashable, Column]) -> Any:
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

    return pd.DataFrame({name: values(name) for name in covariates.variables}, copy=False)


def _factor_width(factor: Any, frame: Any, own: Mapping[str, Any]) -> int:
    """About how many columns one of formulaic's factors becomes, found without making them."""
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
        **own,
        **frame,
        **{alias: frame[name] for alias, name in aliases.items()},
        "Q": frame.__getitem__,
    }
    try:
        values = pd.Series(eval(ast.unparse(tree.args[0] if isinstance(tree, ast.Call) and wrapped else tree), scope))
    except Exception:  # Then formulaic evaluates it, and its verdict is the one to report.
        return 1
    return max(values.nunique() - 1, 1) if wrapped or values.dtype.kind == "O" else 1


def _term_width(term: Any, frame: Any, own: Mapping[str, Any]) -> int:
    return math.prod([_factor_width(factor, frame, own) for factor in term.factors])


def _check_size(covariates: Covariates, widths: list[int], rows: int) -> None:
    if 1 + sum(widths) > MOST_COLUMNS:
        widest = covariates.terms[int(np.argmax(widths))]
        raise InputError(
            f"{covariates.option} would have {1 + sum(widths):,} columns, {max(widths):,} of them from "
            f"{shown(str(widest))}, but the limit is {MOST_COLUMNS:,}. Leave out identifiers, and merge rare levels."
        )
    check_memory(2 * (1 + sum(widths)) * rows, f"The design for {covariates.option}", "Use fewer columns or levels.")


def _evaluated(covariates: Covariates, frame: Any, gaps: str = "ignore") -> tuple[Floats, Any]:
    from formulaic import Formula, SimpleFormula

    formula = SimpleFormula([*Formula("1"), *covariates.computed])
    matrix = formula.get_model_matrix(frame, context=dict(covariates.own), output="numpy", na_action=gaps)
    return np.asarray(matrix, float), matrix.model_spec


def _check_custom(covariates: Covariates, frame: Any, values: Floats) -> None:
    """The rows here are not in the user's order, so no term may depend on it. Nor may a factor have gaps."""
    order = np.roll(np.arange(len(frame))[::-1], len(frame) // 3)
    try:
        again = _evaluated(covariates, frame.take(order).reset_index(drop=True), "raise")[0]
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
    """formulaic would code a value that is not among ``C(x, levels=...)`` as the first level."""
    for factor, (_, state) in spec.encoder_state.items():
        tree, aliases = syntax(factor) if "levels" in factor and factor not in frame else (None, {})
        if isinstance(tree, ast.Call) and tree.args and isinstance(tree.args[0], ast.Name) and "categories" in state:
            values = frame[aliases.get(tree.args[0].id, tree.args[0].id)]
            if len(outside := values[~values.isin(state["categories"])]):
                raise InputError(
                    f"{covariates.option}: {shown(factor)} lacks the level {shown(outside.iloc[0])}. Add it."
                )


def _computed(covariates: Covariates, frame: Any) -> dict[Any, list[tuple[str, Floats]]]:
    """The named columns of each term that formulaic makes."""
    try:
        values, spec = _evaluated(covariates, frame)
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


def build_design(
    covariates: Covariates, variables: Mapping[Hashable, Column], rows: int, scaled: bool = True
) -> Design:
    """A factor is coded against its first level."""
    frame = _frame(covariates, variables) if covariates.computed else None
    made = set(covariates.computed)
    variables = {name: covariates.reading(variables[name]) for name in covariates.variables}
    with np.errstate(all="ignore"):
        widths = [
            _term_width(term, frame, covariates.own) if term in made else max(len(variables[term].levels) - 1, 1)
            for term in covariates.terms
        ]
        _check_size(covariates, widths, rows)
        computed = _computed(covariates, frame) if made else {}
    # Each source is a name, an array, and the code that it indicates if it is a factor's level.
    sources: list[tuple[str, Any, int | None]] = [("Intercept", 1.0, None)]
    for term in covariates.terms:
        if term in made:
            sources += [(name, values, None) for name, values in computed[term]]
        elif len((column := variables[term]).levels) > 1:
            levels = enumerate(column.levels[1:], 1)
            sources += [(f"{term}[T.{label_text(level)}]", column.values, code) for code, level in levels]
        else:
            sources.append((str(term), column.values, None))
    for name in covariates.variables:
        if (column := variables[name]).filled is not None and not column.coded:
            sources.append((f"{name}[T.{GAP}]", column.filled, 1))
    design = np.empty((len(sources), rows))

    def fill(a: int) -> tuple[float, float]:
        _, values, code = sources[a]
        design[a] = values if code is None else values == code
        return rescale(design[a]) if scaled and a and code is None else (0.0, 1.0)

    shift, scale = np.array(run(fill, range(len(sources)), rows=rows // 2)).T
    return Design([name for name, _, _ in sources], design, shift, scale)
