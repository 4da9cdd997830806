"""R's .rds and .RData files, through rdata."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import InputError
from ..core.extras import require
from ..core.messages import shown
from .declared import Variable, table_of
from .request import Request
from .source import Source, pick

_SECONDS_IN = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}


def _attributes(node: Any) -> dict[str, Any]:
    return _pairs(node.attributes)


def _pairs(node: Any) -> dict[str, Any]:
    """Return a pair list, with its values still unconverted. A workspace may hold models that cannot be converted."""
    pairs = {}
    while node is not None and node.info.type.name == "LIST":
        tag = node.tag.referenced_object or node.tag
        pairs[tag.value.value.decode("utf-8", "replace")], node = node.value
    return pairs


class _Converter:
    """This converts R's objects. rdata's own tables lose the labels of columns and values, and read dates as
    numbers.
    """

    def __init__(self, encoding: str | None) -> None:
        self._encoding = encoding or "utf-8"

    def plain(self, node: Any) -> Any:
        """Return a vector's values. NA is NaN or None."""
        if node.info.type.name == "STR":
            return np.array([self._text(item.referenced_object or item) for item in node.value], dtype=object)
        values = node.value
        if values.dtype.kind == "f" and "integer64" not in self.attribute(node, "class"):
            return np.where(np.isnan(values), np.nan, values)  # R's own NA makes numpy warn at every use.
        if np.ma.is_masked(values):
            return np.where(values.mask, np.nan, values.data.astype(object if values.dtype == bool else float))
        return np.asarray(values)

    def _text(self, item: Any) -> str | None:
        latin, unicode = item.info.gp & 4, item.info.gp & 8
        return (
            None
            if item.value is None
            else item.value.decode("cp1252" if latin else "utf-8" if unicode else self._encoding)
        )

    def attribute(self, node: Any, name: str) -> list[Any]:
        found = _attributes(node).get(name)
        return [] if found is None or found.info.type.name not in ("STR", "INT", "REAL") else self.plain(found).tolist()

    def tables(self, nodes: Mapping[str, Any]) -> dict[str, Any]:
        """Return the data frames among some objects, and directly inside those that are plain lists."""
        found = {}
        for name, node in nodes.items():
            if "data.frame" in self.attribute(node, "class"):
                found[name] = node
            elif node.info.type.name == "VEC" and not self.attribute(node, "class"):
                names = self.attribute(node, "names") or [str(position) for position in range(len(node.value))]
                found |= self.tables({f"{name}${key}".lstrip("$"): v for key, v in zip(names, node.value, strict=True)})
        return found

    def variable(self, name: str, node: Any) -> Variable | None:
        if node.info.type.name not in ("STR", "INT", "REAL", "LGL") or np.prod(self.attribute(node, "dim")[1:]) > 1:
            return None
        classes, values, labels = self.attribute(node, "class"), pd.Series(self.plain(node)), {}
        if "factor" in classes:
            merged, levels = pd.factorize(pd.Index(self.attribute(node, "levels"), dtype=object).infer_objects())
            values = pd.Series(
                pd.Categorical.from_codes(np.append(-1, merged).take(values.fillna(0).astype(int)), levels)
            )
        elif "integer64" in classes:
            whole = pd.Series(values.to_numpy(float).view(np.int64), dtype="Int64")
            values = whole.mask(whole == -(2**63))
        elif {"Date", "POSIXct", "difftime"} & set(classes):
            unit = "days" if "Date" in classes else "secs" if "POSIXct" in classes else self.attribute(node, "units")[0]
            spans = (values.to_numpy(float) * (_SECONDS_IN[unit] * 1e6)).round().astype("timedelta64[us]")
            values = pd.Series(spans if "difftime" in classes else np.datetime64(0, "us") + spans)
            if "POSIXct" in classes and (zone := next(iter(self.attribute(node, "tzone")), None)):
                with suppress(KeyError, ValueError):  # A zone that this system does not know leaves the times in UTC.
                    values = values if zone in ("UTC", "GMT") else values.dt.tz_localize("UTC").dt.tz_convert(zone)
        elif (codes := _attributes(node).get("labels")) is not None:  # As the haven package keeps them.
            labels = dict(zip(self.attribute(node, "labels"), self.attribute(codes, "names"), strict=False))
            values = values.mask(values.isin(self.attribute(node, "na_values")))
            if span := self.attribute(node, "na_range"):
                values = values.mask(values.between(*span))
        return Variable(name, values, next(map(str, self.attribute(node, "label")), None), labels)


def read_r(source: Source, request: Request) -> pd.DataFrame:
    parser = require("rdata.parser", "files", "An R file")
    content = source.read()
    parsed = parser.parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
    convert = _Converter(request.layout.encoding or parsed.extra.encoding)
    tables = convert.tables(_pairs(parsed.object) or {"": parsed.object})
    frame = tables[pick(source.name, list(tables), request.layout.sheet, "data frames")]
    names, variables = [str(name) for name in convert.attribute(frame, "names")], []
    for position in request.choose(names):
        if (variable := convert.variable(names[position], frame.value[position])) is not None:
            variables.append(variable)
        elif request.wanted is None:
            request.log.warn(f"Column {shown(names[position])} holds a list or a matrix, and is left out.")
        else:
            raise InputError(
                f"Column {shown(names[position])} holds a list or a matrix. Make plain columns of it in R."
            )
    return table_of(variables, request)
