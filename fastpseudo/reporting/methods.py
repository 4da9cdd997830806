"""The methods paragraph of a paper. It renders the fit's `Description`, so it claims only what was done."""

import re
from collections.abc import Hashable, Iterator

from .. import __version__
from ..core.messages import counted, lower, series
from ..inputs.options.estimands import AREAS
from ..inputs.options.plan import Plan
from ..inputs.tables.outcomes import as_code
from ..results.follow_up import flow_table
from ..results.labels import Labels
from ..results.masking import Masking, count_text
from ..results.record import Record
from . import reader, wording
from .papers import PAPERS
from .reader import Reader

_DATE_PARTS = {"d": "day", **dict.fromkeys("mbB", "month"), **dict.fromkeys("yY", "year")}


class Methods:
    """This is the methods text of one fit.

    ``references`` are numbered in the order in which ``paragraph`` cites them.
    """

    def __init__(self, record: Record, labels: Labels, masking: Masking) -> None:
        self._record, self._sample, self._labels, self._masking = record, record.analysis.sample, labels, masking
        self.reader, self._facts = Reader(record, labels, masking), record.description
        parts = (
            self._question(),
            map(self.reader.say, self._facts.strategies),
            self._events(),
            map(self.reader.say, self._facts.conditions),
            self._rows(),
            self._weights(),
            self._estimator(),
            self._errors(),
        )
        self.paragraph = " ".join(
            [*(sentence for part in parts for sentence in part), f"We used fastpseudo {__version__}."]
        )

    @property
    def references(self) -> list[str]:
        return [PAPERS.get(key, key) for key in self.reader.cited]

    def text(self) -> str:
        return "\n".join(
            [self.paragraph, "", *(f"[{number}] {paper}" for number, paper in enumerate(self.references, 1))]
        ).strip()

    def cite(self, *keys: str) -> str:
        return self.reader.cite(keys)

    def _question(self) -> Iterator[str]:
        record, cohort, plan, labels = self._record, self._sample.cohort, self._sample.plan, self._labels
        times = [reader.when(record, time, labels) for time in sorted(set(self._sample.grid.asked))]
        when = series(times) if len(times) <= 8 else f"{len(times)} times from {times[0]} to {times[-1]}"
        arms, source = series([labels.arm(arm) for arm in cohort.arms]), " simulated" * cohort.origin.simulated
        noun = "records" if record.noun == "records" else "patients"
        under = self.reader.say(self._facts.compared)
        yield (
            f"We estimated the {lower(wording.quantity(record, labels))} at {when} under each "
            f"{under} ({arms}), in {len(cohort.patients):,}{source} {noun}."
        )
        if cohort.origin.provenance is not None:
            yield from cohort.origin.provenance.sentences({*plan.roles, *plan.variables, *plan.codes})
        if self._facts.arm_names:
            yield f"The treatment was taken from {labels.column(plan.treatment)}."
        if plan.origin is not None:
            yield f"Follow-up ran from {labels.column(plan.origin)} to {labels.column(plan.time)}."
        elif str(plan.time).lower() not in ("time", "period", labels.unit):
            yield f"Time was taken from {labels.column(plan.time)}."
        if plan.date_format is not None:
            order = [_DATE_PARTS[code] for code in re.findall("%([dmbByY])", plan.date_format)]
            yield f"Dates were read in the order {', '.join(order)}."
        if plan.frequency is not None:
            yield f"Each record stood for as many patients as {labels.column(plan.frequency)} says."
        if plan.entry is not None:
            yield f"Patients were at risk from their delayed entry ({labels.column(plan.entry)})."
        if plan.landmark is not None:
            means = ", from which restricted means were counted" if plan.estimand in AREAS else ""
            yield (
                "We compared only patients who were still followed after the landmark at "
                f"{self.reader.time(plan.landmark)}{means}."
            )

    def _events(self) -> Iterator[str]:
        cohort, column = self._sample.cohort, self._labels.column(self._sample.plan.event)

        codes = self.reader.events
        wanted = cohort.causes if cohort.cause is None else [cohort.of_interest]
        if self._facts.events:
            yield self.reader.say(self._facts.events)

        elif all(as_code(code) is not None for code in (*cohort.causes, *cohort.origin.censored)) and (
            cohort.causes == (1,) and not self._labels.causes and len(cohort.origin.censored) < 2
        ):
            name = wording.event_name(self._record, self._labels)
            yield (
                f"The event was {f'recorded in “{column}”' if name == 'the event' else name}, and follow-up that "
                "ended without it was censored."
            )
        elif wanted:
            others = [cause for cause in cohort.causes if cause not in wanted]
            competing = f"; {codes(others)} was a competing event" if others else ""
            censored = f"; {codes(cohort.origin.censored)} counted as censored" if cohort.origin.censored else ""
            yield f"The event was {codes(wanted)} in {column}{competing}{censored}."

    def _gaps(self, gaps: dict[Hashable, int]) -> str:
        """List the covariates with gaps. Under masking, Table 1 alone decides which counts are safe."""
        names = [self._labels.column(name) + self.reader.aside(count) for name, count in gaps.items()]
        return series(names) if len(names) <= 20 else f"{len(names):,} covariates"

    def _rows(self) -> Iterator[str]:
        cohort, imputation = self._sample.cohort, self._sample.plan.imputation
        if len(flow := flow_table(self._record, self._masking)) > 1:
            each = series([f"{count_text(count)} ({why})" for why, _, count in flow[1:].itertuples(index=False)])
            yield f"Of {count_text(flow['rows'][0])} patients we left out {each}."
        if gaps := wording.gap_counts(cohort):
            yield (
                f"Missing values of {self._gaps(gaps)} were kept by the missing-indicator method: as a level of a "
                "factor, or as the median with an indicator."
            )
        if imputation is not None and (gaps := wording.gap_counts(cohort, imputed=True)):
            more = "" if imputation.auxiliary is None else f"{self.reader.terms(imputation.auxiliary.terms)}, "
            yield (
                f"Missing values of {self._gaps(gaps)} were imputed by chained equations within each arm, from the "
                f"other covariates, {more}the event and the cumulative hazard{self.cite('white')} (seed "
                f"{imputation.seed})."
            )

    def _weights(self) -> Iterator[str]:
        plan = self._sample.plan
        if plan.known_scores:
            yield "Propensity scores were supplied, and taken as known."
        yield from (self.reader.say(model.sentence) for model in self._facts.models)
        if plan.trim is not None:
            yield _trimming(plan)
        if self._facts.assigned_at_random:
            yield "The arms had been assigned at random."
        if plan.weighs or plan.outcome is not None or self._facts.assigned_at_random:
            cited = self.cite(*plan.weights.papers) if plan.has_scores else ""
            yield f"The target population was {self.reader.say(self._facts.population)}{cited}."
        elif plan.sample_weight is None:
            yield f"The arms were not adjusted for any covariate{' at the start' * self._facts.is_adjusted}."
        if plan.sample_weight is not None:
            yield f"Patients carried the sampling weights in {self._labels.column(plan.sample_weight)}."

    def _estimator(self) -> Iterator[str]:
        plan = self._sample.plan
        yield f"The estimates came from the {self.reader.say(self._facts.estimator)}{self.cite(*self._facts.papers)}."
        if not self._facts.models_censoring:
            given = {
                "nothing": ", the arm and the covariates",
                "arm": " within each arm",
                "outcome": " given the arm and the covariates of its model",
            }[plan.method.censoring_given]
            given = f" within {self.reader.terms(plan.strata)}" if plan.strata else given
            yield f"Censoring was assumed to be independent of the outcome{given}."

    def _errors(self) -> Iterator[str]:
        imputations, resampling = len(self._record.parts), self._record.each[0].resampling
        cohort, plan = self._sample.cohort, self._sample.plan
        clusters = (
            ""
            if plan.cluster is None
            else f"{counted(cohort.clusters, 'cluster')} of {self._labels.column(plan.cluster)}"
        )
        if resampling is not None:
            used = resampling.count - resampling.failures.total()
            yield (
                f"Standard errors came from {used:,} bootstrap samples of the {clusters or 'patients'}, in each of "
                f"which the fitted models were fitted again (seed {resampling.seed})."
            )
        else:
            words = "Standard errors came in closed form from the influence function"
            if any(model.is_differentiated for model in self._facts.models):
                words += ", and allow for the estimation of the regression models"
            if clusters:
                words += f", with {clusters}"
            elif self._facts.by_patient:
                words += ", with the patient as the independent unit"
            fixed = self._facts.fixed
            yield f"{words}; they take {self.reader.series(fixed)} as fixed." if fixed else f"{words}."
        if imputations:
            yield (
                f"We repeated this on {imputations} imputed data sets, and combined the results by Rubin's "
                f"rules{self.cite('rubin')}."
            )


def _trimming(plan: Plan) -> str:
    assert plan.trim is not None
    kind, amount = plan.trim
    if kind == "truncate":
        return f"The scores were truncated at their {amount:g} and {1 - amount:g} quantiles."
    rule = (
        f"a score below {amount:g} for any arm"
        if kind == "symmetric"
        else f"scores outside the arms' common range, or beyond their {amount:g} quantiles"
    )
    return f"Patients with {rule} were trimmed ({kind} trimming), and all models were fitted again to the rest."
