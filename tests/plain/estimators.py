"""Every estimator as a plain function of the case weights, with dense matrices.

``data`` has the columns of `tests.support.cohort`. Models are lists of numeric columns.
"""

import numpy as np

from . import curves, models, spline

TILTS = {
    "overlap": lambda e: 1 / (1 / e).sum(axis=1),
    "ipw": lambda e: np.ones(len(e)),
    "treated": lambda e: e[:, 1],
    "matching": lambda e: e.min(axis=1),
    "entropy": lambda e: -(e * np.log(e)).sum(axis=1),
}


def design(data, columns):
    return np.column_stack([np.ones(len(data)), *(data[name] for name in columns)])


def scores(data, c, propensity, link="logit"):
    if isinstance(propensity, np.ndarray):
        return propensity
    return getattr(models, link)(design(data, propensity or []), data["arm"].to_numpy(), c)[0]


def uncensored(data, c, columns, by_arm=True):
    """A function that gives each row's G(u-), at one time for each row."""
    time, status = data["time"].to_numpy(), data["event"].to_numpy()
    group = data["arm"].to_numpy() * by_arm
    x, fits, entry = design(data, columns)[:, 1:], [], np.asarray(data.get("entry", 0 * time - 1))
    for rows in (group == value for value in np.unique(group)):
        counted = (status[rows] == 0) & (time[rows] < time[rows].max())
        beta, steps, hazard = models.cox(time[rows], counted, x[rows], c[rows], status[rows] > 0, entry[rows])
        fits.append((rows, steps, np.diff(hazard, prepend=0), np.exp(x @ beta)))
    return lambda u: np.exp(
        -sum(
            rows * risk * (((entry[:, None] < steps) & (steps < u[:, None])) @ jumps)
            for rows, steps, jumps, risk in fits
        )
    )


def reverse_kaplan_meier(data, c):
    time, status = data["time"].to_numpy(), data["event"].to_numpy()
    steps = np.unique(time[status == 0])
    stay = np.array([c @ (time > s) / (c @ (time > s) + c @ ((time == s) & (status == 0))) for s in steps])
    return lambda u: np.where(steps < u[:, None], stay, 1).prod(axis=1)


def censoring_weights(data, chance, t):
    time = data["time"].to_numpy()
    return ((data["event"].to_numpy() > 0) | (time >= t)) / chance(np.minimum(time, t))


def values(data, c, t, estimand, cause=None, strata=None, censoring=None, by_arm=True, exact=False):
    time, status = data["time"].to_numpy(), data["event"].to_numpy()
    if censoring is not None:
        chance = uncensored(data, c, censoring, by_arm)
        return curves.outcome(time, status, t, estimand, cause) * censoring_weights(data, chance, t)
    groups = None if strata is None else data[strata].to_numpy()
    if exact:
        return curves.jackknife(time, status, t, estimand, cause, groups)
    return curves.infinitesimal(time, status, c, t, estimand, cause, groups)


def fitted(x, v, c, link, estimand, new):
    flip = link == "cloglog" and estimand == "survival"
    mean = models.MEANS[link](new @ models.least_squares(x, 1 - v if flip else v, c, link))
    return 1 - mean if flip else mean


def hazard_curve(data, rows, weight, chance, t, estimand, cause, method):
    time, status = data["time"].to_numpy(), data["event"].to_numpy()
    steps = np.unique(time[rows & (status > 0)])
    wanted = status > 0 if cause is None else status == cause
    alive, dead, total, survival, incidence = 1.0, 0.0, 0.0, [], []
    for step in steps:
        at_risk = rows & (time >= step) & (data["entry"].to_numpy() < step if "entry" in data else True)
        now = np.zeros(len(time))
        now[at_risk] = weight[at_risk] / chance(np.minimum(time, step))[at_risk]
        every, own = (now @ ((time == step) & kind) / now.sum() for kind in (status > 0, wanted))
        leaving = every if method == "kaplan-meier" else 1 - np.exp(-every)
        alive, dead, total = alive * (1 - leaving), dead + alive * leaving * own / every, total + own * (step <= t)
        survival.append(alive)
        incidence.append(dead)
    return total if estimand == "cumhaz" else curves.summarise(steps, survival, incidence, t, estimand)


def estimate(
    data,
    c,
    t,
    estimand="survival",
    cause=None,
    method="pseudo",
    propensity=None,
    propensity_link="logit",
    weights="overlap",
    limits=None,
    censoring=None,
    by_arm=True,
    strata=None,
    outcome=None,
    link="identity",
    exact=False,
    calibrate=None,
):
    """Each arm's estimate. ``limits`` are the fixed ends at which the later arm's score is truncated."""
    time, failed, arm = data["time"].to_numpy(), data["event"].to_numpy() > 0, data["arm"].to_numpy()
    e = scores(data, c, propensity, propensity_link)
    if limits is not None:
        e = np.column_stack([1 - np.clip(e[:, 1], *limits), np.clip(e[:, 1], *limits)])
    h = c * TILTS.get(weights, weights)(e)
    w, arms = h / e[np.arange(len(arm)), arm], range(e.shape[1])
    if calibrate is not None or method == "doubly-robust":
        h = c * observed_tilt(e, arm, weights)
        w = w if calibrate is None else calibrated(design(data, calibrate), w, h, arm)
    if method == "doubly-robust":
        chance = uncensored(data, c, propensity if censoring is None else censoring, by_arm)
        covariates = propensity if outcome is None else outcome
        return np.array([doubly_robust(data, arm == j, c, w, h, t, estimand, cause, covariates, chance) for j in arms])
    entry = data["entry"].to_numpy() if "entry" in data else None
    x, codes = design(data, outcome or []), np.eye(len(arms))[:, 1:]
    as_arm = [np.column_stack([x, codes[np.full(len(arm), j)]]) for j in arms]
    if method in ("nelson-aalen", "kaplan-meier"):
        chance = np.ones_like if censoring is None else uncensored(data, c, censoring, by_arm)
        return np.array([hazard_curve(data, arm == j, w, chance, t, estimand, cause, method) for j in arms])
    if method == "spline-hazard":
        return np.array([spline.value(time[arm == j], failed[arm == j], w[arm == j], t, estimand) for j in arms])
    if method in ("cox-standardized", "weighted-cox"):
        stabilised = w * np.bincount(arm, c)[arm] / c.sum()
        full = np.column_stack([x, codes[arm]])
        beta, steps, hazard = models.cox(
            time, failed, full[:, 1:], c if method == "cox-standardized" else stabilised, entry=entry
        )
        survival = [np.exp(-np.outer(hazard, np.exp(new[:, 1:] @ beta))) @ h / h.sum() for new in as_arm]
        return np.array([curves.summarise(steps, curve, 1 - curve, t, estimand) for curve in survival])
    v = values(data, c, t, estimand, cause, strata, censoring, by_arm, exact)
    if method == "pseudo-standardized":
        return fitted(np.column_stack([x, codes[arm]]), v, c, link, estimand, np.array(as_arm)) @ h / h.sum()
    results = []
    for rows in (arm == j for j in arms):
        mean = 0 * v if outcome is None else fitted(x[rows], v[rows], c[rows], link, estimand, x)
        results.append(np.average(mean, weights=h) + np.average((v - mean)[rows], weights=w[rows]))
    return np.array(results)


def regress(data, c, times, covariates, estimand, link="identity", **options):
    v = np.concatenate([values(data, c, t, estimand, **options) for t in times])
    v = 1 - v if link == "cloglog" and estimand == "survival" else v
    later = np.repeat(np.eye(len(times))[:, 1:], len(data), axis=0)
    x = np.tile(design(data, covariates), (len(times), 1))
    beta = models.least_squares(np.column_stack([x[:, :1], later, x[:, 1:]]), v, np.tile(c, len(times)), link)
    beta[1 : len(times)] += beta[0]
    return beta


def trial(data, c, t, predictions, estimator, estimand, censoring=None):
    chance = reverse_kaplan_meier(data, c) if censoring is None else uncensored(data, c, censoring)
    u, results = censoring_weights(data, chance, t), []
    v = curves.outcome(data["time"].to_numpy(), data["event"].to_numpy(), t, estimand)
    for j, mu in enumerate(predictions.T):
        own = {"crude": u * v, "model": 0 * v, "augmented": u * v - mu, "residual": u * (v - mu)}[estimator]
        results.append(
            np.average(mu, weights=c) * (estimator != "crude") + np.average(own, weights=c * (data["arm"] == j))
        )
    return np.array(results)


def observed_tilt(e, arm, weights):
    """``g``: the tilt, moved to first order from the scores towards the arm that was observed."""
    towards, tilt = np.eye(e.shape[1])[arm] - e, TILTS[weights]
    if weights == "matching":
        return tilt(e) + towards[np.arange(len(e)), e.argmin(axis=1)]
    return tilt(e) + np.imag(tilt(e + 1e-30j * towards)) / 1e-30


def calibrated(x, w, g, arm):
    out = w.copy()
    for rows in (arm == j for j in np.unique(arm)):

        def gaps(multipliers, rows=rows):
            return (w[rows] / w[rows].sum() * np.exp(x[rows] @ multipliers)) @ x[rows] - g @ x / g.sum()

        out[rows] *= np.exp(x[rows] @ models.solve(gaps, np.zeros(x.shape[1]))) * g.sum() / w[rows].sum()
    return out


def doubly_robust(data, rows, c, w, g, t, estimand, cause, outcome, chance):
    time, status, x = data["time"].to_numpy(), data["event"].to_numpy(), design(data, outcome)[:, 1:]
    wanted, steps = status > 0 if cause is None else status == cause, np.unique(time[rows & (status > 0) & (time <= t)])
    hazards = []
    for kind in (wanted, (status > 0) & ~wanted):
        jumps = np.zeros((len(steps), len(time)))
        if kind[rows].any():
            beta, own, hazard = models.cox(time[rows], kind[rows], x[rows], c[rows])
            jumps = np.outer((steps[:, None] == own) @ np.diff(hazard, prepend=0), np.exp(x @ beta))
        hazards.append(jumps)
    value, residual = np.full(len(time), {"survival": 1.0, "rmst": t}.get(estimand, 0.0)), 0.0
    for u, first, second in zip(steps[::-1], hazards[0][::-1], hazards[1][::-1], strict=True):
        p, b = 1 - np.exp(-first - second), {"survival": 0, "rmst": u, "cif": 1, "rmtl": t - u}[estimand]
        own, now = p * first / (first + second), time == u
        surprise = ((now & wanted) - own) * b - ((now & (status > 0)) - p) * value
        residual = residual + (time >= u) / chance(np.minimum(time, u)) * surprise
        value = own * b + (1 - p) * value
    return g @ value / g.sum() + np.average((residual + 0 * value)[rows], weights=w[rows])


def marginal_score(data, c, logs, trend=None, cause=None, subdistribution=False, until=np.inf):
    """The weighted Cox score for the later arms times a ``trend``, with overlap weights, for untied events."""
    time, status, arm = (data[name].to_numpy() for name in ("time", "event", "arm"))
    e = scores(data, c, ["x1", "x2"])
    w = c * TILTS["overlap"](e) / e[np.arange(len(arm)), arm] * np.bincount(arm, c)[arm] / c.sum()
    wanted, codes = status > 0 if cause is None else status == cause, np.eye(e.shape[1])[arm, 1:]
    chances, total = [reverse_kaplan_meier(data[arm == j], w[arm == j]) for j in range(e.shape[1])], 0.0
    for i in np.flatnonzero(wanted & (time <= until)):
        present = 1.0 * (time >= time[i]) * (data["entry"].to_numpy() < time[i] if "entry" in data else 1)
        if subdistribution:
            for j, chance in enumerate(chances):
                gone = (arm == j) & (time < time[i]) & (status > 0) & ~wanted
                present[gone] = chance(time[[i]]) / chance(time[gone])
        risk = present * w * np.exp(codes @ logs)
        total = total + w[i] * (1 if trend is None else trend[i]) * (codes[i] - risk @ codes / risk.sum())
    return total
