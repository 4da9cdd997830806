"""Regression models as estimating equations with a general root finder. Designs have shape (rows, columns)."""

import numpy as np
from scipy import optimize, special

MEANS = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "logit": lambda eta: 1 / (1 + np.exp(-eta)),
    "cloglog": lambda eta: 1 - np.exp(-np.exp(eta)),
    "loglog": lambda eta: np.exp(-np.exp(eta)),
}


def solve(equations, start):
    if not len(start):
        return start
    root = optimize.root(equations, start, tol=1e-13).x
    slope = optimize.approx_fprime(root, equations).reshape(len(root), len(root))
    for _ in range(3):  # Polish, since these roots are differenced.
        root = root - np.linalg.solve(slope, equations(root))
    assert np.abs(equations(root)).max() < 1e-9
    return root


def logit(design, arm, weight):
    """The scores, (rows, arms), and the coefficients, (later arms, columns)."""
    chosen = np.eye(arm.max() + 1)[arm]

    def scores(flat):
        return special.softmax(np.column_stack([0 * arm, design @ flat.reshape(-1, design.shape[1]).T]), axis=1)

    def equations(flat):
        return ((chosen - scores(flat))[:, 1:].T @ (weight[:, None] * design)).ravel()

    root = solve(equations, np.zeros(arm.max() * design.shape[1]))
    return scores(root), root.reshape(-1, design.shape[1])


def probit(design, arm, weight):
    def equations(beta):
        eta = design @ beta
        chance = special.ndtr(eta)
        return (weight * (arm - chance) * np.exp(-(eta**2) / 2) / (chance * (1 - chance))) @ design

    root = solve(equations, np.zeros(design.shape[1]))
    return special.ndtr(np.outer(design @ root, [-1, 1])), root[None]


def cox(time, failed, design, weight, early=None, entry=None):
    """Efron's coefficients, the event times and the cumulative hazard. Rows flagged ``early`` leave before a tie."""
    steps = np.unique(time[failed])
    early = np.zeros(len(time), bool) if early is None else early
    terms, shares, places = [], [], []
    for place, step in enumerate(steps):
        tied = failed & (time == step)
        at_risk = ((time > step) | ((time == step) & ~early)) & (True if entry is None else entry < step)
        for rank in range(tied.sum()):
            terms.append(at_risk - tied * rank / tied.sum())
            shares.append(weight[tied].mean())
            places.append(place)
    terms, shares = np.reshape(terms, (len(shares), len(time))), np.array(shares)

    def equations(beta):
        risk = terms * weight * np.exp(design @ beta)
        return (weight * failed) @ design - (shares / risk.sum(axis=1)) @ risk @ design

    beta = solve(equations, np.zeros(design.shape[1]))
    jumps = shares / (terms @ (weight * np.exp(design @ beta)))
    return beta, steps, np.cumsum(np.bincount(np.array(places, int), jumps))


def least_squares(design, values, weight, link):
    """The first column of ``design`` must be an intercept."""
    mean = MEANS[link]
    start = np.zeros(design.shape[1])
    if link == "log":
        start[0] = np.log(np.average(values, weights=weight))
    start = optimize.least_squares(lambda beta: np.sqrt(weight) * (values - mean(design @ beta)), start).x

    def equations(beta):
        nudged = mean(design @ beta + 1e-30j)
        return (weight * (values - nudged.real) * nudged.imag / 1e-30) @ design

    return solve(equations, start)
