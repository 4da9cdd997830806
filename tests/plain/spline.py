"""The penalised spline for one arm's log hazard, with a dense matrix of each row's time in each bin."""

from itertools import pairwise

import numpy as np

from . import models


def cubic(x):
    """The uniform cubic B-spline, centred on 0."""
    x = np.abs(x)
    return np.where(x < 1, (4 - 6 * x**2 + 3 * x**3) / 6, np.maximum(2 - x, 0) ** 3 / 6)


def bins(time, failed):
    """Sixteen to each interval between knots, moved on by a millionth of an interval."""
    events = np.sort(time[failed])
    intervals = min(max(len(set(events)) // 4, 1), 20)
    knots = sorted({0.0, time.max(), *(events[k * len(events) // intervals] for k in range(1, intervals))})
    edges = [low + (high - low) * (step / 16 + 1e-6) for low, high in pairwise(knots) for step in range(16)]
    return np.array([0.0, *edges[1:], knots[-1]])


def rates(time, failed, weight):
    """The edges of the bins, and the hazard in each at the penalty with the best AIC."""
    edges = bins(time, failed)
    weight, count = weight / weight[failed].sum(), len(edges) - 1
    exposure = weight @ np.clip(time[:, None] - edges[:-1], 0, np.diff(edges))
    events = (weight * failed) @ ((edges[:-1] < time[:, None]) & (time[:, None] <= edges[1:]))
    x = cubic((np.arange(count)[:, None] + 0.5) / 16 - np.arange(-1, count // 16 + 2))
    first, second = (np.diff(np.eye(x.shape[1]), order, axis=0) for order in (1, 2))
    fits = []
    for penalty in (1e4, 1e3, 100, 10, 1, 0.1):
        root = np.sqrt(penalty / failed.sum()) * np.vstack([second, np.sqrt(1e-3) * first])
        beta = models.solve(
            lambda b, root=root: (events - exposure / exposure.sum() * np.exp(x @ b)) @ x - root.T @ (root @ b),
            np.zeros(x.shape[1]),
        )
        rate = np.exp(x @ beta) / exposure.sum()
        information = x.T @ np.diag(exposure * rate) @ x
        degrees = np.trace(np.linalg.solve(information + root.T @ root, information))
        fits.append((degrees - (events @ np.log(rate) - exposure @ rate) / np.sum(weight[failed] ** 2), rate))
    return edges, min(fits, key=lambda fit: fit[0])[1]


def value(time, failed, weight, t, estimand):
    edges, rate = rates(time, failed, weight)
    alive, area = 1.0, 0.0
    for length, hazard in zip(np.clip(t - edges[:-1], 0, np.diff(edges)), rate, strict=True):
        area, alive = area + alive * (1 - np.exp(-hazard * length)) / hazard, alive * np.exp(-hazard * length)
    return {"survival": alive, "rmst": area, "cif": 1 - alive, "rmtl": t - area}[estimand]
