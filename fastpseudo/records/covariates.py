"""The covariates of each row, from the records in a window that ends on its day."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Array, Flags

from ..core.errors import InputError
from ..core.messages import shown
from .definitions import Covariate, Study
from .rows import FOREVER, Rows
from .scan import Scans


def _in_windows(records: str, covariates: Sequence[Covariate], rows: Rows) -> str:
    """Add to each record the first and the last row whose window holds it."""
    widths = ", ".join(str(FOREVER if one.within is None else min(one.within, FOREVER)) for one in covariates)
    return rows.covering(records, "day", f"day + [{widths}][item + 1]")


def by_item(found: dict[str, Array], count: int) -> Iterator[list[Array]]:
    """Cut the result of a query, which is in the order of its first column ``item``, into its other columns for
    each.
    """
    item, *columns = found.values()
    for start, stop in pairwise(item.searchsorted(range(count + 1))):
        yield [column[start:stop] for column in columns]


def _had(scans: Scans, covariates: Sequence[Covariate], rows: Rows) -> Iterator[Array]:
    spans = _in_windows(scans.joined([one.records for one in covariates], rows.columns), covariates, rows)
    query = f'SELECT item, "first", max("last") FROM ({spans}) GROUP BY item, "first" ORDER BY item'
    for first, last in by_item(scans.database.fetch(query, "Looking for earlier records"), len(covariates)):
        yield rows.total(first, last, np.ones(1)) > 0


def _count(scans: Scans, covariates: Sequence[Covariate], rows: Rows) -> Iterator[Array]:
    spans = _in_windows(scans.joined([one.records for one in covariates], rows.columns), covariates, rows)
    days = f'SELECT DISTINCT item, "first", "last", day FROM ({spans})'
    query = f'SELECT item, "first", "last", count(*) FROM ({days}) GROUP BY ALL ORDER BY item'
    for first, last, count in by_item(scans.database.fetch(query, "Counting days with records"), len(covariates)):
        yield rows.total(first, last, count).astype(np.int64)


def _latest(scans: Scans, covariates: Sequence[Covariate], rows: Rows) -> Iterator[Array]:
    records = scans.joined([one.records for one in covariates], rows.columns, "value")
    spans = _in_windows(f"FROM ({records}) WHERE number IS NOT NULL OR stray IS NOT NULL", covariates, rows)
    # The values come in order, so that their mean does not depend on the order of the records.
    query = f"""
        SELECT item, "first", "last", number, stray FROM ({spans})
        QUALIFY day = max(day) OVER (PARTITION BY item, "first") ORDER BY item, "first", number
    """
    found = by_item(scans.database.fetch(query, "Finding the latest values"), len(covariates))
    for covariate, (first, last, value, stray) in zip(covariates, found, strict=True):
        if len(strays := np.ma.compressed(stray)):
            raise InputError(
                f"{shown(covariate.name)} needs numbers, but column {shown(covariate.records.table.columns['value'])} "
                f"holds text, such as {shown(strays[0])}, in {len(strays):,} of the records that it would use. Correct "
                "them, or set them to missing."
            )
        starts = np.flatnonzero(np.diff(first, prepend=-1))
        means = np.add.reduceat(np.asarray(value), starts) / np.diff(starts, append=len(first))
        # Each value holds until its window ends, or a later one replaces it.
        ends = np.minimum(last.take(starts), np.append(first.take(starts[1:]) - 1, len(rows))[: len(starts)])
        yield np.append(np.nan, means).take(rows.total(first.take(starts), ends, np.arange(1, len(starts) + 1)))


def _without_treatments(scans: Scans, covariate: Covariate, study: Study) -> Flags:
    """Flag the codes that a list may hold."""
    table = covariate.records.table
    flags = scans.of(table).flags(covariate.records)
    for records in study.treatments.values():
        if records.table.identity == table.identity and records.table.columns.get("code") == table.columns["code"]:
            flags &= ~scans.of(table).flags(records)
    return flags


def _codes(scans: Scans, covariate: Covariate, study: Study, rows: Rows) -> Array:
    """Return each row's list of codes. There is one row for each patient."""
    scan = scans.of(covariate.records.table)
    records = scan.joined({0: _without_treatments(scans, covariate, study)}, rows.columns)
    query = f'SELECT DISTINCT "first" * {len(scan.code_names)} + code FROM ({_in_windows(records, [covariate], rows)})'
    (pairs,) = scans.database.fetch(query, "Listing the codes").values()
    pairs.sort()
    code = (pairs % max(len(scan.code_names), 1)).astype(np.int32)
    is_common = (np.bincount(code, minlength=len(scan.code_names)) >= covariate.least).take(code)
    bounds = pairs[is_common].searchsorted(np.arange(len(rows) + 1) * len(scan.code_names))
    names = scan.code_names.take(code[is_common])
    return pd.Series([names[start:stop].tolist() for start, stop in pairwise(bounds)], dtype=object).to_numpy()


_KINDS: dict[str, Callable[[Scans, Sequence[Covariate], Rows], Iterator[Array]]] = {
    "had": _had,
    "count": _count,
    "latest": _latest,
}


def covariate_columns(study: Study, scans: Scans, rows: Rows, with_codes: bool) -> dict[str, Array]:
    """Return the covariates in the order of their definitions. Those of one kind share one pass over the records."""
    columns: dict[str, Array] = {}
    for kind, compute in _KINDS.items():
        if covariates := [one for one in study.covariates if one.kind == kind]:
            columns |= dict(zip([one.name for one in covariates], compute(scans, covariates, rows), strict=True))
    if with_codes:
        columns |= {one.name: _codes(scans, one, study, rows) for one in study.covariates if one.kind == "codes"}
    return {one.name: columns[one.name] for one in study.covariates if one.name in columns}
