"""``fit``, where an outcome model stands in for patients whose follow-up closes early.

The model carries one covariate's effect from the times at which those patients are seen to the times at which they are
not. Two score tests look for signs that it should not: an effect that changes with time, and a hazard that changes for
everyone at one distance from the closing date, as when care changes.
"""

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats
from fastpseudo_kernels.runtime.binning import tally

from ..estimators.doubly_robust import DoublyRobust
from ..models.hazard_models import ArmCoxModel
from .evidence import Evidence
from .finding import MATERIAL, Finding, Remedy, beyond_noise
from .follow_up import reach
from .kinds import FIT

_CUTS = (0.1, 0.25, 0.5)
"""Quantiles of the event times."""
_DATES = (0.15, 0.3, 0.45, 0.6)
"""Distances before the closing date, as shares of the longest follow-up."""


def _score(evidence: Evidence, models: list[ArmCoxModel], values: Floats, after: Floats) -> tuple[float, float]:
    """Return the score for ``values`` acting on the hazard once each row is past its ``after``, and the score's
    noise.
    """
    cohort, by_row, total = evidence.cohort, np.zeros((1, len(evidence.cohort))), 0.0
    for model, rows in zip(models, evidence.arms, strict=True):
        amounts = (cohort.weight * values * (cohort.time > after))[rows]
        risk, first, last = model.cox.risk, model.slots(after[rows]), model.slots(cohort.time[rows])
        expected = amounts * (model.cox.expected() - risk * model.hazard.take(first))
        terms = amounts * cohort.of_cause[rows] - expected
        total, by_row[0, rows] = total + terms.sum(), terms
        on_hazard = tally(first, len(model.hazard), amounts, risk) - tally(last, len(model.hazard), amounts, risk)
        model.cox.pull_back(on_hazard[None], model.cox.project(-expected[None]), by_row, rows.start)
    return total, float(evidence.noise(by_row)[0]) + 1e-300


def extrapolation(evidence: Evidence) -> Finding | None:
    """Check what the outcome model assumes about those who cannot be followed.

    ``value`` is the bias that the change could cause, in standard errors.
    """
    cohort, estimator = evidence.cohort, evidence.analysis and evidence.analysis.estimator
    models = estimator.cox_models() if isinstance(estimator, DoublyRobust) else []
    if len(models) < len(evidence.arms) or (short := reach(evidence, evidence.times[-1])) is None:
        return None
    closing, events = short.closing, cohort.time[cohort.of_cause]
    standard = (closing - closing.mean()) / closing.std()
    tests = [
        ("its effect changes with time", standard, np.full(len(cohort), cut)) for cut in np.quantile(events, _CUTS)
    ]
    tests += [
        ("the hazard changes on some date", np.ones(len(cohort)), np.maximum(closing - share * closing.max(), -1.0))
        for share in _DATES
    ]
    scores = [(*_score(evidence, models, values, after), what) for what, values, after in tests]
    score, noise, what = max(scores, key=lambda found: abs(found[0]) / found[1])
    unseen = np.array(
        [
            np.add.reduceat(evidence.share * np.clip(1 - closing / time, 0, 1), cohort.bounds[:-1])
            for time in evidence.times
        ]
    ).T
    ratios = np.abs(score / noise**2 * evidence.sensitivities[:, :, 0]) * unseen / evidence.errors
    if (spot := evidence.worst(ratios)).value <= MATERIAL or abs(score) <= beyond_noise(2) * noise:
        words = "The outcome model's effect of {name:covariate} is the same at all times and dates, to within noise."
        return evidence.passes(FIT, spot, words, name=short.name)
    words = (
        "{Rows} with {who} cannot be followed to {time:time}, so the outcome model carries them there. It takes the "
        "effect of {name:covariate} to be the same throughout, but {what} (z = {z:.1f}). That could bias {arm:arm} by "
        "{value:.1f} standard errors."
    )
    earlier = Remedy("an earlier time ({times})", times=float(f"{cohort.clock(0.99 * short.common):.3g}"))
    return evidence.fails(FIT, spot, words, [earlier], who=short.who, name=short.name, what=what, z=abs(score) / noise)
