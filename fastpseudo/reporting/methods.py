"""The methods paragraph of a paper. Every sentence comes from the plan, so it claims only what the call did."""

from collections.abc import Iterator
from dataclasses import replace

from .. import __version__
from ..core.messages import Labels, counted, named
from ..estimators.base import AnalysisSet
from ..inference.bootstrap import Resampling
from ..inputs.formulas.covariates import Covariates
from ..inputs.options.plan import Plan
from . import wording
from .papers import PAPERS


def _series(items: list[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


class Methods:
    """``references`` are numbered in the order in which ``paragraph`` cites them."""

    def __init__(self, sample: AnalysisSet, imputations: int, resampling: Resampling | None, labels: Labels) -> None:
        self._sample, self._labels, self._cited = sample, labels, list[str]()
        parts = (
            self._question(),
            self._rows(),
            self._weights(),
            self._estimator(),
            self._errors(imputations, resampling),
        )
        self.paragraph = " ".join(
            [*(sentence for part in parts for sentence in part), f"We used fastpseudo {__version__}."]
        )
        self.references = [PAPERS.get(key, key) for key in self._cited]

    def text(self) -> str:
        return "\n".join(
            [self.paragraph, "", *(f"[{number}] {paper}" for number, paper in enumerate(self.references, 1))]
        ).strip()

    def _cite(self, *keys: str) -> str:
        self._cited += [key for key in keys if key not in self._cited]
        return f" [{', '.join(str(self._cited.index(key) + 1) for key in keys)}]" if keys else ""

    def _terms(self, model: Covariates) -> str:
        return _series([named(str(term), self._labels) for term in model.terms] or ["no covariates"])

    def _question(self) -> Iterator[str]:
        cohort, plan, asked = self._sample.cohort, self._sample.plan, self._sample.grid.asked
        times = [f"{time:.6g}" for time in sorted(set(asked))]
        when = _series(times) if len(times) <= 8 else f"{len(times)} times from {times[0]} to {times[-1]}"
        when = (
            f"{when} {cohort.origin.unit}"
            if cohort.origin.unit
            else f"{named(plan.time, self._labels)} = {when}"
            if len(times) <= 8
            else when
        )
        arms = _series([named(arm, self._labels) for arm in cohort.arms])
        source = " simulated" if cohort.origin.simulated else ""
        quantity = wording.quantity(cohort, plan)
        yield (
            f"We estimated the {quantity[:1].lower()}{quantity[1:]} at {when} under each value of "
            f"{named(plan.treatment, self._labels)} ({arms}), in {len(cohort):,}{source} patients."
        )
        if cohort.cause is not None and len(cohort.causes) > 1:
            yield "Events of the other causes were competing risks."
        if plan.origin is not None:
            yield f"Follow-up ran from {named(plan.origin, self._labels)} to {named(plan.time, self._labels)}."
        if plan.entry is not None:
            yield f"Patients were at risk from their delayed entry ({named(plan.entry, self._labels)})."
        if plan.landmark is not None:
            means = ", from which restricted means were counted" if plan.estimand in ("rmst", "rmtl") else ""
            yield f"We compared only patients who were still followed after the landmark of {plan.landmark:g}{means}."

    def _rows(self) -> Iterator[str]:
        cohort = self._sample.cohort
        if losses := cohort.left_out:
            each = _series([f"{count:,} ({why})" for why, count in losses.items()])
            yield f"Of {cohort.origin.rows:,} rows we left out {each}."
        if gaps := wording.gap_counts(cohort):
            each = _series([f"{named(name, self._labels)} ({count:,})" for name, count in gaps.items()])
            yield (
                f"Missing values of {each} were kept by the missing-indicator method: as a level of a factor, or as "
                f"the median with an indicator."
            )

    def _weights(self) -> Iterator[str]:
        plan, arms = self._sample.plan, len(self._sample.cohort.arms)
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
            cited = self._cite(*plan.weights.papers) if plan.has_scores else ""
            yield f"The target population was {wording.population(replace(plan, trim=None))}{cited}."
        elif plan.sample_weight is None:
            yield "The arms were not adjusted for any covariate."
        if plan.calibrate is not None:
            yield (
                f"The weights were calibrated{self._cite('hainmueller')} to balance exactly the means of "
                f"{self._terms(plan.calibrate)}."
            )
        if plan.sample_weight is not None:
            yield f"Rows carried the sampling weights in {named(plan.sample_weight, self._labels)}."

    def _estimator(self) -> Iterator[str]:
        cohort, plan = self._sample.cohort, self._sample.plan
        words = wording.method(cohort, plan, self._terms).replace("doubly robust: ", "doubly robust estimator: ")
        yield f"The estimates came from the {words}{self._cite(*plan.method.papers)}."
        if plan.outcome is not None and plan.trial is None:
            model = f"least squares with the {plan.link} link" if "link" in plan.method.options else "a Cox model"
            each = "" if plan.method.standardizes else " in each arm"
            yield (
                f"The outcome was modelled{each} by {wording.model_name(plan, 'outcome', model)}, on "
                f"{self._terms(plan.outcome)}."
            )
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
            given = f" within {_series([named(name, self._labels) for name in plan.strata])}" if plan.strata else given
            yield f"Censoring was assumed to be independent of the outcome{given or ', the arm and the covariates'}."

    def _errors(self, imputations: int, resampling: Resampling | None) -> Iterator[str]:
        cohort, plan = self._sample.cohort, self._sample.plan
        clusters = (
            ""
            if plan.cluster is None
            else f"{counted(cohort.clusters, 'cluster')} of {named(plan.cluster, self._labels)}"
        )
        if resampling is not None:
            used = resampling.count - resampling.failures.total()
            yield (
                f"Standard errors came from {used:,} bootstrap samples of the {clusters or 'patients'}, in each of "
                f"which the fitted models were fitted again."
            )
        else:
            words = "Standard errors came in closed form from the influence function"
            if any(
                option not in plan.learners and getattr(plan, option) is not None
                for option in ("propensity", "censoring", "calibrate")
            ) or (plan.outcome is not None and plan.trial is None and "outcome" not in plan.learners):
                words += ", and allow for the estimation of the regression models"
            if clusters:
                words += f", with {clusters}"
            yield (
                f"{words}; they take {_series(fixed)} as fixed." if (fixed := wording.held_fixed(plan)) else f"{words}."
            )
        if imputations:
            yield (
                f"We repeated this on {imputations} imputed data sets, and combined the results by Rubin's "
                f"rules{self._cite('rubin')}."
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
