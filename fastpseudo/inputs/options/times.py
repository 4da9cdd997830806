"""The times at which results are wanted, and how they lie against the follow-up."""

from collections.abc import Iterator, Sized
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Array, Floats, Ints
from fastpseudo_kernels.runtime.sorting import TIE_TOLERANCE

from ...core.errors import InputError
from ...core.limits import MOST_TIMES
from ...core.log import Log
from ...core.messages import shown
from ...core.voice import Message
from ..tables.conversion import to_column

SINGLE = float(np.finfo(np.float32).eps)
"""Two times that differ by less than this share may be one time, once in single precision."""


def asked_times(times: object) -> Floats | str:
    """Check a number, a sequence of them or ``"max"``."""
    if isinstance(times, str):
        if times != "max":
            raise InputError(f"times={times!r} is not known. Pass a number, a list of numbers, or 'max'.")
        return times
    if isinstance(times, Iterator | set | frozenset):
        times = list(islice(times if isinstance(times, Iterator) else sorted(times), MOST_TIMES + 1))
    elif not isinstance(times, Sized) or getattr(times, "ndim", 1) == 0:
        times = [times[()] if isinstance(times, np.ndarray) else times]
    if len(times) > MOST_TIMES:
        raise InputError(f"There are {len(times):,} times, but the limit is {MOST_TIMES:,}. Use a coarser grid.")
    column = to_column("times", times)
    if not len(times) or column.missing is not None or column.values.dtype.kind == "b":
        raise InputError(f"times must hold at least one number, and no missing value; it is {shown(times)}.")
    values = column.numbers("Pass finite times, in the unit of the follow-up.").copy()
    if column.values.dtype == np.float32:  # Its 0.7 is 0.7, and not 0.69999999.
        values = column.values.astype(str).astype(float)
    if values.min() < 0:
        raise InputError(f"times holds {values.min():g}, but a time cannot be negative.")
    return values


def one_time(time: Any) -> float:
    return float(str(time)) if isinstance(time, np.float32) else float(time)


def is_single(values: Array) -> bool:
    """Say whether times are in single precision, or were before they were widened."""
    sample = values[:: len(values) // 1000 + 1]
    with np.errstate(over="ignore"):
        return values.dtype.kind == "f" and np.array_equal(sample.astype(np.float32), sample, equal_nan=True)


def match_precision(asked: Floats, observed: Floats) -> Floats:
    """Take a time as the observed one that it rounds to, for follow-up stored as float32, in which 0.3 is not 0.3."""
    with np.errstate(over="ignore"):
        rounded = asked.astype(np.float32).astype(np.float64)
    return np.where(np.isin(rounded, observed), rounded, asked)


def beyond(times: Floats, last: float) -> bool:
    return bool(times.max() > last * (1 + TIE_TOLERANCE))


def check_follow_up(times: Floats, time: Floats, status: Ints) -> None:
    """Refuse a time past all follow-up. Past the last row a curve is known only if it has reached 0."""
    last = float(time.max())
    if beyond(times, last) and not status[time >= last * (1 - TIE_TOLERANCE)].all():
        raise InputError(
            Message(
                "{time:Time .12g} is past all follow-up, which ends at {last:.12g}.",
                "Ask for an earlier time, or for times='max'.",
                time=times.max(),
                last=last,
            )
        )


def check_strata(
    time: Floats, status: Ints, strata: Ints | None, times: Floats, log: Log, landmark: float = 0.0
) -> None:
    if strata is None:
        return
    last = np.zeros(int(strata.max()) + 1)
    np.maximum.at(last, strata, time)
    open_ended = time[(time == last.take(strata)) & (status == 0)]
    if len(open_ended) and beyond(times, open_ended.min()):
        log.warn(
            Message(
                "A stratum is followed only to {last:.12g}, and {time:time .12g} is past that. Its curve is carried "
                "forward.",
                "Merge small strata, or ask for an earlier time.",
                last=open_ended.min() + landmark,
                time=times.max() + landmark,
            )
        )


@dataclass(frozen=True)
class Grid:
    """The times as ``asked``; the distinct ``times`` that are computed, from any landmark and ascending; and each asked
    one's ``position``.
    """

    asked: Floats
    times: Floats
    position: Ints

    @classmethod
    def of(cls, times: Floats) -> "Grid":
        return cls(times, *np.unique(times, return_inverse=True))

    @property
    def first_asked(self) -> Ints:
        """Say for each distinct time where it is first asked for."""
        return np.unique(self.position, return_index=True)[1]

    def find(self, time: object) -> int:
        """Return the position of one of the times."""
        wanted = asked_times(time)
        if isinstance(wanted, str):
            return len(self.times) - 1
        nearest = int(np.abs(self.asked - wanted[0]).argmin())
        if len(wanted) > 1 or abs(self.asked[nearest] - wanted[0]) > max(1e-9 * self.asked.max(), SINGLE * wanted[0]):
            raise InputError(
                f"{shown(time)} is not one of the times of this fit; the nearest is {self.asked[nearest]:.12g}. "
                "Pass that, or include it in times=."
            )
        return int(self.position[nearest])
