"""What an analysis has to tell its user, kept until the entry point raises it."""

import contextvars
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from .errors import DiagnosticWarning, FitError, InputError
from .progress import end_progress
from .voice import Message, reason_of

_muted = contextvars.ContextVar("fastpseudo_muted", default=False)


@contextmanager
def muted() -> Iterator[None]:
    """Keep logs from raising their warnings, in this thread alone."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


class Log:
    """What an analysis has to tell its user. Replicates leave theirs unread, so no warning filter is ever touched.

    Threads write to it in any order, so it is read in sorted order.
    """

    def __init__(self) -> None:
        self.warnings: dict[str, str] = {}
        self.remarks: dict[str, None] = {}
        self.sizes: dict[str, tuple[int, int]] = {}
        """The rows and the columns of each fitted model."""

    def warn(self, message: str, check: str = "input") -> None:
        """Record a reason to doubt the result."""
        self.warnings[message] = check

    def remark(self, message: str) -> None:
        """Record a fact for the summary."""
        self.remarks[message] = None

    def joined(self, *others: "Log") -> "Log":
        """Return a new log with the entries of them all."""
        log = Log()
        for part in (self, *others):
            log.add(part)
        return log

    def add(self, other: "Log") -> None:
        self.warnings |= other.warnings
        self.remarks |= other.remarks
        self.sizes |= other.sizes

    @contextmanager
    def raised_on_error(self) -> Iterator[None]:
        """Add the warnings so far to an error.

        What was noticed in the input may be why a fit fails, so the error tells it too.
        """
        noticed = list(self.warnings)
        try:
            yield
        except (FitError, InputError) as error:
            if not noticed:
                raise
            reason, note = reason_of(error), " ".join(["Note:", *noticed])
            with_note = Message("{why}", note, why=reason) if isinstance(reason, Message) else f"{reason} {note}"
            raise type(error)(with_note) from error

    def emit(self) -> None:
        """Raise the warnings, in the name of the first line outside this package."""
        level, frame = 1, sys._getframe()
        while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("fastpseudo."):
            level, frame = level + 1, frame.f_back
        for message in () if _muted.get() else sorted(self.warnings):
            end_progress()
            warnings.warn(DiagnosticWarning(message, check=self.warnings[message]), stacklevel=level)


def warn(message: str) -> None:
    """Raise one warning at once, for a member of a result."""
    log = Log()
    log.warn(message)
    log.emit()
