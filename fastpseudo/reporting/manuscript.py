"""The parts of a report, in order."""

from collections.abc import Iterator

from ..core.log import muted
from . import paper_over_time, paper_patients, paper_results, paper_supplement, paper_variants, wording
from .brief import Brief
from .document import Document, Part, Text
from .draft import Draft, Piece, Verdict, grouped
from .terms import capital


def _tally(verdicts: list[Verdict]) -> str:
    if not (failed := sum(not own.passed for own in verdicts)):
        return f"All {len(verdicts)} checks of the results in this report passed."
    return f"Of {len(verdicts)} checks of the results in this report, {failed} failed."


def _answer(draft: Draft, main: list[Verdict]) -> Iterator[Piece]:
    elsewhere = sum(not own.passed for own in draft.verdicts[len(main) :])
    where = f" Those of the subgroups and other analyses ({elsewhere}) are listed with them." * bool(elsewhere)
    yield Text(f"{paper_results.main_sentences(draft.brief)} {_tally(draft.verdicts)}{where}")
    if doubts := list(grouped(main)):
        yield Text("", lead="Read this first")
        yield from doubts


def _methods(draft: Draft) -> Iterator[Piece]:
    yield from paper_over_time.protocol_part(draft)
    yield Text(draft.methods.paragraph)
    yield Text(" ".join(draft.more_methods))
    yield from (Text(paper, "note", f"[{number}]") for number, paper in enumerate(draft.methods.references, 1))


def manuscript(brief: Brief) -> Document:
    record, labels = brief.record, brief.labels
    with muted():  # The report itself tells them.
        draft = Draft(brief)
        draft.judge("the main result", record, record.findings, record.log)
        parts = {
            "Patients": [*paper_patients.patients(draft), *paper_over_time.adherence(draft)],
            "Results": [*paper_results.results(draft), *paper_over_time.states(draft)],
        }
        main = list(draft.verdicts)
        given = ["subgroups"] * (brief.groups is not None) + ["other analyses"] * (brief.variants is not None)
        parts[capital(" and ".join(given))] = list(paper_variants.variants(draft))
        parts["Methods and references"] = list(_methods(draft))
        parts["Supplement"] = list(paper_supplement.supplement(draft))
        parts = {"The answer": list(_answer(draft, main))} | parts
    default = f"{wording.quantity(record.cohort, record.plan, labels)}, by {labels.column(record.plan.treatment)}"
    noun = "records" if record.noun == "records" else "patients"
    who = f"SIMULATED {noun}, none of them real" if record.cohort.origin.simulated else noun
    return Document(
        default if brief.title is None else str(brief.title),
        f"{len(record.cohort.patients):,} {who}.",
        [Part(name, blocks) for name, blocks in parts.items() if blocks],
    )
