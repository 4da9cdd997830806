"""The methods paragraph of a paper. Every sentence comes from the plan, so it claims only what the call did."""

from collections.abc import Iterable, Iterator
from typing import Any

from .. import __version__
from ..core.messages import counted
from ..inputs.formulas.covariates import Covariates
from ..inputs.options.estimands import AREAS
from ..inputs.options.plan import Plan
from ..inputs.tables.outcomes import as_code
from ..results.description import flow_table
from ..results.labels import Labels
from ..results.masking import Masking, count_text
from ..results.record import Record
from . import protocol, wording
from .papers import PAPERS
from .terms import covariates_in_words, lower, series

_OF_HISTORIES = {
    True: ("weighted rates of the events among those alive, summed over the weighted Kaplan-Meier curve", ("ghosh",)),
    False: ("weighted Aalen-Johansen product of the transition matrices, which needs no Markov assumption", ("datta",)),
}
"""For counts, and for states."""


class Methods:
    """``references`` are numbered in the order in which ``paragraph`` cites them."""

    def __init__(self, record: Record, labels: Labels, masking: Masking) -> None:
        self._record, self._sample, self._labels, self._masking = record, record.analysis.sample, labels, masking
        self._cited = list[str]()
        parts = (
            self._question(),
            self._strategies(),
            self._events(),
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
        return [PAPERS.get(key, key) for key in self._cited]

    def text(self) -> str:
        return "\n".join(
            [self.paragraph, "", *(f"[{number}] {paper}" for number, paper in enumerate(self.references, 1))]
        ).strip()

    def cite(self, *keys: str) -> str:
        self._cited += [key for key in keys if key not in self._cited]
        return f" [{', '.join(str(self._cited.index(key) + 1) for key in keys)}]" if keys else ""

    def _terms(self, model: Covariates) -> str:
        return covariates_in_words(model, self._labels)

    def _question(self) -> Iterator[str]:
        record, cohort, plan, labels = self._record, self._sample.cohort, self._sample.plan, self._labels
        times = [wording.when(record, time, labels) for time in sorted(set(self._sample.grid.asked))]
        when = series(times) if len(times) <= 8 else f"{len(times)} times from {times[0]} to {times[-1]}"
        arms, source = series([labels.arm(arm) for arm in cohort.arms]), " simulated" * cohort.origin.simulated
        noun = "records" if record.noun == "records" else "patients"
        under = (
            "strategy" if plan.emulation and plan.emulation.strategies else f"value of {labels.column(plan.treatment)}"
        )
        yield (
            f"We estimated the {lower(wording.quantity(cohort, plan, labels))} at {when} under each "
            f"{under} ({arms}), in {len(cohort.patients):,}{source} {noun}."
        )
        if plan.origin is not None:
            yield f"Follow-up ran from {labels.column(plan.origin)} to {labels.column(plan.time)}."
        if plan.entry is not None:
            yield f"Patients were at risk from their delayed entry ({labels.column(plan.entry)})."
        if plan.landmark is not None:
            means = ", from which restricted means were counted" if plan.estimand in AREAS else ""
            yield f"We compared only patients who were still followed after the landmark of {plan.landmark:g}{means}."

    def _strategies(self) -> Iterator[str]:
        record, labels = self._record, self._labels
        if record.plan.grace is not None:
            each = "; ".join(protocol.strategies(record, labels))
            yield f"We compared these strategies from time 0, with a grace period{self.cite('wanis')}: {each}."
            yield from protocol.grace_sentences(record, labels, self._masking)
        if (own := record.plan.emulation) is not None:
            kind = "by intention to treat" if own.adherence is None else "per protocol"
            yield (
                f"We emulated a target trial{self.cite('hernan')}, {kind}: "
                f"{'; '.join(protocol.strategies(record, labels))}."
            )
            yield protocol.who_enters(record, labels) + (", started one trial." if own.eligible is None else ".")
            yield from protocol.emulation_sentences(record, labels)

    def _events(self) -> Iterator[str]:
        cohort, column = self._sample.cohort, self._labels.column(self._sample.plan.event)

        def codes(labels: Iterable[Any]) -> str:
            return " or ".join(f"“{self._labels.cause(label)}”" for label in labels)

        own = cohort.causes if cohort.cause is None else [cohort.causes[cohort.cause - 1]]
        if (history := cohort.history) is not None:
            ending = [code for code, ends in zip(history.codes, history.terminal[1:], strict=True) if ends]
            words = f"{codes(ending)} ended follow-up" if ending else "no event ended follow-up"
            moved = "" if history.counted else ", and each event moved the patient to the state of its kind"
            yield f"The events in {column} were {series([codes([code]) for code in history.codes])}; {words}{moved}."
        elif all(as_code(code) is not None for code in (*cohort.causes, *cohort.origin.censored)) and (
            cohort.causes == (1,) and not self._labels.causes and len(cohort.origin.censored) < 2
        ):
            name = wording.event_name(self._record, self._labels)
            yield (
                f"The event was {f'recorded in “{column}”' if name == 'the event' else name}, and follow-up that "
                "ended without it was censored."
            )
        elif own:
            others = [cause for cause in cohort.causes if cause not in own]
            competing = f"; {codes(others)} was a competing event" if others else ""
            censored = f"; {codes(cohort.origin.censored)} counted as censored" if cohort.origin.censored else ""
            yield f"The event was {codes(own)} in {column}{competing}{censored}."

    def _gaps(self, gaps: dict[Any, int]) -> str:
        """Under masking, Table 1 alone decides which counts are safe."""
        names = [self._labels.column(name) + ("" if self._masking else f" ({count:,})") for name, count in gaps.items()]
        return series(names)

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
            more = "" if imputation.auxiliary is None else f"{self._terms(imputation.auxiliary)}, "
            yield (
                f"Missing values of {self._gaps(gaps)} were imputed by chained equations within each arm, from the "
                f"other covariates, {more}the event and the cumulative hazard{self.cite('white')}."
            )

    def _weights(self) -> Iterator[str]:
        plan, arms = self._sample.plan, wording.treatments(self._sample)
        if plan.known_scores:
            yield "Propensity scores were supplied, and taken as known."
        elif plan.propensity is not None and plan.has_scores:
            model = {
                "logit": "multinomial logistic regression" if arms > 2 else "logistic regression",
                "probit": "probit regression",
            }
            name = wording.model_name(plan, "propensity", model[plan.propensity_link])
            comma = "," if "propensity" in plan.learners else ""
            yield f"Propensity scores came from {name}{comma} on {self._terms(plan.propensity)}."
        if plan.trim is not None:
            yield _trimming(plan)
        if plan.weighs or plan.outcome is not None or plan.trial is not None:
            cited = self.cite(*plan.weights.papers) if plan.has_scores else ""
            yield f"The target population was {wording.population(plan, self._labels).partition(', with ')[0]}{cited}."
        elif plan.sample_weight is None:
            yield "The arms were not adjusted for any covariate."
        if plan.calibrate is not None:
            yield (
                f"The weights were calibrated{self.cite('hainmueller')} to balance exactly the means of "
                f"{self._terms(plan.calibrate)}."
            )
        if plan.sample_weight is not None:
            yield f"Patients carried the sampling weights in {self._labels.column(plan.sample_weight)}."

    def _estimator(self) -> Iterator[str]:
        cohort, plan = self._sample.cohort, self._sample.plan
        words = wording.method(cohort, plan, self._terms).replace("doubly robust: ", "doubly robust estimator: ")
        papers = plan.method.papers
        if cohort.history is not None:
            words, papers = _OF_HISTORIES[cohort.history.counted]
        yield f"The estimates came from the {words}{self.cite(*papers)}."
        if plan.outcome is not None and plan.trial is None:
            model = f"least squares with the {plan.link} link" if "link" in plan.method.options else "a Cox model"
            each = "" if plan.method.standardizes else " in each arm"
            yield (
                f"The outcome was modelled{each} by {wording.model_name(plan, 'outcome', model)}, on "
                f"{self._terms(plan.outcome)}."
            )
        if plan.emulation is not None and plan.emulation.loss is not None:
            return
        if plan.censoring is not None:
            where = "in each arm" if plan.by_arm else "for all arms together"
            yield (
                f"Censoring was modelled {where} by {wording.model_name(plan, 'censoring', 'a Cox model')}, on "
                f"{self._terms(plan.censoring)}."
            )
        else:
            given = {"nothing": "", "arm": " within each arm", "outcome": " given the arm and those covariates"}[
                plan.method.censoring_given
            ]
            given = f" within {series([self._labels.column(name) for name in plan.strata])}" if plan.strata else given
            yield f"Censoring was assumed to be independent of the outcome{given or ', the arm and the covariates'}."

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
                f"which the fitted models were fitted again."
            )
        else:
            words = "Standard errors came in closed form from the influence function"
            if (
                any(
                    option not in plan.learners and getattr(plan, option) is not None
                    for option in ("propensity", "censoring", "calibrate")
                )
                or plan.emulation
                or plan.grace
                or (plan.outcome is not None and plan.trial is None and "outcome" not in plan.learners)
            ):
                words += ", and allow for the estimation of the regression models"
            if clusters:
                words += f", with {clusters}"
            elif plan.emulation or plan.histories or plan.grace:
                words += ", with the patient as the independent unit"
            yield (
                f"{words}; they take {series(fixed)} as fixed." if (fixed := wording.held_fixed(plan)) else f"{words}."
            )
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
