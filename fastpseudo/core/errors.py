"""The library's two errors and its warning."""


class InputError(ValueError):
    """The data or the options cannot be used as given. The message names the cause and the remedy."""


class FitError(RuntimeError):
    """A model cannot be fitted to these data. The message names the cause and what to try."""


class DiagnosticWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it.

    Attributes
    ----------
    check : str
        The check that failed, as in `Effects.diagnostics`; or ``"input"`` for a remark on the data, a file or a model.
    """

    def __init__(self, *args: object, check: str = "input") -> None:
        super().__init__(*args)
        self.check = check
