"""`report`, from a fit to one file."""

import os
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.extras import require
from ..core.messages import arm_position, fraction, spell_checked
from ..core.progress import with_progress
from ..core.writing import write_whole
from ..designs.base import design_of
from ..inputs.options.aliases import Data, Label, Scale
from ..reporting import page, word
from ..reporting.brief import Brief
from ..reporting.manuscript import manuscript
from ..reporting.round_times import with_round_times
from ..reporting.style import our_settings
from ..results.analyses import Variants
from ..results.controls import control_names
from ..results.labels import GivenLabels, labels_for
from ..results.masking import Masking
from ..results.record import Record
from ..results.tables import Intervals, on_scale
from .analysis_fits import Analyses, variants_of
from .effects import Effects, record_of
from .modification import Modification, modified_of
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


def _split(variants: Variants | None, controls: object, main: Record) -> tuple[Variants | None, Variants | None]:
    """Return the analyses that are no controls, unless that is only the ``main`` one, and those that are."""
    if controls is None:
        return variants, None
    if variants is None:
        raise InputError("controls names some of the analyses. Pass the result of fp.analyses as analyses= too.")
    others = variants.without(control_names(variants, controls))
    return others if any(record is not main for record in others.records.values()) else None, variants.without(
        [*others.records, *others.failures]
    )


@spell_checked
@with_progress("Writing the report")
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
    controls: Sequence[Hashable] | None = None,
    modification: Modification | None = None,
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
    scale : {"difference", "ratio", "risk difference", "risk ratio"}
        Of the forest plots and the full tables. The table of results has both.
    q : float or sequence of float
        As for `Effects.quantiles`.
    controls : list, optional
        The names of those ``analyses`` that are negative controls. The fit's hazard ratio is calibrated on them.
    modification : Modification, optional
        It adds a part on who benefits, with its tests, its figures and the value of its rule.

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
    if modification is not None and not isinstance(modification, Modification):
        raise InputError("modification must be the result of a fit's modification().")
    target, record = checked_path(path), record_of(fit)
    modified = None if modification is None else modified_of(modification)
    groups, arms = None if subgroups is None else groups_of(subgroups), record.cohort.arms
    more = [] if groups is None else [*groups.records, *groups.failures]
    named = labels_for(record, labels, describe, more + ([] if modified is None else modified.named))
    variants = None if analyses is None else variants_of(analyses)
    variants, negative = _split(variants, controls, record)
    record, groups, variants = with_round_times(record, groups, variants, named.unit)
    brief = Brief(
        record=record,
        reference=arms[0 if reference is None else arm_position("reference", reference, arms)],
        intervals=Intervals(level=fraction("level", level), band=band, small_sample=small_sample),
        until=record.horizon if until is None else until,
        scale="ratio" if on_scale(scale, record.plan.estimand, Intervals())[0] else "difference",
        q=q,
        labels=named,
        masking=Masking(min_count).checked(record.cohort),
        describe=describe,
        groups=groups,
        variants=variants,
        controls=negative,
        modified=modified,
        title=title,
        exhibits=design_of(record.plan).exhibits,
    )
    with our_settings(everything=True):
        write_whole(target, _WRITERS[target.suffix.lower()][0](manuscript(brief)))
    return target
