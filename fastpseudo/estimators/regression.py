"""Regression of the values at one time or several, with an intercept for each and shared slopes.

    link(E theta_i(t)) = a_t + x_i'b

The fit is by least squares. The derivative goes through the values too, which is the second-order term.
"""

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.runtime.parallel import run
from fastpseudo_kernels.survival.estimands import payoffs

from ..core.errors import FitError
from ..core.limits import check_memory
from ..core.messages import listing
from ..inputs.options.declarations import Method
from ..models.outcome import OutcomeModel
from ..models.terms import Coefficients
from ..models.values import values_for
from .base import AnalysisSet


def regression(sample: AnalysisSet, balancing: None = None) -> Coefficients:
    labels = sample.grid.asked[sample.grid.first_asked]  # The distinct times, as the user wrote them.
    cohort, plan, times = sample.cohort, sample.plan, sample.times
    assert plan.outcome is not None
    check_memory(
        10 * len(times) * (len(cohort) + len(times)), f"A regression at {len(times):,} times", "Use five or ten."
    )
    values, payoff = values_for(cohort, plan, times, sample.censoring), payoffs(plan.estimand, times)
    model = OutcomeModel(cohort.design(plan.outcome), cohort, cohort.everyone, plan, "regression", sample.log)
    exact = values.at(payoff)
    constant = np.ptp(exact, axis=1) <= 1e-12 * np.abs(exact).max(axis=1)
    if model.link != "identity" and constant.any():
        raise FitError(
            f"At time {listing(labels[constant])} all rows have the same outcome, which link={plan.link!r} cannot fit. "
            "Choose times between the first and the last event."
        )
    fit = model.fit(exact, labels)
    smooth = model.fit(values.at(payoff, smooth=True), labels, fit) if values.exact else fit
    # Every intercept absorbs the covariates' shift in the same way.
    to_original, names, count = model.terms.to_original, model.terms.names, len(times)
    to_original = np.block(
        [
            [to_original[0, 0] * np.eye(count), to_original[[0] * count, 1:]],
            [np.zeros((len(names) - 1, count)), to_original[1:, 1:]],
        ]
    )

    def pull_back(out: Floats) -> None:
        def one(position: int) -> None:
            on_log_weight, on_values = smooth.squares.pull_back(to_original[position])
            through_values = np.zeros_like(on_values)
            values.pull_back(payoff, on_values, cohort.everyone, through_values)
            out[position] += on_log_weight + through_values.sum(axis=0)

        run(one, range(len(to_original)), rows=len(cohort), most=2)

    intercepts = ["Intercept"] if count == 1 else [f"Intercept[{time:.12g}]" for time in labels]
    return Coefficients({"term": intercepts + names[1:]}, to_original @ fit.squares.parameters, pull_back)


REGRESSION = Method(
    name="regression",
    build=regression,
    wording="least-squares regression of {values}",
    options=("censoring", "strata", "link"),
    censoring_given="nothing",
    weighs_outcomes=True,
)
