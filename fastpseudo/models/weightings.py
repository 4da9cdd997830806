"""The kinds of balancing weights. Each is declared here, once, with the tilt that sets its population."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats

from ..core.errors import InputError
from ..core.messages import choice, listing, shown
from ..inputs.options.declarations import Weighting

_TIED_SCORES = 1e-9


def _by_log_odds(scores: Floats, elasticity: Floats) -> Floats:
    """Turn the derivatives with respect to each log score into those with respect to each later arm's log odds."""
    return elasticity[1:] - scores[1:] * elasticity.sum(axis=0)


def _overlap(scores: Floats, focal: int) -> tuple[Floats, Floats]:
    inverse = 1.0 / scores
    tilt = 1.0 / inverse.sum(axis=0)
    inverse *= tilt
    return tilt, inverse[1:] - scores[1:]


def _everyone(scores: Floats, focal: int) -> tuple[Floats, Floats]:
    return np.ones(scores.shape[1]), np.zeros_like(scores[1:])


def _treated(scores: Floats, focal: int) -> tuple[Floats, Floats]:
    return scores[focal].copy(), _log_score_slopes(scores, focal)


def _controls(scores: Floats, focal: int) -> tuple[Floats, Floats]:
    return _treated(scores, 1 - focal)


def _matching(scores: Floats, focal: int) -> tuple[Floats, Floats]:
    tilt = scores.min(axis=0)
    smallest = scores <= tilt * (1 + _TIED_SCORES)  # Tied arms share the derivative, so that their order cannot matter.
    return tilt, _by_log_odds(scores, smallest / smallest.sum(axis=0))


def _entropy(scores: Floats, focal: int) -> tuple[Floats, Floats]:
    parts = -scores * np.log(scores)
    tilt = parts.sum(axis=0)
    return tilt, _by_log_odds(scores, (parts - scores) / tilt)


def _log_score_slopes(scores: Floats, arm: int) -> Floats:
    """Return the derivatives of the log of one arm's score."""
    return (np.arange(1, len(scores)) == arm)[:, None] - scores[1:]


def _overlap_observed(scores: Floats, focal: int, arm: int) -> tuple[Floats, Floats]:
    tilt, slopes = _overlap(scores, focal)
    return (tilt / scores[arm]) ** 2, 2 * (slopes - _log_score_slopes(scores, arm))


def _everyone_observed(scores: Floats, focal: int, arm: int) -> tuple[Floats, Floats]:
    return _everyone(scores, focal)


def _treated_observed(scores: Floats, focal: int, arm: int) -> tuple[Floats, Floats]:
    return np.full(scores.shape[1], float(arm == focal)), np.zeros_like(scores[1:])


def _controls_observed(scores: Floats, focal: int, arm: int) -> tuple[Floats, Floats]:
    return _treated_observed(scores, 1 - focal, arm)


def _matching_observed(scores: Floats, focal: int, arm: int) -> tuple[Floats, Floats]:
    smallest = scores <= scores.min(axis=0) * (1 + _TIED_SCORES)
    return smallest[arm] / smallest.sum(axis=0), np.zeros_like(scores[1:])


def _entropy_observed(scores: Floats, focal: int, arm: int) -> tuple[Floats, Floats]:
    tilt = np.maximum(-np.log(scores[arm]), 1e-300)
    return tilt, -_log_score_slopes(scores, arm) / tilt


OVERLAP = Weighting(
    name="overlap",
    usual_name="ATO",
    tilt=_overlap,
    observed=_overlap_observed,
    population="patients who had a real chance of every arm (overlap weights)",
    bounded=True,
    papers=("li",),
)
WEIGHTINGS = {
    weighting.name: weighting
    for weighting in (
        OVERLAP,
        Weighting(
            name="ipw",
            usual_name="ATE",
            tilt=_everyone,
            observed=_everyone_observed,
            population="all patients (inverse probability weights)",
            by_scores=False,
        ),
        Weighting(
            name="treated",
            usual_name="ATT",
            tilt=_treated,
            observed=_treated_observed,
            population="patients like those in arm {focal:group}",
            needs_focal=True,
            by_scores=False,
        ),
        Weighting(
            name="ATC",
            usual_name="ATC",
            tilt=_controls,
            observed=_controls_observed,
            population="patients like those who are not in arm {focal:group}",
            needs_focal=True,
            by_scores=False,
            most_arms=2,
        ),
        Weighting(
            name="matching",
            usual_name="ATM",
            tilt=_matching,
            observed=_matching_observed,
            population="patients who could be matched in every arm (matching weights)",
            bounded=True,
        ),
        Weighting(
            name="entropy",
            tilt=_entropy,
            observed=_entropy_observed,
            population="patients whose arm was hardest to predict (entropy weights)",
        ),
    )
}


def _called(function: Callable[[Floats], Any], scores: Floats) -> Floats:
    needed = "one finite number, 0 or more, for each row of the scores, which have shape (rows, arms)"
    try:
        tilt = np.asarray(function(scores.T.copy()), float)
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"The function in weights must return {needed}. It failed: {error}") from error
    if tilt.shape != scores.shape[1:]:
        raise InputError(f"The function in weights must return {needed}. It returned shape {tilt.shape}.")
    if (bad := ~np.isfinite(tilt) | (tilt < 0)).any():
        raise InputError(f"The function in weights must return {needed}. It returned {tilt[bad][0]:g}.")
    return tilt


def _moved(scores: Floats, arm: int, by: float) -> Floats:
    """Change one arm's log odds, so that the scores still add up to 1."""
    odds = scores.copy()
    odds[arm] *= np.exp(by)
    return odds / odds.sum(axis=0)


def _differenced(tilt_of: Callable[[Floats], Floats], scores: Floats, step: float) -> tuple[Floats, Floats]:
    tilt, later = tilt_of(scores), range(1, len(scores))
    slopes = np.array([tilt_of(_moved(scores, arm, step)) - tilt_of(_moved(scores, arm, -step)) for arm in later])
    return tilt, np.divide(slopes / (2 * step), tilt, out=np.zeros_like(slopes), where=tilt != 0)


def _users_tilt(function: Callable[[Floats], Any], scores: Floats, focal: int) -> tuple[Floats, Floats]:
    return _differenced(partial(_called, function), scores, 1e-5)


def _users_observed(function: Callable[[Floats], Any], scores: Floats, focal: int, arm: int) -> tuple[Floats, Floats]:
    """Differentiate the user's tilt towards the observed arm.

    Moving an arm's log odds moves the scores towards that arm, by its score. Second differences need a long step.
    """

    def observed(at: Floats, step: float = 3e-4) -> Floats:
        change = _called(function, _moved(at, arm, step)) - _called(function, _moved(at, arm, -step))
        return _called(function, at) + change / (2 * step * at[arm])

    return _differenced(observed, scores, 3e-4)


def weighting_for(weights: object, focal: Hashable) -> Weighting:
    """Check the options that name the target population."""
    if callable(weights):
        from joblib import wrap_non_picklable_objects

        # Wrapped, so that a result made with a lambda can still go to a worker.
        function = wrap_non_picklable_objects(weights)
        weighting = Weighting(
            name="a function",
            tilt=partial(_users_tilt, function),
            observed=partial(_users_observed, function),
            population="set by your tilting function",
            piecewise=False,
        )
    elif isinstance(weights, str):
        usual = {known.usual_name: known for known in WEIGHTINGS.values()}
        weighting = usual.get(weights.upper()) or WEIGHTINGS[choice("weights", weights, WEIGHTINGS)]
    else:
        raise InputError(
            f"weights names the population: {listing(WEIGHTINGS)}, or a function. "
            "For sampling weights pass sample_weight=, and for known scores propensity=."
        )
    if weighting.needs_focal and focal is None:
        role = "the treated arm" if weighting.most_arms == 2 else "the arm whose population is the target"
        raise InputError(f"weights={weights!r} needs focal=, the label of {role}.")
    if not weighting.needs_focal and focal is not None:
        raise InputError(f"weights={shown(weights)} would ignore focal. Leave it out, or use weights='treated'.")
    return weighting
