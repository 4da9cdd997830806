"""The parts of a report, in order."""

from collections.abc import Iterator

from ..core.log import muted
from ..core.messages import capital, counted
from . import paper_patients, paper_results, paper_supplement, paper_variants, wording
from .brief import Brief
from .document import Document, Part, Text
from .draft import Draft, Piece, Verdict, grouped, problems
from .paper_benefit import benefit
from .paper_controls import ControlsPart


def _tally(everywhere: int, in_main: int, elsewhere: str) -> str:
    if not everywhere:
        return "All checks of the results in this report passed."
    found = f"The checks found {counted(everywhere, 'problem')}"
    if everywhere == in_main:
        return f"{found}, described below."
    if not in_main:
        return f"{found}, only in {elsewhere}, and described there."
    return f"{found}: {in_main} described below, and {everywhere - in_main} with {elsewhere}."


def _answer(draft: Draft, main: list[Verdict], calibrated: str) -> Iterator[Piece]:
    elsewhere = "the subgroups or other analyses" if draft.brief.modified is None else "the further analyses"
    tally = _tally(len(problems(draft.verdicts)), len(problems(main)), elsewhere)
    yield Text(" ".join(filter(None, [paper_results.main_sentences(draft), calibrated, tally])))
    if doubts := list(grouped(main)):
        yield Text("", lead="Read this first")
        yield from doubts


def _methods(draft: Draft) -> Iterator[Piece]:
    yield from draft.brief.exhibits(draft, "methods")
    yield Text(draft.methods.paragraph)
    yield Text(" ".join(draft.more_methods))
    yield from (Text(paper, "note", f"[{number}]") for number, paper in enumerate(draft.methods.references, 1))


def manuscript(brief: Brief) -> Document:
    record, labels = brief.record, brief.labels
    with muted():  # The report itself tells them.
        draft = Draft(brief)
        paper_results.results_of(brief, record)  # Where not all counts can be shown, these come first.
        draft.judge("the main result", record, record.findings, record.log)
        parts = {
            "Patients": [*paper_patients.patients(draft), *brief.exhibits(draft, "patients")],
            "Results": [*paper_results.results(draft), *brief.exhibits(draft, "results")],
        }
        controls = None if brief.controls is None else ControlsPart(draft)
        parts["Results"] += controls.pieces() if controls else ()
        main = list(draft.verdicts)
        given = [name for name, fits in (("subgroups", brief.groups), ("other analyses", brief.variants)) if fits]
        parts[capital(" and ".join(given))] = list(paper_variants.variants(draft))
        parts["Who benefits"] = [] if brief.modified is None else list(benefit(draft, brief.modified))
        parts["Methods and references"] = list(_methods(draft))
        parts["Supplement"] = list(paper_supplement.supplement(draft))
        parts = {"The answer": list(_answer(draft, main, controls.answer if controls else ""))} | parts
    default = f"{wording.risk(record, labels)}, by {labels.column(record.plan.treatment)}"
    noun = "records" if record.noun == "records" else "patients"
    who = f"SIMULATED {noun}, none of them real" if record.cohort.origin.simulated else noun
    return Document(
        default if brief.title is None else str(brief.title),
        f"{len(record.cohort.patients):,} {who}.",
        [Part(name, blocks) for name, blocks in parts.items() if blocks],
    )
