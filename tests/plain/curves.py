"""Product-limit curves, their jackknife and their derivatives, straight from the definitions."""

import numpy as np


def summarise(steps, survival, incidence, t, estimand):
    """Read an estimand off right-continuous step curves that start at 1 and 0, and step at ``steps``."""
    curve, level = (survival, 1.0) if estimand in ("survival", "rmst") else (incidence, 0.0)
    area, last = 0.0, 0.0
    for step, value in zip(steps, curve, strict=True):
        if step <= t:
            area, level, last = area + level * (step - last), value, step
    return level if estimand in ("survival", "cif") else area + level * (t - last)


def functional(time, status, weight, t, estimand, cause=None):
    """The Aalen-Johansen functional. ``weight`` may be complex, and may be a stack of weight vectors."""
    steps = np.unique(time[status > 0])
    wanted = status > 0 if cause is None else status == cause
    alive, dead, survival, incidence = 1.0, 0.0, [], []
    for step in steps:
        at_risk = weight @ (time >= step)
        dead = dead + alive * (weight @ ((time == step) & wanted)) / at_risk
        alive = alive * (1 - (weight @ ((time == step) & (status > 0))) / at_risk)
        survival.append(alive)
        incidence.append(dead)
    return summarise(steps, survival, incidence, t, estimand) + np.zeros(weight.shape[:-1])


def within(strata, count, values_of):
    out = np.zeros(count)
    for stratum in [None] if strata is None else np.unique(strata):
        rows = np.arange(count) if strata is None else np.flatnonzero(strata == stratum)
        out[rows] = values_of(rows)
    return out


def jackknife(time, status, t, estimand, cause=None, strata=None):
    def theta(rows):
        return functional(time[rows], status[rows], np.ones(len(rows)), t, estimand, cause)

    def values_of(rows):
        return [len(rows) * theta(rows) - (len(rows) - 1) * theta(rows[rows != row]) for row in rows]

    return within(strata, len(time), values_of)


def first_derivative(time, status, weight, t, estimand, cause=None, strata=None):
    """By a complex step, which is exact to rounding."""

    def values_of(rows):
        nudged = weight[rows] + 1e-30j * np.eye(len(rows))
        return functional(time[rows], status[rows], nudged, t, estimand, cause).imag / 1e-30

    return within(strata, len(time), values_of)


def infinitesimal(time, status, weight, t, estimand, cause=None, strata=None):
    theta = within(
        strata, len(time), lambda rows: functional(time[rows], status[rows], weight[rows], t, estimand, cause)
    )
    size = within(strata, len(time), lambda rows: weight[rows].sum())
    return theta + size * first_derivative(time, status, weight, t, estimand, cause, strata)


def outcome(time, status, t, estimand, cause=None):
    """What a row would contribute if it were not censored."""
    happened = (status > 0) & (time <= t)
    wanted = happened if cause is None else happened & (status == cause)
    options = {"survival": ~happened, "rmst": np.minimum(time, t), "cif": wanted, "rmtl": wanted * (t - time)}
    return options[estimand].astype(float)


def by_log_weight(function, weight, step=1e-5):
    """Central differences of ``function`` in the log of each weight; the rows are the first axis."""
    nudges = np.exp(step * np.eye(len(weight)))
    return np.array([(function(weight * nudge) - function(weight / nudge)) / (2 * step) for nudge in nudges])
