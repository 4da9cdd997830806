"""A grace period, an emulation and a history as plain functions of the patients' case weights.

Trials are written out.
"""

from itertools import pairwise

import numpy as np
import pandas as pd

from . import curves, estimators, models


def timing_models(data, c, grace, timing):
    """Each arm's Cox models, and the starts that they are of. A patient who ends while others start is two halves."""
    time, start, arm = data["time"].to_numpy(), data["started"].fillna(np.inf).to_numpy(), data["arm"].to_numpy()
    x, followed, hazards = estimators.design(data, timing)[:, 1:], np.minimum(np.minimum(start, time), grace), []
    from_0 = ((time == 0) & np.isinf(start)).any() and (start == 0).any()
    modelled, halved = (start <= grace) & ((start > 0) | from_0), np.isinf(start) & (time <= grace)
    both = np.append(np.arange(len(time)), np.flatnonzero(halved))
    until, weight = np.append(followed, time[halved] - 1e-6), (c / (1 + halved))[both]
    for j in range(1, arm.max() + 1):
        starts, fits = (arm == j) & modelled, []
        cuts = np.quantile(start[starts], [1 / 3, 2 / 3]) if starts.sum() >= 60 * max(len(timing), 1) else []
        for low, high in pairwise([-1 if from_0 else 0, *cuts, grace]):
            rows, failed = until > low, (starts & (low < start) & (start <= high))[both]
            if failed.any():
                fits.append(models.cox(np.minimum(until, high)[rows] + 1, failed[rows], x[both][rows], weight[rows]))
        hazards.append(fits)
    return hazards, start[modelled]


def shares(data, c, grace, timing):
    """Each patient's share of each arm, (patients, arms). Arm 0 is the untreated one."""
    time, start, arm = data["time"].to_numpy(), data["started"].fillna(np.inf).to_numpy(), data["arm"].to_numpy()
    x, (hazards, starts) = estimators.design(data, timing)[:, 1:], timing_models(data, c, grace, timing)

    def growth(fits, i, low, high):
        """Over the part of a cell that lies after the patient's end."""
        total = 0.0
        for beta, steps, hazard in fits:
            after = (steps > time[i] + 1) + 0.5 * (steps == time[i] + 1)
            total += (
                np.exp(x[i] @ beta) * np.diff(hazard, prepend=0) @ (after * (steps > low + 1) * (steps <= high + 1))
            )
        return total

    edges = [-1, *np.quantile(starts, np.arange(1, 12) / 12), grace]
    out = np.eye(arm.max() + 1)[np.where(start <= grace, arm, 0)]
    waiting = (start > grace) & ((time < grace) | ((time == grace) & (grace in start)))
    for i in np.flatnonzero(waiting):
        out[i] = np.eye(len(hazards) + 1)[0]
        for low, high in pairwise(edges):
            a = np.array([growth(fits, i, low, high) for fits in hazards])
            if a.sum() > 0:
                out[i, 1:] += out[i, 0] * (1 - np.exp(-a.sum())) * a / a.sum()
                out[i, 0] *= np.exp(-a.sum())
    return out if ((start > grace) & ~waiting).any() else out[:, 1:] / out[:, 1:].sum(axis=1, keepdims=True)


def with_grace(data, c, t, grace, timing, **options):
    patient, arm = np.nonzero(portions := shares(data, c, grace, timing))
    return estimators.estimate(data.iloc[patient].assign(arm=arm), c[patient] * portions[patient, arm], t, **options)


def _chances(rows, used, by, outcome, columns, c):
    """Of each row's own outcome, from a logit for each value of ``by``; 1 outside the rows that are ``used``."""
    out = np.ones(len(rows))
    for value in np.unique(by[used]):
        own = used & (by == value)
        codes = np.unique(outcome[own], return_inverse=True)[1]
        if codes.max():
            out[own] = models.logit(estimators.design(rows[own], columns), codes, c[own])[0][
                np.arange(own.sum()), codes
            ]
    return out


def written_out(
    data,
    c,
    propensity,
    weights="overlap",
    eligible=None,
    adherence=None,
    strategies=None,
    censoring=None,
    lost=None,
    followed=None,
):
    """A row for each trial, arm and period. ``data`` is sorted, and ``c`` has a weight for each ``id``."""
    who, treated, c = data["id"].to_numpy(), data["treated"].to_numpy(), c[data["id"]]
    first, last = np.diff(who, prepend=-1) != 0, np.diff(who, append=-1) != 0
    share = np.ones(len(who)) if followed is None else np.where(last & (data["event"] == 0), data[followed], 1.0)
    starts, followed = np.flatnonzero(first if eligible is None else data[eligible]), []
    e = models.logit(estimators.design(data.iloc[starts], propensity), treated[starts], c[starts])[0]
    tilt = estimators.TILTS[weights](e)
    for trial, m in enumerate(starts):
        plain = {treated[m]: np.where((np.arange(len(who)) == m) | (adherence is not None), treated[m], np.nan)}
        for arm, demand in (
            {k: data[own].to_numpy() for k, own in enumerate(strategies.values())} if strategies else plain
        ).items():
            for row in np.flatnonzero(who == who[m]):
                if row >= m and not (np.isnan(demand[row]) or demand[row] == treated[row]):
                    break
                if row >= m:
                    followed.append((trial, arm, row - m + 1, row, not np.isnan(demand[row])))
    inside, duration = np.isin(np.arange(len(who)), [own[3] for own in followed]), np.ones(len(who))
    for row in np.flatnonzero(~first):
        duration[row] += duration[row - 1] * (treated[row] == treated[row - 1])
    keep = stay = np.ones(len(who))
    if adherence is not None:
        keep = _chances(
            data.assign(duration=np.roll(duration, 1)),
            np.roll(inside, 1) & ~first,
            np.roll(treated, 1),
            treated,
            adherence,
            c,
        )
    if censoring is not None:
        used = inside & (data["event"] == 0).to_numpy() & (data["period"] < data["period"].max()).to_numpy()
        used = used if lost is None else used & ~(last & ~data[lost].to_numpy(bool))
        stay = _chances(data.assign(duration=duration), used, treated, last, censoring, c)
    out, weight = [], 0.0
    for trial, arm, k, row, demanded in followed:
        if k == 1:
            weight = tilt[trial] / (e[trial, treated[row]] if demanded else 1)
        else:
            weight = weight / stay[row - 1] / (keep[row] if demanded else 1)
        out.append((arm, k, weight, c[row], data["event"].iat[row], share[row], row))
    return pd.DataFrame(out, columns=["arm", "k", "weight", "c", "event", "share", "row"])


def by_period(trials, cause=None, limits=None):
    """The counts at risk, and the hazards of any event and of the cause; each (periods, arms)."""
    w = trials["c"] * (trials["weight"] if limits is None else np.minimum(trials["weight"], limits))
    wanted = trials["event"] > 0 if cause is None else trials["event"] == cause
    n, total, every, own = (
        values.groupby([trials["k"], trials["arm"]]).sum().unstack(fill_value=0).to_numpy()
        for values in (trials["c"], w * trials["share"], w * (trials["event"] > 0), w * wanted)
    )
    return n, every / np.maximum(total, 1e-300), own / np.maximum(total, 1e-300)


def emulated(trials, t, estimand="survival", cause=None, limits=None):
    _, every, own = by_period(trials, cause, limits)
    if estimand == "cumhaz":
        return own[: int(t)].sum(axis=0)
    survival = np.cumprod(1 - every, axis=0)
    incidence = np.cumsum(np.vstack([np.ones(own.shape[1]), survival[:-1]]) * own, axis=0)
    return np.array(
        [
            curves.summarise(range(1, len(own) + 1), *pair, t, estimand)
            for pair in zip(survival.T, incidence.T, strict=True)
        ]
    )


def breslow(trials, until):
    """The log ratios against the first arm."""
    n, hazard, _ = (own[:until] for own in by_period(trials))

    def score(logs):
        risk = n * np.exp(np.append(0, logs))
        return (n * hazard - (n * hazard).sum(axis=1, keepdims=True) * risk / risk.sum(axis=1, keepdims=True)).sum(
            axis=0
        )[1:]

    return models.solve(score, np.zeros(n.shape[1] - 1))


def history(data, c, t, estimand, cause, terminal, weights="overlap", censoring=None, entry=None, initial=None):
    """``data`` is sorted by ``id`` and ``time``, with a terminal event last in a tie. The one covariate is ``x``."""
    ends = data.groupby("id").tail(1).assign(event=lambda d: d["event"] * d["event"].isin(terminal))
    arm, end, e = ends["arm"].to_numpy(), ends["time"].to_numpy(), estimators.scores(ends, c, ["x"])
    w = c * estimators.TILTS[weights](e) / e[np.arange(len(arm)), arm]
    entered = np.full(len(arm), -1.0) if entry is None else data.groupby("id")[entry].min().to_numpy()
    first = np.zeros(len(arm), int) if initial is None else ends[initial].to_numpy(copy=True)
    earlier = data[(data["event"] > 0) & (data["time"] <= entered[data["id"]])]
    first[earlier["id"]], data = earlier["event"], data.drop(earlier.index)
    ends = ends if entry is None else ends.assign(entry=entered)
    chance = np.ones_like if censoring is None else estimators.uncensored(ends, c, censoring)
    events, size, results = data[(data["event"] > 0) & (data["time"] <= t)], data["event"].max() + 1, []
    for j in range(e.shape[1]):
        alive, count, lived, state, chances, spent, last = (
            1.0,
            0.0,
            0.0,
            first,
            np.average(np.eye(size)[first], 0, w * (arm == j) * (entered == entered[arm == j].min())),
            0.0,
            0.0,
        )
        for u, now in events[events["arm"] == j].groupby("time"):
            lived, spent, last = lived + alive * (u - last), spent + chances * (u - last), u
            weight = w * (arm == j) * (end >= u) * (entered < u) / chance(np.minimum(end, u))
            each, moved = weight[now["id"]] / weight.sum(), state.copy()
            count += alive * each @ np.isin(now["event"], cause)
            alive *= 1 - each @ np.isin(now["event"], terminal)
            moved[now["id"]] = now["event"]
            flows = np.eye(size)[state].T @ (weight[:, None] * np.eye(size)[moved])
            totals = flows.sum(axis=1, keepdims=True)
            chances, state = chances @ np.where(totals > 0, flows / np.maximum(totals, 1e-300), np.eye(size)), moved
        lived, spent, states = lived + alive * (t - last), spent + chances * (t - last), np.atleast_1d(cause or 0)
        results.append(
            {
                "count": count,
                "rate": count / lived,
                "state": chances[states].sum(),
                "time-in-state": spent[states].sum(),
            }[estimand]
        )
    return np.array(results)
