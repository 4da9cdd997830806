"""Multinomial logit and probit models of the arm, fitted on an orthonormal basis."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from ..runtime.arrays import Floats, Ints
from ..runtime.compiler import inlined, reduction
from ..runtime.parallel import chunks, run
from .blocks import Blocks, Matrix, levels_of
from .coded import Coded
from .newton import Optimum, Point, maximise, settle
from .products import combine, dot, gram, project

_SMALLEST_SCORE = 1e-150
_TAYLOR = np.array([1 / math.factorial(m) for m in range(12, -1, -1)])
_PAIRS_AT_ONCE = 3
_MOST_EXPLAINED = 0.5
_MANY_ROWS = 8192
"""With more, a pass over the rows costs enough to be worth sparing."""


@dataclass(frozen=True)
class Scores:
    """Each arm's probability, (arms, rows), and two arrays for the arms after the first.

    ``residual`` is the derivative of a row's weighted log likelihood with respect to its linear predictors, and
    ``slope`` that of the log odds, where it is not 1.
    """

    scores: Floats
    residual: Floats
    slope: Floats | None = None


@inlined
def _exp(x: float) -> float:
    """Exponentiate ``x`` from -700 to 0, since numpy's function vectorises only with AVX-512."""
    k = np.rint(x * 1.4426950408889634)
    r, total = x - k * 0.6931471805599453, 0.0
    for m in range(13):
        total = total * r + _TAYLOR[m]
    # Adding 2 ** 52 leaves a whole number in the lowest bits, from where it is shifted into the exponent.
    return total * np.int64(np.float64(k + (2.0**52 + 1023)).view(np.int64) << 52).view(np.float64)


@reduction
def _softmax(
    eta: Floats, arm: Ints, weight: Floats, start: int, work: Floats, scores: Floats, residual: Floats
) -> float:
    """Fill ``scores`` and ``residual`` from row ``start`` on, and ``work[1]`` with each row's sum of odds.

    The log odds are taken less each row's largest. Their weighted sum over the rows' own arms is returned.
    """
    at, count, observed, top, total = np.uint64(start), np.uint64(len(arm)), 0.0, work[0], work[1]
    for j in range(len(eta)):
        for i in range(count):
            top[i] = max(top[i], eta[j, i])
            observed += weight[i] * eta[j, i] * (arm[i] == j + 1)
    for j in range(len(scores)):
        later = 1.0 * (j > 0)
        source = eta[max(j - 1, 0)]
        for i in range(count):
            scores[j, at + i] = odds = _exp(max(later * source[i] - top[i], -700.0))
            total[i] += odds
    for i in range(count):
        observed -= weight[i] * top[i]
        top[i] = 1.0 / total[i]
        scores[0, at + i] = max(scores[0, at + i] * top[i], _SMALLEST_SCORE)
    for j in range(1, len(scores)):
        for i in range(count):
            scores[j, at + i] = score = max(scores[j, at + i] * top[i], _SMALLEST_SCORE)
            residual[j - 1, at + i] = weight[i] * ((arm[i] == j) - score)
    return observed


class _Logit:
    """The log likelihood of log odds against arm 0."""

    def __init__(self, basis: Matrix, arm: Ints, weight: Floats, arms: int) -> None:
        self._basis, self._arm, self._weight, self._later = basis, arm, weight, arms - 1
        # Each piece holds its own copy of the information, so a large one is summed in one piece.
        self._large = self._later * len(basis) >= 256

    def _information(self, scores: Floats, rows: slice) -> Floats:
        later, width = self._later, len(self._basis)
        later_scores, pairs = scores[1:, rows], list(combinations_with_replacement(range(later), 2))
        weighted, information = later_scores * self._weight[rows], np.empty((later, width, later, width))
        for first in range(0, len(pairs), _PAIRS_AT_ONCE):
            some = pairs[first : first + _PAIRS_AT_ONCE]
            multipliers = np.empty((len(some), rows.stop - rows.start))
            for (j, k), out in zip(some, multipliers, strict=True):
                np.multiply(np.subtract(float(j == k), later_scores[k], out=out), weighted[j], out=out)
            blocks = gram(self._basis, multipliers, rows)
            if later == 1:
                return blocks[0]
            for (j, k), block in zip(some, blocks, strict=True):
                information[j, :, k] = information[k, :, j] = block
        return information.reshape(later * width, -1)

    def at(self, parameters: Floats, information: Floats | None = None, valued: bool = True) -> Point[Scores]:
        """Evaluate the likelihood.

        An ``information`` that is given is not computed, nor the value unless it is ``valued``.
        """
        basis, arm, weight, later = self._basis, self._arm, self._weight, self._later
        state = Scores(np.empty((later + 1, len(arm))), np.empty((later, len(arm))))
        in_pieces = information is None and not self._large

        def part(rows: slice) -> tuple[float, Floats, Floats | float]:
            eta, work = combine(parameters.reshape(later, -1), basis, rows), np.zeros((2, rows.stop - rows.start))
            value = _softmax(eta, arm[rows], weight[rows], rows.start, work, state.scores, state.residual)
            if valued:
                value -= dot(weight[rows], np.log(work[1]))
            gradient = project(state.residual, basis, rows=rows).ravel()
            return value, gradient, self._information(state.scores, rows) if in_pieces else 0.0

        parts = run(part, chunks(0, len(arm), isinstance(basis, Coded)))
        value, gradient, summed = (sum(rest, first) for first, *rest in zip(*parts, strict=True))
        if information is None:
            information = summed if in_pieces else self._information(state.scores, slice(0, len(arm)))
        return Point(value, gradient, information, state)


def _discriminant(gradient: Floats, shares: Floats) -> Floats | None:
    """Return the step from equal scores to Fisher's linear discriminant, which is the optimum for normal covariates.

    It needs only the arms' means, which the ``gradient`` holds, and comes about two Newton steps nearer than the first.
    """
    means = np.vstack([-gradient[:, 1:].sum(axis=0), gradient[:, 1:]]) / shares[:, None]
    between = (means @ means.T) * shares
    if not np.trace(between) < _MOST_EXPLAINED:  # Arms that lie so far apart may be separated.
        return None
    slopes = np.linalg.solve(np.eye(len(shares)) - between, means)
    steps = np.column_stack([-np.einsum("ja,ja->j", slopes, means) / 2, slopes])
    return np.asarray((steps[1:] - steps[0]).ravel())


def fit_logit(basis: Matrix, arm: Ints, weight: Floats, shares: Floats, enough: float = 0.0) -> Optimum[Scores]:
    """Fit log odds against arm 0. ``weight`` sums to 1, and to ``shares`` within the arms."""
    later, width, logit = len(shares) - 1, len(basis), _Logit(basis, arm, weight, len(shares))
    start, first, leap = np.zeros((later, width)), None, None
    start[:, 0] = np.log(shares[1:] / shares[0])
    if not isinstance(basis, Blocks) and len(arm) > _MANY_ROWS:
        # With equal scores, an orthonormal basis leaves only the arms' covariance in the information.
        gradient = project((arm == np.arange(1, later + 1)[:, None]) - shares[1:, None], basis, weight)
        information = np.kron(np.diag(shares[1:]) - np.outer(shares[1:], shares[1:]), np.eye(width))
        nothing = Scores(shares, shares)
        first = Point(float(shares @ np.log(shares)), gradient.ravel(), np.asarray(information, float), nothing)
        leap = _discriminant(gradient, shares)
    last = partial(logit.at, valued=False) if len(arm) > _MANY_ROWS else None
    return maximise(logit.at, start.ravel(), levels_of(basis, later), first=first, leap=leap, last=last, enough=enough)


def refit_logit(basis: Matrix, arm: Ints, weight: Floats, parameters: Floats, inverse: Floats) -> Floats | None:
    """Return the scores under slightly other weights than gave ``parameters``, (later arms, columns), or None if it is
    far.
    """
    logit = _Logit(basis, arm, weight, len(parameters) + 1)

    def gradient(at: Floats) -> tuple[Floats, Floats]:
        point = logit.at(at, inverse, False)
        return point.gradient, point.state.scores

    return settle(gradient, parameters.ravel(), inverse)


def fit_probit(basis: Matrix, arm: Ints, weight: Floats) -> Optimum[Scores]:
    """Fit the probability of arm 1 of two. ``weight`` sums to 1. The information is the observed one."""
    from scipy.special import log_ndtr

    sign = 2.0 * arm - 1.0

    def objective(parameters: Floats) -> Point[Scores]:
        eta = combine(parameters[None], basis)[0]
        log_scores = log_ndtr(np.array([-eta, eta]))
        mills = np.exp(-(eta**2 + np.log(2 * np.pi)) / 2 - log_scores)
        pull = sign * np.where(arm == 1, mills[1], mills[0])
        state = Scores(np.maximum(np.exp(log_scores), _SMALLEST_SCORE), (weight * pull)[None], mills.sum(axis=0))
        value = dot(weight, np.where(arm == 1, log_scores[1], log_scores[0]))
        return Point(value, project(state.residual, basis)[0], gram(basis, weight * pull * (pull + eta))[0], state)

    return maximise(objective, np.zeros(len(basis)), levels_of(basis))
