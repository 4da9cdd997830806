"""What makes two analyses the same, for pooling and for saying how they differ. It comes from their options."""

import numpy as np

from ..estimators.base import AnalysisSet
from ..inputs.options.option import Chosen


def options_by_name(sample: AnalysisSet) -> dict[str, Chosen]:
    """Return an analysis's options by what they are about."""
    return {chosen.option.about: chosen for chosen in sample.plan.options}


def meaning_of(chosen: Chosen, arms: int) -> object:
    """Extend `Chosen.meaning` to the user's own tilting functions, which are told apart by what they do."""
    if chosen.option.kind != "weights" or chosen.value.piecewise:
        return chosen.meaning
    return chosen.value.tilt(np.random.default_rng(0).dirichlet(np.ones(arms), 5).T, 0)[0].round(9).tolist()


def question_of(sample: AnalysisSet) -> dict[str, object]:
    """Return all that must agree for estimates to be pooled."""
    cohort = sample.cohort
    options = {name: chosen for name, chosen in options_by_name(sample).items() if chosen.option.must_agree}
    question = {
        "arms": cohort.arms,
        "times": [float(f"{time:.12g}") for time in sample.grid.asked],
        "cause": cohort.of_interest,
    }
    return {**question, **{name: meaning_of(chosen, len(cohort.arms)) for name, chosen in options.items()}}
