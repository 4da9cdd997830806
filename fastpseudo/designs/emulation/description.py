"""What an emulation did, for its summary, its methods and its protocol."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np

from ...core.messages import counted
from ...core.voice import Message
from ...estimators.analysis import Analysis
from ...inputs.options.option import Constant
from ...inputs.options.plan import Plan
from ...inputs.tables.cohort import Cohort
from ...results.description import Description, FittedModel, count_line, estimator_name, events_of, propensity_facts
from ..protocol import protocol_rows
from .estimator import fit_of
from .options import EmulationOptions, options_of

_HERNAN = (
    "Hernán MA, Robins JM. Using big data to emulate a target trial when a randomized trial is not available. "
    "American Journal of Epidemiology. 2016;183(8):758-764. doi:10.1093/aje/kwv254."
)
EARLY_TRIALS = Message(
    "In sequential trials, the late times rest on the early trials alone. If risk changes with the period in which a "
    "trial starts, the curves are not those of all who were eligible."
)
_LATER = {
    "adherence": (
        "Adherence",
        "Those who kept to their arm were weighted by the inverse of their chance of doing so, from {model}.",
        "for each previous treatment",
    ),
    "censoring": ("Censoring", "Loss to follow-up was weighted for by {model}.", "for each treatment"),
}


def _models(analysis: Analysis) -> Iterator[FittedModel]:
    plan, fit = analysis.sample.plan, fit_of(analysis)
    if plan.propensity is not None and plan.has_scores and fit.models["propensity"]:
        yield propensity_facts(plan.propensity, plan.propensity_link, len(fit.baseline.by_treatment.arms))
    for keyword, covariates in options_of(plan).models.items():
        if covariates is not None and fit.models[keyword]:
            role, use, where = _LATER[keyword]
            kind = "multinomial " * any(len(model.residual) > 1 for model in fit.models[keyword])
            yield FittedModel(
                role=role,
                use=use,
                name=f"a {kind}logistic model",
                short=f"{kind}logit",
                where=where,
                covariates=covariates,
            )


def _rule(name: Hashable, rule: Hashable) -> Message:
    if isinstance(rule, Constant):
        return Message("“{arm:group}”: take {what:called treatment} in every period", arm=name, what=rule.value)
    words = "“{arm:group}”: {rule:given_as take the treatment that the column _ names for each period, if it names one}"
    return Message(words, arm=name, rule=rule)


def _conditions(options: EmulationOptions, is_sequential: bool) -> Iterator[str]:
    if options.lost is not None:
        yield Message("Losses to follow-up were told from the end of the study by {name:column}.", name=options.lost)
    if options.followed is not None:
        words = "A patient who left during a period was at risk for the share of it in {name:column}."
        yield Message(words, name=options.followed)
    if is_sequential:
        yield EARLY_TRIALS


def _strategies(plan: Plan, arms: tuple[Hashable, ...]) -> list[str]:
    options = options_of(plan)
    if options.strategies:
        return [_rule(arm, options.strategies[arm]) for arm in arms]
    words = "{name:column} is {arm:group} in the trial's first period, "
    words += "and stays so" if options.per_protocol else "whatever follows"
    return [Message(words, name=plan.treatment, arm=arm) for arm in arms]


def _count_line(cohort: Cohort, rows: slice, noun: str) -> str:
    patient = cohort.patient_of(np.arange(rows.start, rows.stop))
    size, distinct = counted(len(patient), noun.removesuffix("s")), ""
    if (patients := int(np.count_nonzero(np.bincount(patient)))) < len(patient):
        size = f"{counted(len(patient), 'person-trial')} of {counted(patients, 'patient')}"
        distinct = f", {np.count_nonzero(np.bincount(patient[cohort.failed[rows]])):,} of them distinct"
    return count_line(size, events_of(cohort, rows), cohort.causes, distinct)


def describe_emulation(analysis: Analysis, common: Description) -> Description:
    cohort, plan = analysis.sample.cohort, analysis.sample.plan
    options, models, strategies = options_of(plan), tuple(_models(analysis)), _strategies(plan, cohort.arms)
    eligibility, trials = "Every patient started one trial, in their first period.", "one, from each first row"
    if options.eligible is not None:
        words = "A trial started in each period in which {name:column} held, so a patient could be in several."
        eligibility, trials = Message(words, name=options.eligible), f"one from each row with {options.eligible}"
    kind = "per protocol" if options.per_protocol else "intention to treat"
    settings, steps, assignment = {"Trials": f"{trials}; {kind}"}, [], "By the treatment in the trial's first period."
    if options.strategies:
        assignment = "To every strategy that the first period agrees with."
        steps.append("Each trial was cloned into every strategy.")
        common = replace(
            common,
            compared="strategy",
            population="all who were eligible" if plan.has_scores else "each strategy's own patients, who may differ",
            flow="One patient can be in several arms.",
            arm_names=tuple(Message("the strategy “{arm:group}”", arm=arm) for arm in cohort.arms),
        )
    if options.per_protocol:
        steps.append("Follow-up in an arm stopped just before the first period with another treatment.")
    if options.cap is not None:
        steps.append(f"In each arm and period, the weights were capped at {options.cap:g} times their mean.")
        settings["Cap"] = f"{options.cap:g} times the mean weight of the arm and period"
        common = replace(common, fixed=(*common.fixed, "the limits of the cap"))
    opening = "We emulated a target trial{paper:cite}, " + (kind if options.per_protocol else f"by {kind}")
    is_adjusted = plan.sample_weight is not None or any(model.covariates.terms for model in models)
    is_sequential = len(fit_of(analysis).trials.starts) > len(cohort.patients)
    common = replace(
        common,
        models=models,
        models_censoring=any(model.role == "Censoring" for model in models),
        estimator=estimator_name(
            cohort, plan, is_adjusted or (bool(models) and (is_sequential or bool(options.strategies)))
        ),
    )
    return replace(
        common,
        is_adjusted=is_adjusted,
        ratios_are_adjusted=is_adjusted,
        conditions=tuple(_conditions(options, is_sequential)),
        counting="An event counts in each of the patient's trials that it ends." if is_sequential else "",
        settings={**common.settings, **settings},
        counts=tuple(_count_line(cohort, rows, options.noun) for rows in (cohort.everyone, *cohort.rows)),
        strategies=(Message(opening + ": {each:joined ;}.", paper=[_HERNAN], each=strategies), eligibility, *steps),
        baseline="at the start of each trial",
        time_axis="since the start of the trial",
        ratio_weights=f"fitted by Breslow's rule to each arm's {'weighted ' * is_adjusted}hazards by period",
        protocol=protocol_rows(
            analysis.sample,
            common,
            eligibility=eligibility,
            strategies=strategies,
            assignment=assignment,
            follow_up="From the start of each trial until" + (" leaving the strategy," if options.per_protocol else ""),
            contrast="The per-protocol effect" if options.per_protocol else "The intention-to-treat effect",
            assumptions=[
                Message("leaving a strategy decided only by {names:terms}", names=options.adherence_model.terms)
                if options.adherence_model.terms
                else "leaving a strategy independent of the outcome"
            ]
            if options.adherence_model is not None
            else [],
            analysis=[
                Message("The {name}" + (", with all trials pooled." if is_sequential else "."), name=common.estimator),
                *steps,
                *(model.sentence for model in models),
            ],
        ),
    )
