"""SAS, SPSS and Stata files, through pyreadstat."""

import codecs
import io
import mmap
import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat

from ..core.errors import InputError
from .declared import Variable, table_of
from .request import Request
from .source import Source, pick
from .text import code_page

READERS = {"SAS": "sas7bdat", "SAS transport": "xport", "Stata": "dta", "SPSS": "sav", "SPSS portable": "por"}
_RECORD = 80
_SAS_DATE = r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|[BE]8601DA|IS8601DA|(WEEK|WORD)DAT[EX])"
_DATE = re.compile(rf"%-?t?d.*|({_SAS_DATE}|NLDATE|JULIAN|EURDFD[DE])\d*\.?")
_DATE_TIME = re.compile(r"%-?t[cC].*|(DATETIME|DATEAMPM|MDYAMPM|[BE]8601D[TNZ]|IS8601D[TN]|NLDATM|DTDATE)[\d.]*")
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}


def _member(source: Source, sheet: str | int | None) -> Source:
    """Return one data set of a transport file. pyreadstat would read the later ones as rows of the first."""
    with source.seekable() as stream:
        content: Any = stream.read() if source.path is None else mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
        found = re.finditer(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD", content)
        starts = [(match.start(), match[1]) for match in found if match.start() % _RECORD == 0]
        if len(starts) < 2 and sheet is None:
            return source
        names = [
            content[at + 168 : at + (176 if kind == b"ER" else 200)].decode("latin-1").strip() for at, kind in starts
        ]
        chosen = names.index(pick(source.name, names, sheet, "data sets"))
        edges = [*(at for at, _ in starts), len(content)]
        return Source(
            source.name, partial(io.BytesIO, content[: edges[0]] + content[edges[chosen] : edges[chosen + 1]])
        )


def _stata_periods(values: pd.Series, form: str) -> pd.Series:
    """Turn Stata's periods into dates.

    Stata counts weeks, months, quarters and half-years from 1960. Each becomes its first day.
    """
    period = re.match(r"%-?t([wmqh])", form)
    if period is None or values.dtype.kind not in "iuf":
        return values
    count = values.fillna(0).to_numpy(np.int64)
    months, days = (count // 52 * 12, count % 52 * 7) if period[1] == "w" else (count * _MONTHS_IN[period[1]], 0)
    dates = (np.datetime64("1960-01") + months.astype("m8[M]")).astype("datetime64[D]") + np.asarray(days, "m8[D]")
    return pd.Series(dates.astype("datetime64[s]")).mask(values.isna())


def _read(source: Source, kind: str, request: Request, encoding: str | None) -> pd.DataFrame:
    def call(**options: object) -> Any:
        if encoding is not None:  # As iconv spells it.
            name = codecs.lookup(encoding).name
            options["encoding"] = (
                name.replace("iso8859", "iso-8859").replace("euc_", "euc-").removesuffix("-sig").upper()
            )
        reader = getattr(pyreadstat, f"read_{READERS[kind]}")
        with source.seekable() as stream:
            return reader(stream if source.path is None else str(source.path), **options)

    meta = call(metadataonly=True)[1]
    if not meta.column_names:
        raise InputError(f"{source.name} has no columns.")
    names = [meta.column_names[position] for position in request.choose(list(meta.column_names))]
    forms = {name: meta.original_variable_types.get(name) or "" for name in names}
    options = {
        "usecols": None if len(names) == len(meta.column_names) else names,
        "extra_date_formats": [form for form in set(forms.values()) if _DATE.fullmatch(form)],
        "extra_datetime_formats": [form for form in set(forms.values()) if _DATE_TIME.fullmatch(form)],
    }
    table, meta = call(**options)
    variables = []
    for name in names:
        values = table.pop(name)
        if values.dtype == object:
            inferred = pd.api.types.infer_dtype(values)
            if inferred in ("date", "datetime"):
                values = pd.Series(values.where(values.notna(), None).to_numpy("datetime64[us]"))
            elif inferred in ("integer", "floating", "mixed-integer-float", "empty"):
                values = values.astype(float)
        if meta.readstat_variable_types.get(name) == "float" and values.dtype.kind == "f":
            values = values.astype(np.float32)
        label, labels = meta.column_names_to_labels.get(name), meta.variable_value_labels.get(name, {})
        variables.append(Variable(name, _stata_periods(values, forms[name]), label, labels))
    return table_of(variables, request)


def read_statistical(source: Source, request: Request, kind: str) -> pd.DataFrame:
    if kind == "SAS transport":
        source = _member(source, request.layout.sheet)
    try:
        return _read(source, kind, request, request.layout.encoding)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        about_text = isinstance(error, UnicodeError) or re.search("encoding|character set|byte sequence", str(error))
        if request.layout.encoding is not None or not about_text or kind == "SPSS portable":
            raise
    # The file declares no encoding, or a wrong one. Latin-1 gives back its bytes as they are.
    table = _read(source, kind, request, "latin-1")
    texts = [str(text) for _, column in table.items() if column.dtype.kind == "O" for text in column.dropna().unique()]
    texts += [*table.columns, *table.attrs.get("labels", {}).values()]
    sample = "\n".join([text for text in texts if not text.isascii()][:500]).encode("latin-1", "replace")
    return _read(source, kind, request, code_page(source.name, sample, request.log))
