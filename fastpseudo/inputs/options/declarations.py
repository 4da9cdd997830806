"""What a method, or a kind of weights, declares about itself.

Validation, the help, summaries and diagnostics read these records, and never ask for a method by its name.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.survival.estimands import ESTIMANDS

from ...core.limits import MOST_ARMS


class Builder(Protocol):
    """What makes a method's estimator. The types that it takes and gives are in `estimators.base`."""

    def __call__(self, sample: Any, balancing: Any, /) -> Any: ...


@dataclass(frozen=True, kw_only=True)
class Method:
    """One way to estimate the arms' outcomes.

    Attributes
    ----------
    build
        Makes the estimator from an `AnalysisSet` and a `Balancing`.
    wording
        The method in a summary. ``{values}`` stands for the pseudo-observations, or for what replaces them;
        ``{weighted}`` for that word where it holds; and ``{curve}`` for the usual name of a product-limit curve.
    papers
        The keys in `reporting.papers.PAPERS` of what to cite for it.
    with_outcome
        What an optional outcome model adds to the wording.
    options, required
        The keywords that it takes beyond those that all share, and those that it cannot do without. ``"link"`` is the
        outcome model's, and ``"learner"`` any model's.
    borrowed
        The models that take the propensity model's covariates unless they are given.
    observes_tilt
        Whether its population is weighed by `Weighting.observed`.
    competing_risks
        Whether it can give the incidence of one cause among several.
    censoring_given
        What censoring may depend on when there is no censoring model: ``"nothing"`` but any strata, the ``"arm"``, or
        the arm and the covariates of the ``"outcome"`` model.
    weighs_outcomes
        Whether a censoring model divides each outcome by the chance of seeing it, so that every arm must be followed
        to the time. The alternative is to weigh the rows at risk.
    pools_censoring
        Whether it divides by the reverse Kaplan-Meier curve over all arms when there is no censoring model.
    censoring_curves
        Whether it divides by each arm's own reverse Kaplan-Meier curve instead.
    learns
        Whether it fits a learner, whatever the models of the call are.
    standardizes
        Whether it adjusts through its outcome model alone, so that the weights only set the population.
    smooth
        Whether its curves are continuous, and not steps.
    closed_form
        Whether it has an influence function.
    reports_hazard_ratios
        Whether its summary shows them.
    holds_fixed
        What its derivative takes as given, beyond what all methods do.
    misfit
        What it means when the estimator's ``departure`` from the data is large. Empty if it assumes no shape.
    """

    name: str
    build: Builder
    wording: str
    papers: tuple[str, ...] = ()
    with_outcome: str = ""
    options: tuple[str, ...] = ()
    required: tuple[str, ...] = ()
    borrowed: tuple[str, ...] = ()
    observes_tilt: bool = False
    estimands: tuple[str, ...] = ESTIMANDS
    competing_risks: bool = True
    censoring_given: Literal["nothing", "arm", "outcome"]
    weighs_outcomes: bool = False
    pools_censoring: bool = False
    censoring_curves: bool = False
    learns: bool = False
    standardizes: bool = False
    smooth: bool = False
    closed_form: bool = True
    reports_hazard_ratios: bool = False
    holds_fixed: str = ""
    misfit: str = ""


@dataclass(frozen=True, kw_only=True)
class Weighting:
    """One target population.

    Attributes
    ----------
    tilt
        From the scores, (arms, rows), and the focal arm's position: each row's tilt, and the derivatives of its log
        with respect to each later arm's log odds.
    observed
        The same for the tilt moved, to first order, from the scores to the arm that was observed:
        ``g = h + sum_j dh/de_j (1{arm = j} - e_j)``. It takes that arm's position too.
    population
        Who it is about. ``{focal}`` stands for the focal arm.
    by_scores
        Whether the scores define the population, which then depends on their model.
    bounded
        Whether no row can weigh much, however poor the overlap.
    piecewise
        Whether ``tilt`` may be given the rows in pieces.
    """

    name: str
    tilt: Callable[[Floats, int], tuple[Floats, Floats]]
    observed: Callable[[Floats, int, int], tuple[Floats, Floats]]
    population: str
    usual_name: str | None = None
    needs_focal: bool = False
    by_scores: bool = True
    bounded: bool = False
    papers: tuple[str, ...] = ()
    piecewise: bool = True
    most_arms: int = MOST_ARMS
