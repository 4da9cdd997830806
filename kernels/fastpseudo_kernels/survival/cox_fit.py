"""`CoxFit`, the checked form of the Cox model for other libraries."""

import numpy as np
from numpy.typing import ArrayLike

from ..regression.covariates import checked_basis
from ..runtime.arrays import Floats, Ints, case_weights, real_rows
from ..runtime.binning import tally
from .cox import Cox
from .risk_sets import checked_sets


class CoxFit:
    """A Cox model with Efron's rule for ties, fitted on construction.

    Parameters
    ----------
    time : array_like of shape (rows,)
        Follow-up times, in any order.
    event : array_like of bool or int, shape (rows,)
        0 for censored.
    covariates : array_like of shape (rows, columns)
        Without an intercept.
    weight : array_like of shape (rows,), optional
        Positive case weights, taken as R's ``coxph`` takes them.
    entry : array_like of shape (rows,), optional
        A row is at risk only after this time.
    strata : array_like of int, shape (rows,), optional
        Codes from 0, below the number of rows. Each stratum has its own baseline hazard.

    Attributes
    ----------
    coefficients : ndarray of shape (columns,)
        Log hazard ratios; 0 for the columns in ``dropped``.
    dropped : ndarray of int
        The columns that are constant, or combinations of earlier ones.
    finite : bool
        False if the likelihood is flat in some direction, as when a coefficient is infinite. The fit is then the limit.
    log_likelihood : float
    covariance : ndarray of shape (columns, columns)
        The inverse of the information. For the robust covariance use `pull_back`.
    risk : ndarray of shape (rows,)
        Each row's hazard relative to that at the weighted mean of the covariates.
    times, stratum, hazard : ndarray of shape (event times,)
        The cumulative hazard at that mean, by stratum and then by time.

    Raises
    ------
    ArithmeticError
        If Newton's method does not converge.
    """

    def __init__(
        self,
        time: ArrayLike,
        event: ArrayLike,
        covariates: ArrayLike,
        weight: ArrayLike | None = None,
        *,
        entry: ArrayLike | None = None,
        strata: ArrayLike | None = None,
    ) -> None:
        sets, status, _ = checked_sets(time, event, strata, entry)
        weights = case_weights(weight, len(status))
        basis, transform = checked_basis(covariates, weights)
        basis, self._transform, stratum = basis.without_intercept(), transform[1:, 1:], sets.stratum()
        self._slots = np.delete(np.arange(len(sets.time)), sets.bounds[:-1])
        self._opening = sets.bounds.take(stratum.take(self._slots))
        # The strata's slots follow each other, so a stratum is a delayed entry at its opening slot.
        entered = sets.bounds.take(stratum.take(sets.slot)) if strata is not None and entry is None else sets.entered
        self._model = model = Cox(basis.values, sets.slot, status > 0, weights, entered)
        if not model.converged:
            raise ArithmeticError("the Cox model did not converge; use fewer covariates")
        self.coefficients: Floats = model.coefficients @ self._transform
        self.dropped: Ints = np.setdiff1d(np.arange(self._transform.shape[1]), basis.kept - 1)
        self.finite: bool = not model.flat.size
        self.log_likelihood: float = model.log_likelihood
        self.covariance: Floats = self._transform.T @ model.inverse_information @ self._transform
        self.risk: Floats = model.risk.copy()
        self.times: Floats = sets.time.take(self._slots)
        self.stratum: Ints = stratum.take(self._slots)
        self.hazard: Floats = model.hazard.take(self._slots) - model.hazard.take(self._opening)

    def pull_back(self, on_coefficients: ArrayLike, on_hazard: ArrayLike | None = None) -> Floats:
        """Differentiate linear functions of the fit with respect to the log of each row's weight.

        The covariates' mean, at which `hazard` is stated, is held still. With the identity matrix as
        ``on_coefficients``, the result ``d`` gives the robust covariance ``d @ d.T``.

        Parameters
        ----------
        on_coefficients : array_like of shape (functions, columns)
            Each function's derivative with respect to `coefficients`.
        on_hazard : array_like of shape (functions, event times), optional
            Its derivative with respect to `hazard`.

        Returns
        -------
        ndarray of shape (functions, rows)
        """
        gradient = real_rows("on_coefficients", on_coefficients, len(self.coefficients))
        on_slots = np.zeros((len(gradient), len(self._model.hazard)))
        if on_hazard is not None:
            given = real_rows("on_hazard", on_hazard, len(self.times))
            if len(given) != len(gradient):
                raise ValueError(f"on_hazard has {len(given)} functions, but on_coefficients has {len(gradient)}")
            on_slots[:, self._slots] = given
            on_slots -= tally(self._opening, on_slots.shape[1], given)
        return self._model.pull_back(on_slots, gradient @ self._transform.T, np.zeros((len(gradient), len(self.risk))))
