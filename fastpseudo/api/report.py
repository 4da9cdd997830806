"""`report`, from a fit to one file."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_args

from ..core.errors import InputError
from ..core.extras import require
from ..core.messages import arm_position, choice, fraction, spell_checked
from ..core.writing import write_whole
from ..inputs.options.aliases import Data, Label, Scale
from ..reporting import page, word
from ..reporting.brief import Brief
from ..reporting.manuscript import manuscript
from ..reporting.style import own_settings
from ..results.labels import GivenLabels, labels_for
from ..results.masking import Masking
from ..results.tables import Intervals
from .analysis_fits import Analyses, variants_of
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
    labels: GivenLabels | None = None,
    reference: Label = None,
    analyses: Analyses | None = None,
    level: float = 0.95,
    until: float | None = None,
    small_sample: bool = False,
    describe: Data | None = None,
    min_count: int | None = None,
    scale: Scale = "difference",
    band: bool = False,
    q: float | Sequence[float] = 0.5,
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
        As for `Effects.table_one`. The variable labels of a file that `read` gave are used by default.
    reference : label, optional
        The arm that the others are compared with; by default the first.
    analyses : Analyses, optional
        Sensitivity analyses, secondary outcomes and negative controls.
    level, small_sample, band
        As for `Effects.arms`.
    until : float, optional
        The end of the follow-up for hazard ratios; by default the last of the fit's times.
    describe : table, optional
        More columns for Table 1, for the rows of the table that was analysed.
    min_count : int, optional
        Hide every count below this, and whatever would reveal one. Curves are not masked.
    scale : {"difference", "ratio"}
        Of the forest plots and the full tables. The table of results has both.
    q : float or sequence of float
        As for `Effects.quantiles`.

    Returns
    -------
    Path
        The file that was written.
    """
    if not isinstance(fit, Effects):
        raise InputError(f"report needs the result of estimate, estimate_trial or pool, not a {type(fit).__name__}.")
    if subgroups is not None and not isinstance(subgroups, Subgroups):
        raise InputError("subgroups must be the result of fp.subgroups.")
    if analyses is not None and not isinstance(analyses, Analyses):
        raise InputError("analyses must be the result of fp.analyses.")
    target, record = checked_path(path), record_of(fit)
    groups, arms = None if subgroups is None else groups_of(subgroups), record.cohort.arms
    brief = Brief(
        record=record,
        reference=arms[0 if reference is None else arm_position("reference", reference, arms)],
        intervals=Intervals(level=fraction("level", level), band=band, small_sample=small_sample),
        until=record.horizon if until is None else until,
        scale=choice("scale", scale, get_args(Scale)),
        q=q,
        labels=labels_for(record, labels, describe, [] if groups is None else [*groups.records, *groups.failures]),
        masking=Masking(min_count).checked(record.cohort),
        describe=describe,
        groups=groups,
        variants=None if analyses is None else variants_of(analyses),
        title=title,
    )
    with own_settings(everything=True):
        write_whole(target, _WRITERS[target.suffix.lower()][0](manuscript(brief)))
    return target
