"""Multinomial logit and probit models of the arm, fitted on an orthonormal basis."""

from dataclasses import dataclass

import numpy as np

from .arrays import Floats, Ints
from .compiler import reduction
from .newton import Optimum, Point, maximise
from .parallel import chunks, run
from .products import combine, gram, project

_SMALLEST_SCORE = 1e-150


@dataclass(frozen=True)
class Scores:
    """Each arm's probability, (arms, rows), and two arrays for the arms after the first.

    ``residual`` is the derivative of a row's weighted log likelihood with respect to its linear predictors, and
    ``slope`` that of the log odds, where it is not 1.
    """

    scores: Floats
    residual: Floats
    slope: Floats | None = None


@reduction
def _centre(eta: Floats, arm: Ints, weight: Floats, out: Floats) -> float:
    """Fill ``out`` with the log odds, less each row's largest. Return their weighted sum over the rows' own arms."""
    for i in range(len(arm)):
        out[0, i] = 0.0
    for j in range(len(eta)):
        for i in range(len(arm)):
            out[0, i] = min(out[0, i], -eta[j, i])
    for j in range(len(eta)):
        for i in range(len(arm)):
            out[j + 1, i] = eta[j, i] + out[0, i]
    own = 0.0
    for i in range(len(arm)):
        own += weight[i] * out[np.uint64(arm[i]), i]
    return own


@reduction
def _normalise(
    odds: Floats, total: Floats, arm: Ints, weight: Floats, start: int, scores: Floats, residual: Floats
) -> None:
    at = np.uint64(start)
    for j in range(len(odds)):
        for i in range(np.uint64(len(arm))):
            scores[j, at + i] = max(odds[j, i] / total[i], _SMALLEST_SCORE)
    for j in range(1, len(odds)):
        for i in range(np.uint64(len(arm))):
            residual[j - 1, at + i] = weight[i] * ((arm[i] == j) - scores[j, at + i])


def fit_logit(basis: Floats, arm: Ints, weight: Floats, shares: Floats) -> Optimum[Scores]:
    """Fit log odds against arm 0. ``weight`` sums to 1, and to ``shares`` within the arms."""
    later, width = len(shares) - 1, len(basis)

    def objective(parameters: Floats) -> Point[Scores]:
        state = Scores(np.empty((later + 1, len(arm))), np.empty((later, len(arm))))
        scores = state.scores

        def part(rows: slice) -> tuple[float, Floats, Floats]:
            odds = np.empty((later + 1, rows.stop - rows.start))
            value = _centre(combine(parameters.reshape(later, width), basis, rows), arm[rows], weight[rows], odds)
            total = np.exp(odds, out=odds).sum(axis=0)
            _normalise(odds, total, arm[rows], weight[rows], rows.start, scores, state.residual)
            value -= np.einsum("i,i", weight[rows], np.log(total, out=total))
            information = np.empty((later, width, later, width))
            for j in range(later):
                multipliers = -scores[j + 1 :, rows]
                multipliers[0] += 1.0
                multipliers *= scores[j + 1, rows] * weight[rows]
                blocks = gram(basis, multipliers, rows)
                information[j:, :, j], information[j, :, j:] = blocks, blocks.transpose(1, 0, 2)
            return value, project(state.residual, basis, rows=rows).ravel(), information.reshape(later * width, -1)

        pieces = chunks(0, len(arm)) if later * width < 1000 else [slice(0, len(arm))]
        values, gradients, informations = zip(*run(part, pieces), strict=True)
        return Point(sum(values), np.sum(gradients, axis=0), np.sum(informations, axis=0), state)

    start = np.zeros((later, width))
    start[:, 0] = np.log(shares[1:] / shares[0])
    return maximise(objective, start.ravel())


def fit_probit(basis: Floats, arm: Ints, weight: Floats) -> Optimum[Scores]:
    """Fit the probability of arm 1 of two. ``weight`` sums to 1. The information is the observed one."""
    from scipy.special import log_ndtr

    sign = 2.0 * arm - 1.0

    def objective(parameters: Floats) -> Point[Scores]:
        eta = combine(parameters[None], basis)[0]
        log_scores = log_ndtr(np.array([-eta, eta]))
        mills = np.exp(-(eta**2 + np.log(2 * np.pi)) / 2 - log_scores)
        pull = sign * np.where(arm == 1, mills[1], mills[0])
        state = Scores(np.maximum(np.exp(log_scores), _SMALLEST_SCORE), (weight * pull)[None], mills.sum(axis=0))
        value = np.einsum("i,i", weight, np.where(arm == 1, log_scores[1], log_scores[0]))
        return Point(value, project(state.residual, basis)[0], gram(basis, weight * pull * (pull + eta))[0], state)

    return maximise(objective, np.zeros(len(basis)))
