"""`LogitFit`, the checked form of the multinomial logit for other libraries."""

import numpy as np
from numpy.typing import ArrayLike

from ..runtime.arrays import Floats, Ints, case_weights, index_vector, plain
from .covariates import checked_basis
from .multinomial import fit_logit
from .products import project, spread


class LogitFit:
    """A logistic or multinomial model of the arm, with an intercept, fitted on construction.

    Parameters
    ----------
    arm : array_like of int or bool, shape (rows,)
        Codes from 0, each of which must occur.
    covariates : array_like of shape (rows, columns)
        Without an intercept.
    weight : array_like of shape (rows,), optional
        Positive case weights.

    Attributes
    ----------
    scores : ndarray of shape (rows, arms)
        Each row's chance of each arm.
    coefficients : ndarray of shape (arms - 1, 1 + columns)
        Each later arm's log odds against arm 0, the intercept first; 0 for the columns in ``dropped``.
    dropped : ndarray of int
        The columns that are constant, or combinations of earlier ones.
    finite : bool
        False if the likelihood is flat in some direction, as under separation. The fit is then the limit.

    Raises
    ------
    ArithmeticError
        If Newton's method does not converge.
    """

    def __init__(self, arm: ArrayLike, covariates: ArrayLike, weight: ArrayLike | None = None) -> None:
        arms = index_vector("arm", arm, below=np.size(arm))
        weights = case_weights(weight, len(arms))
        weights = weights / weights.sum()
        shares = np.bincount(arms, weights).astype(float)
        if len(shares) < 2 or not shares.all():
            raise ValueError("arm must hold each of the codes from 0 to its largest, and at least two")
        basis, transform = checked_basis(covariates, weights)
        self._basis, self._fit = basis.values, fit_logit(basis.values, arms, weights, shares)
        if not self._fit.converged:
            raise ArithmeticError("the logit did not converge; use fewer covariates")
        self.scores: Floats = self._fit.point.state.scores.T.copy()
        self.coefficients: Floats = self._fit.parameters.reshape(len(shares) - 1, -1) @ transform
        self.dropped: Ints = np.setdiff1d(np.arange(transform.shape[1]), basis.kept) - 1
        self.finite: bool = not self._fit.flat.size

    def pull_back(self, on_scores: ArrayLike) -> Floats:
        """Differentiate functions of the scores with respect to the log of each row's case weight.

        Parameters
        ----------
        on_scores : array_like of shape (functions, rows, arms)
            Each function's derivative with respect to `scores`.

        Returns
        -------
        ndarray of shape (functions, rows)
        """
        given, state = plain(on_scores, np.float64), self._fit.point.state
        if given.shape[1:] != self.scores.shape or not np.isfinite(given).all():
            raise ValueError(
                f"on_scores must be finite, with shape (functions, {len(self.scores)}, {len(state.scores)})"
            )
        on_logs = given.transpose(2, 0, 1) * state.scores[:, None]
        on_odds = on_logs[1:] - state.scores[1:, None] * on_logs.sum(axis=0)
        gradient = np.hstack([project(plain(direction, np.float64), self._basis) for direction in on_odds])
        return spread(np.zeros(given.shape[:2]), gradient @ self._fit.inverse, self._basis, state.residual)
