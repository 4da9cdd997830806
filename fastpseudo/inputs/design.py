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
from .covariates import GAP, Covariates, syntax
from .limits import MOST_COLUMNS, check_memory
from .messages import label_text, shown


@dataclass(frozen=True)
class Design:
    """``values``, (columns, rows), starts with the intercept. A column's own values are ``shift + scale * values``."""

    names: list[str]
    values: Floats
    shift: Floats
    scale: Floats


def _frame(covariates: Covariates, variables: Mapping[Hashable, Column]) -> Any:
    import pandas as pd

    def values(column: Column) -> Any:
        if column.coded:
            return pd.Categorical.from_codes(column.values, pd.Index(column.levels, tupleize_cols=False))
        # Small integer types would overflow silently in a square.
        return (
            column.values if column.values.dtype.kind == "b" or column.name in covariates.factors else column.numbers()
        )

    return pd.DataFrame({name: values(variables[name]) for name in covariates.variables}, copy=False)


def _factor_width(factor: Any, frame: Any) -> int:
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
    scope = {**TRANSFORMS, **frame, **{alias: frame[name] for alias, name in aliases.items()}, "Q": frame.__getitem__}
    try:
        values = pd.Series(eval(ast.unparse(tree.args[0] if isinstance(tree, ast.Call) and wrapped else tree), scope))
    except Exception:  # Then formulaic evaluates it, and its verdict is the one to report.
        return 1
    return max(values.nunique() - 1, 1) if wrapped or values.dtype.kind == "O" else 1


def _term_width(term: Any, frame: Any) -> int:
    return math.prod([_factor_width(factor, frame) for factor in term.factors])


def _check_size(covariates: Covariates, widths: list[int], rows: int) -> None:
    if 1 + sum(widths) > MOST_COLUMNS:
        widest = covariates.terms[int(np.argmax(widths))]
        raise InputError(
            f"{covariates.option} would have {1 + sum(widths):,} columns, {max(widths):,} of them from "
            f"{shown(str(widest))}, but the limit is {MOST_COLUMNS:,}. Leave out identifiers, and merge rare levels."
        )
    check_memory(2 * (1 + sum(widths)) * rows, f"The design for {covariates.option}", "Use fewer columns or levels.")


def _computed(covariates: Covariates, frame: Any) -> dict[Any, list[tuple[str, Floats]]]:
    """The named columns of each term that formulaic makes."""
    from formulaic import Formula, SimpleFormula

    try:
        formula = SimpleFormula([*Formula("1"), *covariates.computed])
        matrix = formula.get_model_matrix(frame, context={}, output="numpy", na_action="ignore")
        values, spec = np.asarray(matrix, float), matrix.model_spec
    except Exception as error:  # A formula is code, and can raise anything.
        raise InputError(f"{covariates.option}={shown(str(covariates))} cannot be evaluated: {error}") from error
    for name, column in zip(spec.column_names, values.T, strict=True):
        if not (finite := np.isfinite(column)).all():
            raise InputError(
                f"{covariates.option}: {shown(name)} is {column[~finite][0]} in {(~finite).sum():,} of the rows. "
                "Change the term, for example log(x) to log(x + 1)."
            )
    return {
        term: [(spec.column_names[a], values[:, a]) for a in spec.term_indices[term]] for term in covariates.computed
    }


def build_design(
    covariates: Covariates, variables: Mapping[Hashable, Column], rows: int, scaled: bool = True
) -> Design:
    """A factor is coded against its first level."""
    frame = _frame(covariates, variables) if covariates.computed else None
    made = set(covariates.computed)
    with np.errstate(all="ignore"):
        widths = [
            _term_width(term, frame) if term in made else max(len(variables[term].levels) - 1, 1)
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
