"""A multinomial logit on some free columns and on very many codes, whose coefficients have a weak ridge penalty.

Newton's steps and the pull-back solve with the same information matrix. The free columns are eliminated from it
exactly. What is left, codes by codes, is never formed: conjugate gradients need only its products.
"""

from dataclasses import dataclass

import numpy as np

from ..runtime.arrays import Floats, Ints
from ..runtime.parallel import stop_if_interrupted
from .blocks import Matrix
from .code_lists import CodeLists
from .products import combine, gram, project

PENALTY = 0.25
"""A code costs the log likelihood this many times the sum of squares of its coefficients about their mean over arms."""
_MOST_STEPS, _MOST_ITERATIONS = 60, 2000
_CONVERGED, _SOLVED = 1e-11, 1e-6
_NUMBERS_AT_ONCE = 2**22


@dataclass(frozen=True)
class CodeDesign:
    """The free columns are a ``basis``. It must span each row's count of codes."""

    basis: Matrix
    lists: CodeLists

    def predictors(self, free: Floats, coded: Floats) -> Floats:
        """Turn coefficients, (vectors, later arms, columns), into linear predictors, (vectors, later arms, rows)."""
        flat = self.lists.by_row(_flat(coded)) + combine(_flat(free), self.basis)
        return flat.reshape(*free.shape[:2], -1)

    def gradients(self, on_predictors: Floats) -> tuple[Floats, Floats]:
        """Apply the transpose of `predictors`."""
        flat, shape = _flat(on_predictors), on_predictors.shape[:2]
        return project(flat, self.basis).reshape(*shape, -1), self.lists.by_code(flat).reshape(*shape, -1)


def _flat(values: Floats) -> Floats:
    return np.ascontiguousarray(values.reshape(values.shape[0] * values.shape[1], values.shape[2]))


def _inner(left: Floats, right: Floats) -> Floats:
    return np.einsum("bjk,bjk->b", left, right)


def _ridge(later: int) -> Floats:
    """Return the penalty's curvature in one code's coefficients for the later arms against the first."""
    return 2 * PENALTY * (np.eye(later) - 1 / (later + 1))


class Information:
    """This is the penalised information at some ``scores``, (arms, rows)."""

    def __init__(self, design: CodeDesign, scores: Floats, weight: Floats) -> None:
        self._design, self._scores, self._weighted = design, scores[1:], scores[1:] * weight
        later, size = len(scores) - 1, len(design.basis)
        self._ridge, free = _ridge(later), np.empty((later, size, later, size))
        each_code = np.empty((design.lists.width, later, later))
        for arm in range(later):
            curvatures = self._weighted[arm] * ((np.arange(later) == arm)[:, None] - self._scores)
            free[arm] = gram(design.basis, curvatures).transpose(1, 0, 2)
            each_code[:, arm] = design.lists.by_code(curvatures).T
        # A column that separates the arms has next to no curvature, which must not make the matrix singular.
        self._free_inverse = np.linalg.inv(free.reshape(later * size, -1) + 1e-12 * weight.sum() * np.eye(later * size))
        each_code += self._ridge
        self.code_inverses = 1 / each_code if later == 1 else np.linalg.inv(each_code)
        """The inverse of each code's own block, (codes, later arms, later arms)."""

    def _curved(self, predictors: Floats) -> Floats:
        """Multiply each row's predictors, in place, by that row's curvature."""
        if len(self._scores) == 1:
            predictors *= self._weighted * (1 - self._scores)
        else:
            predictors -= np.einsum("bji,ji->bi", predictors, self._scores)[:, None]
            predictors *= self._weighted
        return predictors

    def _solved_free(self, gradient: Floats) -> Floats:
        return (gradient.reshape(len(gradient), -1) @ self._free_inverse).reshape(gradient.shape)

    def _with_free(self, coded: Floats) -> tuple[Floats, Floats]:
        """Return how the free coefficients make up for a change in the codes', and the predictors of both together."""
        design, shape = self._design, coded.shape[:2]
        predictors = design.lists.by_row(_flat(coded)).reshape(*shape, -1)
        free = -self._solved_free(project(_flat(self._curved(predictors.copy())), design.basis).reshape(*shape, -1))
        predictors += combine(_flat(free), design.basis).reshape(predictors.shape)
        return free, predictors

    def _times(self, coded: Floats) -> Floats:
        sums = self._design.lists.by_code(_flat(self._curved(self._with_free(coded)[1])))
        return sums.reshape(coded.shape) + np.einsum("jl,blk->bjk", self._ridge, coded)

    def _preconditioned(self, residual: Floats) -> Floats:
        """Divide by each code's own block.

        Moving all codes alike only undoes the count, so the penalty alone resists.
        """
        common = residual.mean(axis=2, keepdims=True)
        divided = np.einsum("kjl,blk->bjk", self.code_inverses, residual - common)
        return divided - divided.mean(axis=2, keepdims=True) + np.linalg.solve(self._ridge, common)

    def _conjugate_gradients(self, residual: Floats, tolerance: float, scale: Floats) -> Floats:
        solution, direction = np.zeros_like(residual), self._preconditioned(residual)
        size = _inner(residual, direction)
        enough = tolerance**2 * (size + scale)
        for _ in range(_MOST_ITERATIONS):
            if not (is_open := size > enough).any():
                return solution
            stop_if_interrupted()
            product = self._times(direction)
            step = np.divide(size, _inner(direction, product), out=np.zeros(len(size)), where=is_open)[:, None, None]
            solution += step * direction
            residual -= step * product
            divided = self._preconditioned(residual)
            before, size = size, _inner(residual, divided)
            direction = (
                divided + np.divide(size, before, out=np.zeros(len(size)), where=is_open)[:, None, None] * direction
            )
        raise ArithmeticError("Conjugate gradients did not converge.")

    def solve(self, free: Floats, coded: Floats, tolerance: float = _SOLVED) -> tuple[Floats, Floats]:
        """Multiply gradients in the two kinds of coefficient by the inverse of the information."""
        design, alone = self._design, self._solved_free(free)
        predictors = combine(_flat(alone), design.basis).reshape(*alone.shape[:2], -1)
        rest = coded - design.lists.by_code(_flat(self._curved(predictors))).reshape(coded.shape)
        solution = self._conjugate_gradients(rest, tolerance, 1e-6 * _inner(free, alone))
        return alone + self._with_free(solution)[0], solution


@dataclass(frozen=True)
class CodeLogit:
    """This is a fit. Its coefficients, (later arms, columns), are those of each later arm against the first."""

    design: CodeDesign
    free: Floats
    coded: Floats
    scores: Floats
    residual: Floats
    information: Information

    def pull_back(self, free: Floats, coded: Floats) -> Floats:
        """Turn gradients in the coefficients into derivatives in the log of each row's weight, (vectors, rows)."""
        out = np.empty((len(free), self.residual.shape[1]))
        step = max(_NUMBERS_AT_ONCE // self.residual.size // 4 * 4, 1)
        for some in (slice(start, start + step) for start in range(0, len(free), step)):
            predictors = self.design.predictors(*self.information.solve(free[some], coded[some]))
            np.einsum("bji,ji->bi", predictors, self.residual, out=out[some])
        return out

    def leverage(self, weight: Floats) -> Floats:
        """Approximate how far each row pulls its own score towards its arm, through its codes."""
        variance, lists = weight * (1 - np.einsum("ji,ji->i", self.scores, self.scores)) / 2, self.design.lists
        return variance * lists.by_row(1 / (PENALTY + lists.by_code(variance[None])))[0]


def _scores_and_cost(predictors: Floats, coded: Floats, arm: Ints, weight: Floats) -> tuple[Floats, float]:
    logs = np.vstack([np.zeros(len(arm)), predictors])
    logs -= logs.max(axis=0)
    scores = np.exp(np.maximum(logs, -300.0))
    total = scores.sum(axis=0)
    cost = np.einsum("i,i", weight, np.log(total) - np.take_along_axis(logs, arm[None], 0)[0])
    return scores / total, float(cost + np.einsum("jk,jl,lk", coded, _ridge(len(coded)), coded) / 2)


def fit_code_logit(design: CodeDesign, arm: Ints, weight: Floats, start: Floats) -> CodeLogit:
    """Fit by Newton's method, from the free coefficients ``start``.

    Raise an ArithmeticError if it does not converge.
    """
    free, coded = start.copy(), np.zeros((len(start), design.lists.width))
    predictors, chosen = combine(free, design.basis), arm == np.arange(1, len(start) + 1)[:, None]
    (scores, cost), gain = _scores_and_cost(predictors, coded, arm, weight), np.inf
    for _ in range(_MOST_STEPS):
        residual, information = weight * (chosen - scores[1:]), Information(design, scores, weight)
        if gain < _CONVERGED * weight.sum():
            return CodeLogit(design, free, coded, scores, residual, information)
        on_free, on_coded = design.gradients(residual[None])
        on_coded -= _ridge(len(coded)) @ coded
        # Far from the optimum a rough step does as well as an exact one.
        steps = information.solve(on_free, on_coded, float(np.clip(np.sqrt(gain / weight.sum()), 1e-3, 0.1)))
        gain, change = float(_inner(on_free, steps[0])[0] + _inner(on_coded, steps[1])[0]), design.predictors(*steps)[0]
        for length in 0.5 ** np.arange(30):
            scores, new_cost = _scores_and_cost(predictors + length * change, coded + length * steps[1][0], arm, weight)
            if new_cost <= cost * (1 + 1e-12) - 1e-4 * length * gain:
                break
        free, coded = free + length * steps[0][0], coded + length * steps[1][0]
        predictors, cost = predictors + length * change, new_cost
    raise ArithmeticError("Newton's method did not converge.")
