"""`report`, from a fit to one file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.extras import require
from ..core.messages import spell_checked
from ..core.writing import write_whole
from ..inputs.options.aliases import Label
from ..reporting import page, word
from ..reporting.figures import labels_for
from ..reporting.manuscript import manuscript
from ..reporting.style import own_settings
from .effects import Effects, record_of
from .subgroup_fits import Subgroups, groups_of

_WRITERS = {".html": (page.render, "jinja2"), ".htm": (page.render, "jinja2"), ".docx": (word.render, "docx")}


def checked_path(path: Any) -> Path:
    """Refuse a report that could not be written, before the work is done."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in _WRITERS:
        raise InputError(f"A report needs a file name that ends in .html or .docx, not {str(path)!r}.")
    target = Path(path).expanduser()
    if not target.parent.is_dir() or target.is_dir():
        raise InputError(f"{str(target)!r} is a folder, or lies in one that does not exist. Check the path.")
    for module in ("matplotlib", _WRITERS[target.suffix.lower()][1]):
        require(module, "report", "A report")
    return target


@spell_checked
def report(
    fit: Effects,
    path: str | os.PathLike[str],
    *,
    subgroups: Subgroups | None = None,
    title: str | None = None,
    labels: Mapping[Any, str] | None = None,
    reference: Label = None,
) -> Path:
    """Write the tables, figures, diagnostics and methods of a paper to one file. No patient's row goes into it.

    Parameters
    ----------
    fit : Effects
    path : str or path-like
        Ending in ``.html``, for a page that loads nothing else, or in ``.docx``. It needs the ``report`` extra.
    subgroups : Subgroups, optional
    title : str, optional
    labels : dict, optional
        What to call columns, levels and arms. The variable labels of a file that `read` gave are used by default.
    reference : label, optional
        As for `Effects.contrasts`.

    Returns
    -------
    Path
        The file that was written.
    """
    if not isinstance(fit, Effects):
        raise InputError(f"report needs the result of estimate, estimate_trial or pool, not a {type(fit).__name__}.")
    if subgroups is not None and not isinstance(subgroups, Subgroups):
        raise InputError("subgroups must be the result of fp.subgroups.")
    target, record = checked_path(path), record_of(fit)
    with own_settings(everything=True):
        document = manuscript(
            record, None if subgroups is None else groups_of(subgroups), title, labels_for(record, labels), reference
        )
        write_whole(target, _WRITERS[target.suffix.lower()][0](document))
    return target
