"""A study's definitions, as the sentences that a timeline prints and that a methods section repeats."""

from collections.abc import Iterator

from ..core.messages import counted, label_text, series
from .definitions import ChosenRecords, Covariate, Study

_MOST_CODES = 12


def _codes(records: ChosenRecords) -> str:
    def listed(codes: tuple[str, ...]) -> str:
        more = f" or {len(codes) - _MOST_CODES:,} more" if len(codes) > _MOST_CODES else ""
        return ", ".join(codes[:_MOST_CODES]) + more

    return " among ".join(map(listed, reversed(records.lists)))


def _record(records: ChosenRecords) -> str:
    return f"record of {_codes(records)}" if records.lists else "record of any kind"


def _treatment(study: Study) -> Iterator[str]:
    named = [
        f"{name} ({_codes(records)})" if records.lists and _codes(records) != name else name
        for name, records in study.treatments.items()
    ]
    gap = f", and for {counted(study.gap, 'day')} after" if study.gap else ""
    stock = "Overlapping supplies were added up" if study.stockpile else "Overlapping supplies were not added up"
    yield (
        f"Treatment was taken from the dispensings of {series(named)}. A patient was on the treatment that was last "
        f"dispensed until its supply ran out{gap}. {stock}."
    )
    if study.washout is not None:
        yield (
            "Time 0 was a patient's first dispensing, which had to follow at least "
            f"{counted(study.washout, 'day')} of observation."
        )


def _covariate(covariate: Covariate) -> str:
    window = "on or before" if covariate.within is None else f"in the {counted(covariate.within, 'day')} up to"
    record = _record(covariate.records)
    what = {
        "had": f"whether there was a {record}",
        "count": f"the number of days with a {record}",
        "latest": f"the value of the latest {record}",
        "codes": f"every code that at least {counted(covariate.least, 'patient')} had, from a {record}",
    }[covariate.kind]
    day = "time 0" if covariate.kind == "codes" else "the day in question"
    return f"“{covariate.name}” was {what} {window} {day}."


def definitions(study: Study) -> list[tuple[str, str]]:
    """Return each sentence with the column that it defines, or with an empty name if it holds for the whole study."""
    columns = {role: f"“{name}”" for role, name in study.patients.columns.items()}
    general = list(_treatment(study)) if study.treatments else []
    if study.washout is None:
        general.append(f"Time 0 was {columns.get('origin', columns['start'])}.")
    ends = [columns["end"], *["death"] * ("death" in columns)]
    ends += [] if study.closed is None else [f"the close of the data ({label_text(study.closed)[:10]})"]
    general.append(f"Observation ended with {' or '.join(ends)}.")
    outcomes = [
        (name, f"“{name}” was death." if records is None else f"“{name}” was a {_record(records)} after time 0.")
        for name, records in study.outcomes.items()
    ]
    return [*(("", text) for text in general), *((one.name, _covariate(one)) for one in study.covariates), *outcomes]


ON_TREATMENT = "Follow-up also stopped on the first day on which the treatment differed from that at time 0."


def about_periods(days: int, washout: int) -> list[str]:
    sentences = [
        f"Follow-up was cut into periods of {counted(days, 'day')}, each with the treatment and the covariates of its "
        "first day."
    ]
    if days > 1:
        sentences.append(
            f"A start of treatment was thus seen up to {counted(days - 1, 'day')} late: covariates may have followed "
            "it, and an event in between counted as untreated."
        )
    if washout:
        return [
            *sentences,
            f"Nobody counted as new to treatment in the first {counted(washout, 'day')} of observation.",
        ]
    return [*sentences, "There was no washout, so earlier users of a treatment may have been taken for new ones."]
