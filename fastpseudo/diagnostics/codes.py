"""What the checks see in a propensity model's codes: one that decides the arm, and one that stays out of balance."""

import numpy as np

from fastpseudo_kernels.runtime.arrays import Floats

from ..models.code_model import CodeModel
from .evidence import Evidence, Spot
from .finding import OVERLAP_WEIGHTS, Finding, Remedy, beyond_noise
from .kinds import BALANCE, OVERLAP_OF_ARMS
from .support import USUAL_DIFFERENCE

_DECISIVE = 0.97
"""A code that explains this share of what is left to know about an arm all but decides it."""
_MOST_CORRELATION = 0.7
_FEWEST_EXPECTED = 25


def code_model(evidence: Evidence) -> CodeModel | None:
    model = None if evidence.analysis is None else evidence.analysis.balancing.model
    return model if isinstance(model, CodeModel) else None


def deciding_code(evidence: Evidence) -> Finding | None:
    """Report a code that goes with one arm far more closely than a confounder does."""
    if (model := code_model(evidence)) is None:
        return None
    sizes, carriers = evidence.cohort.sizes[:, None], model.carriers.sum(axis=0)
    share, prevalence = sizes / sizes.sum(), carriers / sizes.sum()
    excess = model.carriers / carriers - share
    correlation = excess * np.sqrt(prevalence / np.maximum(1 - prevalence, 1e-9) / (share * (1 - share)))
    decides = (excess > _DECISIVE * (1 - share)) & (carriers * (1 - share) >= _FEWEST_EXPECTED)
    if not (decides := decides | ((correlation > _MOST_CORRELATION) & (carriers >= _FEWEST_EXPECTED))).any():
        return None
    arm, code = divmod(int((correlation * decides).argmax()), len(carriers))
    words = (
        "The code {code:covariate} all but decides the arm: nearly all who have it are in {arm:arm}. Such a code is "
        "usually the treatment itself, or follows from it, and is no confounder."
    )
    spot = Spot(float(model.carriers[arm, code] / carriers[code]), _DECISIVE, arm)
    remedies = [Remedy("leaving that code out of the lists")]
    return evidence.fails(OVERLAP_OF_ARMS, spot, words, remedies, code=model.names[code][1])


def standardized(means: Floats, variances: Floats) -> Floats:
    """Divide the largest gap between the arms' means by the root of their mean variance."""
    spread, gap = np.sqrt(variances.mean(axis=0)), np.ptp(means, axis=0)
    return np.divide(gap, spread, out=np.where(gap > 1e-12, np.inf, 0.0), where=spread > 1e-7)


def code_balance(evidence: Evidence) -> Finding | None:
    """Check every code's weighted shares. A standardized difference above 0.1 fails if chance cannot explain it."""
    if (model := code_model(evidence)) is None or evidence.plan.method.standardizes:
        return None
    cohort, before = evidence.cohort, model.carriers / evidence.cohort.sizes[:, None]
    after = model.sums(evidence.share * (cohort.arm == np.arange(len(cohort.arms))[:, None]))
    differences, most = standardized(after, before * (1 - before)), after.max(axis=0)
    noise = np.sqrt(np.maximum(most * (1 - most), 0.0) * np.sort(1 / evidence.effective_sizes)[-2:].sum())
    is_real = np.ptp(after, axis=0) > beyond_noise(after[1:].size) * noise
    if (differences * is_real).max() > USUAL_DIFFERENCE:
        code = int((differences * is_real).argmax())
        words = (
            "After weighting, the arms still differ in the code {code:covariate}: its standardized difference is "
            "{value:.2f}."
        )
        remedies = [Remedy("leaving out the codes that go with the treatment")]
        remedies = remedies if evidence.plan.weights.bounded else [OVERLAP_WEIGHTS, *remedies]
        return evidence.fails(
            BALANCE, Spot(differences[code], USUAL_DIFFERENCE), words, remedies, code=model.names[code][1]
        )
    words = "Among the {codes:,} codes, the largest standardized difference is {value:.2f}"
    words += ", which chance can explain." if differences.max() > USUAL_DIFFERENCE else "."
    return evidence.passes(BALANCE, Spot(differences.max(), USUAL_DIFFERENCE), words, codes=len(differences))
