"""What an analysis did, as facts. The summary, the methods text and the protocol all render this one description."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fastpseudo_kernels.runtime.arrays import Ints

from ..core.messages import counted, label_text
from ..core.voice import Message, joined
from ..estimators.base import AnalysisSet
from ..inputs.formulas.covariates import Covariates
from ..inputs.options.estimands import MEASURES
from ..inputs.options.plan import Plan
from ..inputs.tables.cohort import Cohort


@dataclass(frozen=True, kw_only=True)
class FittedModel:
    """One model that was really fitted.

    Attributes
    ----------
    role
        Its heading in a summary.
    use
        The template of its sentence in the methods, with a place for the ``{model}`` or only for its ``{terms}``.
    name, short
        Its usual name, and that in a summary if it is shorter.
    where
        The patients that each fit is made on, if there are several fits.
    detail, addition
        More about it for the summary, and more sentences for the methods.
    is_differentiated
        Whether the standard errors allow for its estimation.
    """

    role: str
    use: str
    name: str
    short: str = ""
    where: str = ""
    covariates: Covariates
    detail: str = ""
    addition: str = ""
    papers: tuple[str, ...] = ()
    is_differentiated: bool = True

    def _named(self, name: str) -> Message:
        template = "{name} {where}, on {terms:terms}" if self.where else "{name} on {terms:terms}"
        return Message(template, name=name, where=self.where, terms=self.covariates.terms)

    @property
    def line(self) -> Message:
        return Message("{parts:joined ;}", parts=[self._named(self.short or self.name), self.detail])

    @property
    def sentence(self) -> Message:
        sentence = Message(self.use, model=self._named(self.name), terms=self.covariates.terms, papers=self.papers)
        return joined(sentence, self.addition)


@dataclass(frozen=True, kw_only=True)
class Description:
    """The facts of one analysis. `describe` gives those that all designs share, and a design changes or adds some.

    Attributes
    ----------
    quantity, risk
        What is estimated, as a heading; and the same with survival turned into risk.
    compared
        What an arm is, after "under each".
    population, trimming
        Whom the result is about, and what was done to the scores.
    estimator, papers
        The estimator, after "the", and what to cite for it.
    models
        Every model that was fitted.
    settings
        More lines of the summary, by their headings.
    counts
        The summary's lines on the patients and their events: all of them, and then each arm.
    fixed
        What the closed form takes as given.
    events
        The sentence that says what counted as an event, if it is not the usual one.
    strategies
        The sentences that define the arms, if they are more than a column's values.
    is_adjusted, ratios_are_adjusted
        Whether the estimates, and the hazard ratios, allow for some covariate or weight.
    assigned_at_random
        Whether the arms were assigned at random.
    arm_names
        What to call each arm in a sentence, if it is a strategy.
    conditions, counting
        More sentences of the methods; and what a table's events are, if not each patient's one.
    protocol
        The rows of a protocol table, by component.
    flow, baseline, time_axis, ratio_weights
        A note on the flow diagram; when Table 1 describes the rows; what follows the unit on a time axis; and what the
        hazard ratios allow for.
    """

    quantity: str
    risk: str
    compared: str
    population: str
    trimming: str
    estimator: str
    papers: tuple[str, ...]
    models: tuple[FittedModel, ...]
    settings: Mapping[str, str]
    counts: tuple[str, ...]
    fixed: tuple[str, ...]
    models_censoring: bool
    is_adjusted: bool
    ratios_are_adjusted: bool
    assigned_at_random: bool = False
    arm_names: tuple[str, ...] = ()
    conditions: tuple[str, ...] = ()
    counting: str = ""
    by_patient: bool = False
    events: str = ""
    strategies: tuple[str, ...] = ()
    protocol: Mapping[str, str] = field(default_factory=dict)
    flow: str = ""
    baseline: str = ""
    time_axis: str = ""
    ratio_weights: str = ""

    @property
    def trimmed_population(self) -> Message:
        return Message("{parts:joined ,}", parts=[self.population, self.trimming])


def _quantity(cohort: Cohort, plan: Plan) -> str:
    title = MEASURES[plan.estimand].title
    if cohort.cause is not None:
        template = "{title} to {cause:cause}" if plan.estimand == "rmtl" else "{title} of {cause:cause}"
        return Message(template, title=title, cause=cohort.causes[cohort.cause - 1])
    return f"{title}, free of any event" if len(cohort.causes) > 1 else title


def _population(plan: Plan) -> str:
    weighted = Message(plan.weights.population, focal=plan.focal)
    if plan.has_scores:
        if plan.trim is not None and plan.trim[0] != "truncate" and plan.weights.name == "ipw":
            return "the patients who were left after trimming (inverse probability weights)"
        by_scores = plan.observes_tilt and plan.weights.by_scores
        return Message("{who}, as the fitted scores define them", who=weighted) if by_scores else weighted
    if plan.observes_tilt and (plan.outcome is not None or plan.calibrate is not None):
        mixture = f"a fixed mixture of the arms ({plan.weights.name} weights without scores)"
        return mixture if plan.weights.by_scores else weighted
    if plan.outcome is not None or plan.treatment is None:
        return "all patients"
    if plan.sample_weight is None:
        return "each arm's own patients, who may differ"
    return Message("the one that the weights in {name:column} describe", name=plan.sample_weight)


def estimator_name(cohort: Cohort, plan: Plan, is_weighted: bool) -> Message:
    """Fill in a method's wording, with the usual name of the curve that it gives for this question."""
    competing = len(cohort.causes) > 1 and plan.estimand in ("cif", "rmtl")
    curve = "Aalen-Johansen" if competing else "Nelson-Aalen" if plan.estimand == "cumhaz" else "Kaplan-Meier"
    values: str = f"{'infinitesimal' if plan.case_weighted else 'jackknife'} pseudo-observations"
    values += " of the Aalen-Johansen curve" if competing else ""
    if plan.censoring is not None:
        values = "outcomes weighted for censoring"
    elif plan.strata:
        values = Message("{values} within {strata:terms}", values=values, strata=plan.strata)
    words = plan.method.wording + ("" if plan.outcome is None else plan.method.with_outcome)
    of_causes = ", combined by Aalen-Johansen's formula" if competing else ""
    return Message(words, values=values, curve=curve, of_causes=of_causes, weighted="weighted " * is_weighted)


def is_weighted(plan: Plan) -> bool:
    """Say whether the rows of an arm can differ in weight."""
    return plan.weighs or plan.case_weighted or (plan.censoring is not None and not plan.method.weighs_outcomes)


def propensity_facts(covariates: Covariates, link: str, treatments: int) -> FittedModel:
    kind = "multinomial " if treatments > 2 else ""
    name = f"{kind}{'logistic' if link == 'logit' else link} regression"
    use = "Propensity scores came from {model}."
    return FittedModel(role="Propensity", use=use, name=name, short=kind + link, covariates=covariates)


def _with_codes(sample: AnalysisSet) -> FittedModel:
    plan, codes = sample.plan, sample.cohort.patients.codes
    assert codes is not None
    formula = plan.propensity or Covariates("propensity")
    facts = propensity_facts(
        replace(formula, terms=(*formula.terms, "the number of codes")), "logit", len(sample.cohort.arms)
    )
    count = counted(len(codes.occurring()), "code")
    more = Message("{count} in {columns:terms}", count=count, columns=plan.codes)
    penalty = (
        "The model also had an indicator for each of the {more}, with a fixed ridge penalty (for two arms, a normal "
        "prior "
        "with a standard deviation of 2 on the log odds ratio). Each patient's influence was enlarged for their "
        "leverage through the codes."
    )
    return replace(facts, detail=Message("and {more}, penalised", more=more), addition=Message(penalty, more=more))


def _models(sample: AnalysisSet) -> Iterator[FittedModel]:
    plan, each_arm = sample.plan, "" if sample.plan.treatment is None else "in each arm"
    if plan.codes:
        yield _with_codes(sample)
    elif plan.propensity is not None and plan.has_scores:
        yield propensity_facts(plan.propensity, plan.propensity_link, len(sample.cohort.arms))
    if plan.calibrate is not None:
        use = "The weights were calibrated{papers:cite} to balance exactly the means of {terms:terms}."
        yield FittedModel(
            role="Calibration", use=use, name="exact balance", covariates=plan.calibrate, papers=("hainmueller",)
        )
    if plan.outcome is not None and {"outcome", "link"} & set(plan.method.options):
        name = f"least squares with the {plan.link} link" if "link" in plan.method.options else "a Cox model"
        short = "" if "link" in plan.method.options else "Cox model"
        use, where = "The outcome was modelled by {model}.", "" if plan.method.standardizes else each_arm
        yield FittedModel(role="Outcome", use=use, name=name, short=short, where=where, covariates=plan.outcome)
    if plan.censoring is not None and sample.censoring is not None:
        yield FittedModel(
            role="Censoring",
            use="Censoring was modelled by {model}.",
            name="a Cox model",
            short="Cox model",
            where=each_arm if plan.by_arm else "for all arms",
            covariates=plan.censoring,
            detail=f"smallest probability used {sample.censoring.smallest.min():.3g}",
        )


def _as_learned(model: FittedModel, plan: Plan) -> FittedModel:
    if (learning := plan.learners.get(model.role.lower())) is None:
        return model
    name = f"{learning.name}, cross-fitted in {learning.folds} folds with the seed {learning.seed}"
    return replace(model, name=name, short="", is_differentiated=False)


def _unmodelled(sample: AnalysisSet) -> Iterator[tuple[str, str]]:
    """Give the summary's lines for what stands in for a model."""
    plan = sample.plan
    if plan.known_scores:
        yield "Propensity", "known scores"
    elif not plan.has_scores and "propensity" in plan.accepted:
        if plan.calibrate is not None:
            yield "Propensity", "none; the weights come from calibration alone (entropy balancing)"
        elif plan.sample_weight is not None:
            yield "Propensity", f"none fitted; the weights in {plan.sample_weight} are used as they are"
        elif plan.outcome is not None:
            yield "Propensity", "none; only the outcome model adjusts"
        else:
            yield "Propensity", "none, so the weights adjust for nothing"
    if sample.censoring is not None and plan.censoring is None:
        smallest = sample.censoring.smallest.min()
        where = "in each arm" if plan.method.censoring_curves else "over all arms"
        yield "Censoring", f"reverse Kaplan-Meier {where}; smallest probability used {smallest:.3g}"


def _fixed(plan: Plan) -> Iterator[str]:
    if plan.known_scores:
        yield "the known scores"
    if plan.learners:
        yield "the learners' predictions"
    if plan.trim is not None:
        yield "the limits of truncation" if plan.trim[0] == "truncate" else "the trimmed set"
    if plan.method.holds_fixed:
        yield plan.method.holds_fixed
    if plan.sample_weight is not None:
        yield Message("the weights in {name:column}", name=plan.sample_weight)


def count_line(size: str, events: Ints, causes: Sequence[Hashable], more: str = "") -> str:
    """Word some patients and their ``events``, which are counted by cause."""
    each = ", ".join(f"cause {label_text(cause)}: {count:,}" for cause, count in zip(causes, events, strict=True))
    return f"{size}, {counted(int(events.sum()), 'event')}{more}" + (f" ({each})" if len(causes) > 1 else "")


def events_of(cohort: Cohort, rows: slice) -> Ints:
    """Count the patients among some rows whose follow-up ends in each cause."""
    return np.bincount(cohort.status[rows], cohort.portion[rows], len(cohort.causes) + 1).round().astype(int)[1:]


def describe(sample: AnalysisSet) -> Description:
    """Gather the facts that all designs share."""
    cohort, plan, trimming = sample.cohort, sample.plan, ""
    if plan.trim is not None:
        kind, amount = plan.trim
        trimming = f"with {'scores truncated' if kind == 'truncate' else kind + ' trimming'} at {amount:g}"
    noun, quantity = "row" if cohort.portions is None else "patient", _quantity(cohort, plan)
    counts = (
        count_line(counted(round(cohort.portion[rows].sum()), noun), events_of(cohort, rows), cohort.causes)
        for rows in (cohort.everyone, *cohort.rows)
    )
    models = tuple(_as_learned(model, plan) for model in _models(sample))
    weighted = plan.weighs or plan.sample_weight is not None
    return Description(
        quantity=quantity,
        risk=quantity if plan.estimand != "survival" else "Risk of any event" if len(cohort.causes) > 1 else "Risk",
        compared=Message("value of {name:column}", name=plan.treatment),
        population=_population(plan),
        trimming=trimming,
        estimator=estimator_name(cohort, plan, is_weighted(plan)),
        papers=plan.method.papers,
        models=models,
        is_adjusted=weighted or any(model.covariates.terms for model in models),
        ratios_are_adjusted=weighted,
        settings=dict(_unmodelled(sample)),
        counts=tuple(counts),
        fixed=tuple(_fixed(plan)),
        models_censoring=plan.censoring is not None,
        ratio_weights="with the balancing weights alone"
        if plan.weighs
        else "with the sampling weights alone"
        if weighted
        else "without adjustment",
        by_patient=plan.id is not None or plan.design.splits_patients,
    )
