"""Checks within each level or third of some variables. What holds for the whole need not hold for a part.

Each limit allows for the number of parts that are looked at.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fastpseudo_kernels.regression.products import combine, dot, gram, project
from fastpseudo_kernels.runtime.arrays import Floats, Ints
from fastpseudo_kernels.runtime.parallel import run
from fastpseudo_kernels.survival.hazards import HazardFit

from ..core.voice import Message
from ..estimators.analysis import Analysis
from ..estimators.last_steps import RowValues
from ..inputs.formulas.covariates import written
from ..inputs.tables.columns import Column
from ..models.censoring import CensoringFit
from .finding import MATERIAL, OVERLAP_WEIGHTS, Finding, Remedy, adding, beyond_noise
from .kinds import BALANCE, DEPENDENT_CENSORING, FEW_EVENTS, OVERLAP_OF_ARMS, Fault
from .support import with_levels

_FEWEST_ROWS, _FEWEST_EVENTS, _FEWEST_EFFECTIVE = 25, 5, 20
_ROWS_A_COLUMN, _MOST_LEVELS, _MOST_COLUMNS = 10, 50, 100
_SHARE_OF_ALARMS = 4
"""The balance of parts may raise so many times the false alarms of a check of the whole, since it is harder to see."""
_COARSER = Remedy("merging levels, or fewer terms in by")


@dataclass(frozen=True)
class Part:
    """These are the ``rows`` with one level, or in one third, of a variable."""

    variable: Hashable
    where: Message
    rows: Ints
    is_level: bool


def parts_of(column: Column, is_factor: bool) -> Iterator[Part]:
    if is_factor:
        codes = (factor := column.factor()).values
        names = [with_levels(factor, [code]) for code in range(len(factor.levels))]
    else:
        values = column.numbers()
        codes = np.quantile(values, [1 / 3, 2 / 3]).searchsorted(values)
        names = [
            Message("{name:covariate} in its {which} third", name=column.name, which=which)
            for which in ("lowest", "middle", "highest")
        ]
    for code, where in enumerate(names):
        if len(rows := np.flatnonzero(codes == code)):
            yield Part(column.name, where, rows, is_factor)


class _Checks:
    """This holds what the parts share. Each check gives, for one part, a finding for every arm that it can judge."""

    def __init__(self, analysis: Analysis, values: RowValues, variables: Mapping[Hashable, Column], parts: int) -> None:
        self._sample, self._cohort, self._balancing = analysis.sample, analysis.sample.cohort, analysis.balancing
        self._values, self._variables, self._time = values, variables, analysis.sample.times[0]
        self._comparisons = parts * len(self._cohort.arms)

    def _arms(self, part: Part) -> Iterator[tuple[int, slice, Ints, Floats]]:
        """Give each arm that has weight in a part: where its rows are among the part's, those rows, and their
        shares.
        """
        bounds = part.rows.searchsorted(self._cohort.bounds)
        for arm, within in enumerate(map(slice, bounds[:-1], bounds[1:])):
            weight = self._balancing.weight.take(rows := part.rows[within])
            if weight.any():
                yield arm, within, rows, weight / weight.sum()

    def _noise(self, by_row: Floats, rows: Ints) -> float:
        cluster = self._cohort.cluster
        sums = by_row if cluster is None else np.bincount(cluster.take(rows), by_row).astype(float)
        return float(np.sqrt(dot(sums, sums))) + 1e-300

    def _finding(
        self,
        fault: Fault,
        part: Part,
        arm: int,
        value: float,
        limit: float,
        passed: bool,
        words: str,
        *remedies: Remedy,
        **facts: object,
    ) -> Finding:
        label, time = self._cohort.arms[arm], float(self._cohort.clock(self._time))
        message = Message(
            "Among those with {where}, " + words, "", where=part.where, arm=label, time=time, value=value, **facts
        )
        return Finding(
            fault=fault,
            passed=passed,
            value=value,
            limit=limit,
            words=message,
            arm=arm,
            time=time,
            remedies=remedies,
            estimand=self._sample.plan.estimand,
        )

    def few_events(self, part: Part) -> Iterator[Finding]:
        cohort, arms = self._cohort, self._cohort.arm.take(part.rows)
        portion, early = cohort.portion.take(part.rows), cohort.time.take(part.rows) <= self._time
        counts = {
            "row": (portion, _FEWEST_ROWS),
            "event": (portion * early * cohort.of_cause.take(part.rows), _FEWEST_EVENTS),
        }
        for noun, (amounts, least) in counts.items():
            for arm, count in enumerate(np.bincount(arms, amounts, len(cohort.arms)).round().astype(int).tolist()):
                words = f"{{arm:arm}} has only {{value:count {noun}}}, too few for a normal interval."
                yield self._finding(FEW_EVENTS, part, arm, count, least, count >= least, words, _COARSER)

    def overlap(self, part: Part) -> Iterator[Finding]:
        """Judge the size that an arm can expect to count as, since the rows that would weigh most are often absent."""
        plan, tilt = self._sample.plan, self._balancing.expected_tilt.take(part.rows)
        remedies = [_COARSER] if plan.weights.bounded else [OVERLAP_WEIGHTS, _COARSER]
        for arm, _, rows, share in self._arms(part):
            expected = tilt.sum() ** 2 / (dot(tilt, tilt / self._balancing.scores[arm].take(part.rows)) + 1e-300)
            size, limit = min(1 / dot(share, share), expected or np.inf), min(_FEWEST_EFFECTIVE, len(rows) / 3)
            words = "the weights of {arm:arm} are so uneven that its standard error is likely too small."
            yield self._finding(OVERLAP_OF_ARMS, part, arm, size, limit, size >= limit, words, *remedies)

    @cached_property
    def _covariates(self) -> tuple[list[Hashable], Floats]:
        """Return the intercept and the standardized covariates, with the variable of each column."""
        names, columns = list[Hashable]([None]), [np.ones(len(self._cohort))]
        for name, column in sorted(self._variables.items(), key=lambda pair: len(pair[1].levels)):
            if (
                name != self._sample.plan.treatment
                and len(column.levels) <= _MOST_LEVELS
                and len(names) < _MOST_COLUMNS
            ):
                made = (
                    [1.0 * (column.values == code) for code in range(1, len(column.levels))]
                    if column.coded
                    else [column.numbers()]
                )
                names += [name] * len(made)
                columns += [(values - values.mean()) / (values.std() or 1.0) for values in made]
        return names, np.array(columns)

    def _through_weights(self, part: Part, rows: Ints, on_weight: Floats, on_tilt: Floats) -> float:
        """Return the noise of an imbalance, which the propensity model lessens, from its slopes in the log weights."""
        everyone, (out, weights, tilts) = self._cohort.everyone, np.zeros((3, 1, len(self._cohort)))
        weights[0, rows], tilts[0, part.rows] = on_weight, on_tilt
        self._balancing.pull_back(out, weights, everyone, tilts)
        return self._noise(out[0], np.arange(len(self._cohort)))

    def balance(self, part: Part) -> Iterator[Finding]:
        """Multiply each covariate's imbalance by its slope on the residuals. The sum is the likely bias."""
        names, design = self._covariates[0], self._covariates[1].take(part.rows, axis=1)
        if not (target := self._balancing.tilt.take(part.rows)).any():
            return
        means = project((target := target / target.sum())[None], design)[0]
        for arm, within, rows, share in self._arms(part):
            if len(rows) < 2 * len(design) + _ROWS_A_COLUMN:
                continue
            products, residuals = gram(design, share, within)[0], self._values.residuals.take(rows)
            inverse, gaps = np.linalg.inv(products + 1e-9 * np.eye(len(design))), products[0] - means
            slopes = inverse @ project((share * residuals)[None], design, rows=within)[0]
            (score, along_gaps), bias = combine(np.array([slopes, inverse @ gaps]), design), abs(gaps @ slopes)
            of_slopes = share * along_gaps[within] * (residuals - score[within])
            on_tilt, on_weight = (
                -target * (score - dot(score, target)),
                share * (score[within] - dot(score[within], share)),
            )
            value = bias / max(
                self._noise(share * (residuals - dot(residuals, share)), rows), 1e-9 * np.abs(residuals).max()
            )
            culprit = names[1 + int(np.argmax((gaps * slopes)[1:] * np.sign(gaps @ slopes)))]
            product = (
                f"I({written(culprit)} ** 2)"
                if culprit == part.variable
                else f"{written(part.variable)}:{written(culprit)}"
            )
            words = (
                "the arms differ in {culprit:covariate}, which predicts the outcome. That is likely to bias {arm:arm} "
                "there by {value:.1f} standard errors. Weights that balance the whole need not balance a part."
            )
            critical = beyond_noise(self._comparisons / _SHARE_OF_ALARMS / 2)
            passed = (
                value <= MATERIAL
                or bias <= 2 * self._noise(of_slopes, rows)
                or bias <= critical * self._through_weights(part, rows, on_weight, on_tilt)
            )
            yield self._finding(
                BALANCE, part, arm, value, MATERIAL, passed, words, adding(propensity=[product]), culprit=culprit
            )

    @cached_property
    def _unexpected_censoring(self) -> Floats:
        """Return each row's censoring before the time, less what the fit's own model of censoring expects."""
        cohort, model, out = self._cohort, self._sample.censoring, np.empty(len(self._cohort))
        for fit in model.fits if model is not None and model.fits else [CensoringFit(cohort, cohort.everyone, None)]:
            expected = fit.hazard.take(np.minimum(fit.slot, fit.before(np.array([self._time]))[0])) * fit.risk
            out[fit.rows] = (fit.censored & (cohort.time[fit.rows] < self._time)) - expected
        return out

    def _for_censoring(self, part: Part) -> Iterator[Remedy]:
        plan = self._sample.plan
        if part.is_level and "strata" in plan.method.options:
            instead = "" if plan.censoring is None else ", in place of the censoring model"
            yield Remedy(
                "pseudo-observations within its levels ({strata})" + instead,
                strata=[*plan.strata, part.variable],
                censoring=None,
            )
        if plan.censoring is None or part.variable not in plan.censoring.variables:
            yield adding(censoring=[written(part.variable)])
        if plan.method.censoring_given == "outcome":
            yield Remedy("a richer outcome model ({outcome})", outcome=...)
        else:
            yield Remedy("the doubly robust method ({method})", method="doubly-robust")

    def dependent_censoring(self, part: Part) -> Iterator[Finding]:
        """Where a part is censored in a way of its own, compare its estimate with its own Kaplan-Meier curve."""
        cohort, plan = self._cohort, self._sample.plan
        for arm, _, rows, share in self._arms(part):
            surprise, residuals, value = (
                cohort.weight.take(rows) * self._unexpected_censoring.take(rows),
                self._values.residuals.take(rows),
                0.0,
            )
            differs = abs(surprise.sum()) > beyond_noise(self._comparisons) * self._noise(surprise, rows)
            error = self._noise(share * (residuals - dot(residuals, share)), rows)
            # A right outcome model makes up for a wrong model of censoring.
            is_protected = plan.method.censoring_given == "outcome" and abs(dot(residuals, share)) < 2 * error
            if differs and not is_protected and error > 1e-12:
                curve = HazardFit(cohort.time.take(rows), cohort.status.take(rows), share, cause=cohort.cause)
                ours = dot(residuals + self._values.predictions[arm].take(rows), share)
                value = abs(ours - curve.values(np.array([self._time]), plan.estimand)[0]) / error
            words = (
                "{arm:arm} is censored in a way that is not allowed for, which is likely to bias it there by "
                "{value:.1f} standard errors."
            )

            yield self._finding(
                DEPENDENT_CENSORING, part, arm, value, MATERIAL, value <= MATERIAL, words, *self._for_censoring(part)
            )


_PASSED = {
    "balance": "Within each part, no covariate is out of balance by more than noise and enough to matter.",
    "overlap": "Within each part, the weight is spread over many {rows}.",
    "few_events": "Each part has enough {rows} and events in every arm.",
    "dependent_censoring": "No part is censored in a way of its own that would bias it.",
}


def check_parts(
    analysis: Analysis, values: RowValues, modifiers: Mapping[Hashable, Column], parts: list[Part]
) -> tuple[Finding, ...]:
    """Give each check's worst finding over all the parts."""
    checks = _Checks(analysis, values, {**analysis.sample.cohort.variables, **modifiers}, len(parts))

    def worst(name: str) -> Finding | None:
        found = [finding for part in parts for finding in getattr(checks, name)(part)]
        sign = -1 if name in ("overlap", "few_events") else 1
        finding = max(found, key=lambda one: (not one.passed, sign * one.value / one.limit), default=None)
        return replace(finding, words=Message(_PASSED[name]), remedies=()) if finding and finding.passed else finding

    return tuple(filter(None, run(worst, list(_PASSED), rows=len(values.residuals))))
