"""A column as a covariate: numbers or a factor, with its gaps filled where that was asked for."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastpseudo_kernels.runtime.arrays import Ints

from ...core.errors import InputError
from ...core.log import Log
from ...core.messages import shown
from ...core.spelling import NUMBER, means_unknown, spells_number, typeset_number
from ...core.voice import Message
from ..tables.columns import Column
from .covariates import Covariates

GAP = "(missing)"
_BOUND_OR_RANGE = re.compile(r"[<>≤≥]=?\s*[\d.]+|[\d.]+\s*\+|[\d.]+\s*-\s*[\d.]+")
_TRAILING_MINUS = re.compile(r"[\d.]+-")
_RARE = 0.01


def _is_typeset(label: object) -> bool:
    return isinstance(label, str) and typeset_number(label) != label.strip()


def as_covariate(column: Column, declared: bool) -> Column:
    """Return numbers or a factor.

    Text is a factor unless it spells numbers; a mixture must be ``declared`` a factor.
    """
    if column.kind not in ("text", "categories"):
        if column.kind == "dates" or column.values.dtype.kind == "f":
            column.numbers()
        return column
    factor = column.factor()
    if declared or column.kind == "categories":
        return factor
    strays = [level for level in factor.levels if not spells_number(level)]
    numeric = len(factor.levels) - len(strays) + sum(bool(NUMBER.fullmatch(str(s).replace(",", ""))) for s in strays)
    if any(map(_is_typeset, strays)) and all(_is_typeset(stray) or means_unknown(stray) for stray in strays):
        remedy = "Write a plain minus, and no spaces. If the column is a factor, make it a category or write C(...)."
        factor.numbers(remedy)
    # A few levels such as 1, 2 and "3+" are an ordinary factor. Many numbers, or numbers and "unknown", are not.
    if not strays or numeric > max(10, len(factor.levels) / 2) or (numeric and all(map(means_unknown, strays))):
        remedy = "Correct it or set it to missing. If the column is a factor, make it a category or write C(...)."
        return Column(column.name, factor.numbers(remedy))
    return factor


def with_gaps(column: Column, rows: Ints, declared: bool) -> Column:
    """Return some ``rows`` as a covariate.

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


def _check_codes(column: Column, log: Log) -> None:
    """Warn of text that is read as numbers.

    Text that spells one number in two ways is a code, such as ICD-9's 250 and 250.0.
    """
    seen: dict[float, str] = {}
    for level in column.levels:
        if (
            isinstance(level, str)
            and spells_number(level)
            and seen.setdefault(float(level), level.strip()) != level.strip()
        ):
            words = "Column {name:covariate} holds text that is read as numbers, so that {codes:values} are the same."
            advice = "If they are codes, make it a category or write C(...)."
            log.warn(Message(words, advice, name=column.name, codes=sorted([seen[float(level)], level])))
            return


def _check_strays(factor: Column, log: Log) -> None:
    """Warn where a few faulty cells, or a minus after the number, have turned a column of numbers into a factor."""
    levels = [str(level).strip() for level in factor.levels]
    others = [code for code, level in enumerate(levels) if not spells_number(level) and not level.startswith(GAP)]
    strays = [code for code in others if not _BOUND_OR_RANGE.fullmatch(levels[code])]
    if not strays or len(others) == len(levels):
        return
    are_negative = all(_TRAILING_MINUS.fullmatch(levels[code]) for code in others)
    if are_negative or (len(levels) - len(others) >= 3 and np.isin(factor.values, strays).mean() <= _RARE):
        words = "Column {name:covariate} is taken as a factor, since among its numbers it holds {strays:values}."
        advice = "Correct those cells. If it is a factor, make it a category or write C(...)."
        log.warn(Message(words, advice, name=factor.name, strays=[levels[code] for code in strays[:3]]))


def for_models(column: Column, rows: Ints, models: Sequence[Covariates], log: Log) -> Column:
    """Read some rows of a column as a covariate.

    Each model reads a column in its own way, whatever the others make of it.
    """
    name, users = column.name, [model for model in models if column.name in model.variables]
    factors = [name in model.factors or (column.coded and name in model.texts) for model in users]
    if not any(factors) and column.kind == "numbers" and column.values.itemsize > 1 and column.binary:
        column = replace(column, values=column.values.astype(np.int8))  # Claims data have hundreds of these.
    variable = with_gaps(column, rows, any(factors))
    if column.kind == "text" and not variable.coded:
        _check_codes(column, log)
    elif column.kind == "text" and not any(factors):
        _check_strays(variable, log)
    if variable.coded and column.kind != "categories" and any(factors):
        plain = [
            not factor or (name not in m.factors and name in m.terms) for m, factor in zip(users, factors, strict=True)
        ]
        if any(plain):
            return replace(variable, plain=with_gaps(column, rows, False))
    return variable
