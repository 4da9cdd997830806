"""Intervals and tests, as tables."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from fastpseudo_kernels.arrays import Flags, Floats, Ints

from ..errors import InputError
from ..inputs.messages import Log, arm_place, choice, fraction, listing
from .bands import Supremum, joint_factor
from .inference import Inference, quadratic


class Tests(NamedTuple):
    """The result of `Effects.test`.

    Attributes
    ----------
    at_times : DataFrame
        Wald tests that all arms are equal: ``time``, ``statistic``, ``df``, ``p_value``.
    curves : DataFrame
        Tests that two arms are equal at all the times: ``arm``, ``reference``, ``statistic`` (the largest absolute
        z-score), ``time`` (where it occurs), ``p_value``.
    """

    at_times: pd.DataFrame
    curves: pd.DataFrame

    def __repr__(self) -> str:
        parts = {"All arms equal, at each time": self.at_times, "Two arms equal, at all times": self.curves}
        return "\n\n".join(f"{title}\n{table.to_string(index=False, max_rows=20)}" for title, table in parts.items())


@dataclass(frozen=True)
class Line:
    """One quantity at every time: its estimate, its gradient in the arms' estimates, and its uncertainty."""

    estimate: Floats
    gradient: Floats
    se: Floats
    degrees: Floats

    @classmethod
    def of(cls, inference: Inference, estimate: Floats, gradient: Floats, noise: Floats | float = 0.0) -> "Line":
        """An estimate or a standard error that is no larger than the rounding ``noise`` is 0."""
        se = np.sqrt(quadratic(gradient, inference.covariance))
        estimate = np.where(np.abs(estimate) > noise, estimate, 0.0)
        return cls(estimate, gradient, np.where(se > noise, se, 0.0), inference.degrees(gradient))

    def supremum(self, factor: Floats) -> Supremum:
        involved, varying = np.flatnonzero(self.gradient.any(axis=0)), self.se > 0
        start = np.zeros((varying.sum(), factor.shape[2]))
        return Supremum(sum((self.gradient[varying, j, None] * factor[j, varying] for j in involved), start))

    def margin(self, level: float, factor: Floats | None = None) -> Floats:
        tail = 1 - fraction("level", level)
        tail = tail if factor is None else self.supremum(factor).pointwise_tail(tail)
        exact = np.isinf(self.degrees).all()
        return -self.se * (special.ndtri(tail / 2) if exact else special.stdtrit(self.degrees, tail / 2))

    def z(self) -> Floats:
        return np.divide(np.abs(self.estimate), self.se, out=np.zeros_like(self.se), where=self.se > 0)

    def p_value(self) -> Floats:
        """Without any variation a difference is either absent or certain."""
        tails = special.ndtr(-self.z()) if np.isinf(self.degrees).all() else special.stdtr(self.degrees, -self.z())
        return np.where(self.se > 0, 2 * tails, self.estimate == 0)

    def columns(self, level: float, factor: Floats | None = None, log: bool = False) -> dict[str, Floats]:
        """With ``log``, the line is a log ratio, and the columns are those of the ratio."""
        margin = self.margin(level, factor)
        estimate, lower, upper = self.estimate, self.estimate - margin, self.estimate + margin
        if log:
            estimate, lower, upper = np.exp(np.clip([estimate, lower, upper], -700.0, 700.0))
        se = self.se * estimate if log else self.se
        return {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "p_value": self.p_value()}


def _bounded(estimate: Floats, se: Floats, margin: Floats, top: Floats) -> tuple[Floats, Floats]:
    """An interval on the logit scale of the range from 0 to ``top``, or on the log scale if there is no top.

    That fails for an estimate which is within about its standard error of an end, or beyond one, as a mean of
    pseudo-observations can be. There the plain interval is cut to the range.
    """
    inside = (se > 0) & (se <= 1.5 * np.minimum(estimate, top - estimate))
    value = np.where(inside, estimate, 1.0)
    share = np.where(inside, value / np.where(inside, top, 2.0), 0.0)
    stretch = np.exp(np.minimum(np.where(inside, margin, 0.0) / (value * (1 - share)), 300.0))
    lower, upper = (value * odds / (1 - share + share * odds) for odds in (1 / stretch, stretch))
    return np.clip(np.where(inside, lower, estimate - margin), 0, top), np.clip(
        np.where(inside, upper, estimate + margin), 0, top
    )


@dataclass(frozen=True)
class Curves:
    """Every arm's estimates at some ``times``. The tables show ``asked``, which stand at ``place`` among them."""

    inference: Inference
    arms: tuple[Any, ...]
    estimand: str
    times: Floats
    asked: Floats
    place: Ints

    @property
    def unit(self) -> Floats:
        """The scale of the estimand at each time."""
        return self.times if self.estimand in ("rmst", "rmtl") else np.ones_like(self.times)

    @property
    def noise(self) -> Floats:
        """The size of rounding error."""
        return 1e-13 * self.unit

    def _gradient(self, terms: dict[int, Any]) -> Floats:
        gradient = np.zeros(self.inference.estimates.shape)
        for arm, value in terms.items():
            gradient[:, arm] = value
        return gradient

    def _frame(self, labels: dict[str, list[int]], lines: list[dict[str, Any]]) -> pd.DataFrame:
        """Ordered by time, and then by line."""
        arms = pd.Index(list(self.arms), tupleize_cols=False)
        columns = {name: arms.take(np.tile(places, len(self.place))) for name, places in labels.items()}
        columns["time"] = np.repeat(self.asked, len(lines))
        columns |= {name: np.column_stack([line[name] for line in lines])[self.place].ravel() for name in lines[0]}
        return pd.DataFrame(columns)

    def arms_table(self, level: float, band: bool) -> pd.DataFrame:
        factor = joint_factor(self.inference) if band else None
        top = self.unit * (np.inf if self.estimand == "cumhaz" else 1.0)
        lines = []
        for arm, estimate in enumerate(self.inference.estimates.T):
            estimate = np.where(np.abs(estimate - top) <= self.noise, top, estimate)
            line = Line.of(self.inference, estimate, self._gradient({arm: 1.0}), self.noise)
            lower, upper = _bounded(line.estimate, line.se, line.margin(level, factor), top)
            lines.append({"estimate": line.estimate, "se": line.se, "lower": lower, "upper": upper})
        return self._frame({"arm": list(range(len(self.arms)))}, lines)

    def pairs(self, reference: Any = None) -> list[tuple[int, int]]:
        if reference is None:
            return [(later, earlier) for earlier, later in combinations(range(len(self.arms)), 2)]
        base = arm_place("reference", reference, self.arms)
        return [(arm, base) for arm in range(len(self.arms)) if arm != base]

    def difference(self, arm: int, base: int) -> Line:
        estimates = self.inference.estimates
        return Line.of(
            self.inference, estimates[:, arm] - estimates[:, base], self._gradient({arm: 1.0, base: -1.0}), self.noise
        )

    def _log_ratio(self, arm: int, base: int) -> tuple[Line, Flags]:
        both = self.inference.estimates[:, [arm, base]].T
        defined = both.min(axis=0) > self.noise
        top, bottom = np.where(defined, both, 1.0)
        gradient = self._gradient({arm: defined / top, base: defined / -bottom})
        return Line.of(self.inference, np.log(top / bottom), gradient, 1e-13), defined

    def contrasts_table(self, scale: str, reference: Any, level: float, band: bool, log: Log) -> pd.DataFrame:
        ratio, pairs = choice("scale", scale, ("difference", "ratio")) == "ratio", self.pairs(reference)
        factor = joint_factor(self.inference) if band else None
        labels = {"arm": [arm for arm, _ in pairs], "reference": [base for _, base in pairs]}
        if not ratio:
            return self._frame(labels, [self.difference(*pair).columns(level, factor) for pair in pairs])
        ratios = [self._log_ratio(*pair) for pair in pairs]
        table = self._frame(
            labels, [line.columns(level, factor, True) | {"defined": defined} for line, defined in ratios]
        )
        defined = table.pop("defined")
        if not defined.all():
            problem = (
                f"A ratio needs two positive estimates, which time {listing(table['time'][~defined].unique(), 5)} lacks"
            )
            if not defined.any():
                raise InputError(f"{problem}. Use scale='difference', or a time by which both arms have events.")
            log.warn(f"{problem} for some pair. Those rows are left out; scale='difference' has them all.")
        return table[defined].reset_index(drop=True)

    def tests(self) -> Tests:
        return Tests(self._wald(), self._whole_curves())

    def _wald(self) -> pd.DataFrame:
        lines = [self.difference(arm, 0) for arm in range(1, len(self.arms))]
        differences, matrix = (
            np.column_stack([line.estimate for line in lines]),
            np.array([line.gradient[0] for line in lines]),
        )
        variances, directions = np.linalg.eigh(matrix @ self.inference.covariance @ matrix.T)
        varying = variances > np.maximum(1e-12 * variances[:, -1:], self.noise[:, None] ** 2)
        along = np.einsum("tj,tjk->tk", differences, directions)
        statistic = np.divide(along**2, variances, out=np.zeros_like(along), where=varying).sum(axis=1)
        rank = varying.sum(axis=1)
        degrees, some = np.min([line.degrees for line in lines], axis=0), np.maximum(rank, 1)
        p_value = np.where(
            np.isinf(degrees),
            special.chdtrc(some, statistic),
            special.fdtrc(some, np.minimum(degrees, 1e9), statistic / some),
        )
        p_value = np.where(rank > 0, p_value, ~differences.any(axis=1))
        return self._frame({}, [{"statistic": statistic, "df": rank, "p_value": p_value}])

    def _whole_curves(self) -> pd.DataFrame:
        factor, records = joint_factor(self.inference), []
        for arm, base in self.pairs():
            line = self.difference(arm, base)
            z, p_value = line.z()[self.place], line.supremum(factor).p_value(line.p_value().min())
            records.append((self.arms[arm], self.arms[base], z.max(), self.asked[z.argmax()], p_value))
        return pd.DataFrame(records, columns=["arm", "reference", "statistic", "time", "p_value"])


def coefficient_table(
    labels: dict[str, list[Any]], inference: Inference, level: float, exponentiate: bool = False
) -> pd.DataFrame:
    estimates, se = inference.estimates[0], np.sqrt(inference.covariance[0].diagonal())
    single = np.eye(len(estimates))
    degrees = np.array([inference.degrees(gradient[None])[0] for gradient in single])
    return pd.DataFrame(labels | Line(estimates, single, se, degrees).columns(level, log=exponentiate))
