"""``indicator``: with ``missing="indicator"``, a covariate still confounds among the rows that lack it.

Where it is known, it shifts the arms' log hazards by some amount, given the other covariates. The rows with a gap are
taken to have the same shift, which nothing then adjusts for.
"""

import re

import numpy as np

from fastpseudo_kernels.regression.products import gram, projections
from fastpseudo_kernels.runtime.arrays import Floats

from ..inputs.formulas.variables import GAP
from ..inputs.tables.columns import Column
from .evidence import Evidence
from .finding import IMPUTE, MATERIAL, Finding, beyond_noise
from .kinds import INDICATOR
from .prognosis import Prognosis


def _shift(evidence: Evidence, found: Prognosis, column: Column) -> tuple[Floats, float]:
    """Return each arm's shift, (arms, kinds), and the largest z-score of the arms' differences in the
    covariate's part.
    """
    assert column.filled is not None
    cohort, terms, basis = evidence.cohort, found.terms, found.terms.basis.values
    name = re.compile(rf"(?<![\w.]){re.escape(str(column.name))}(?![\w.])")
    is_its_term = np.array([bool(name.search(term)) and GAP not in term for term in terms.names])
    known, from_basis = cohort.weight * ~column.filled, np.linalg.inv(terms.transform)
    products = from_basis @ gram(basis, known)[0] @ from_basis.T
    by_arm = projections(known, basis, cohort.bounds) @ from_basis.T
    sizes, others = by_arm[:, 0], ~is_its_term & (np.arange(len(is_its_term)) > 0)
    # Regress each kind's prognostic part on the arms, each with an intercept of its own, and the other columns.
    left = np.block([[np.diag(sizes), by_arm[:, others]], [by_arm[:, others].T, products[np.ix_(others, others)]]])
    parts = np.array([np.append(0.0, score.mean_slopes) @ terms.transform * is_its_term for score in found.scores]).T
    right = np.vstack([by_arm, products[others]]) @ parts
    solved = np.linalg.lstsq(left, right, rcond=1e-10)[0]
    shifts = solved[: len(sizes)] - sizes @ solved[: len(sizes)] / sizes.sum()
    spread = np.maximum(np.einsum("ak,ab,bk->k", parts, products, parts) - (solved * right).sum(axis=0), 1e-300)
    return shifts, float((np.abs(shifts) * np.sqrt(sizes[:, None] * sizes.sum() / spread)).max())


def indicator(evidence: Evidence) -> Finding | None:
    """Check that a covariate with gaps does not confound where it is missing.

    ``value`` is the likely bias in standard errors.
    """
    cohort, plan = evidence.cohort, evidence.plan
    columns = [cohort.variables[name] for name in plan.variables]
    gappy = [column for column in columns if column.filled is not None and not column.filled.all()]
    if not gappy or evidence.analysis is None or (found := evidence.prognosis) is None:
        return None
    biases = {}
    for column in gappy:
        shifts, z = _shift(evidence, found, column)
        lacking = np.add.reduceat(evidence.share * np.asarray(column.filled), cohort.bounds[:-1])
        if z > beyond_noise(len(gappy)):
            biases[column.name] = np.einsum("jbk,jk->jb", evidence.sensitivities, shifts) * lacking[:, None]
    ratios = evidence.in_errors(sum(biases.values(), np.zeros(evidence.errors.shape)))
    if (spot := evidence.worst(ratios)).value <= MATERIAL:
        words = "The covariates with gaps confound too little, or are missing too seldom, for that to matter."
        return evidence.passes(INDICATOR, spot, words)
    name = max(biases, key=lambda name: evidence.in_errors(biases[name]).max())
    words = (
        "{name:covariate} confounds, and is missing in {share:.0%} of the {rows}, where an indicator does not adjust "
        "for it. Unless it played no part in their treatment, that is likely to bias {arm:arm} or its contrasts at "
        "{time:time} by {value:.1f} standard errors."
    )
    share = np.asarray(cohort.variables[name].filled).mean()
    return evidence.fails(INDICATOR, spot, words, [IMPUTE], name=name, share=share)
