"""Silent misses on hostile designs, and false alarms on benign ones: ``python -m bench.validation.trust``.

It rewrites the two tables in docs/validation.md.
"""

import argparse
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import fastpseudo as fp
from bench.validation.records import Coarse, Gaps, Hospitals, Improving, LateEntry, NodePositive, Waiting
from fastpseudo.api.entry_points import chosen
from fastpseudo.core.workers import map_tasks
from fastpseudo.simulate import Cao, ClosingDate, Deng, Zeng

from ..markdown import table, write
from .designs import Cohort, Registry

X = ["x1", "x2", "x3"]
KM, IPW, RMST = {"method": "kaplan-meier"}, {"weights": "ipw"}, {"estimand": "rmst"}
ROBUST = {"method": "doubly-robust"}
G_FORMULA = {"method": "cox-standardized", "outcome": X}
TRIAL = {"propensity": None, "covariates": X, "learner": "cox"}
SQUARE, THRESHOLD = {"shape_effects": (0.4, 0.3)}, {"shape": "threshold", "shape_effects": (0.6, 0.5)}
DROP, INDICATOR, IMPUTE = ({"missing": own} for own in ("drop", "indicator", fp.Imputation(10)))
RATIO, MEDIAN = {"member": "hazard_ratios"}, {"member": "quantiles"}
YEARS = {"times": 60}
Cases = dict[str, tuple[Any, dict[str, Any]]]

HOSTILE: Cases = {
    "Closing date; Kaplan-Meier": (ClosingDate(40_000), YEARS | KM),
    "Closing date; the default": (ClosingDate(40_000), YEARS),
    "Closing date; a censoring model": (ClosingDate(40_000), YEARS | {"censoring": "severity + year"}),
    "Closing date; hazards with a censoring model": (ClosingDate(20_000, -0.12), YEARS | KM | {"censoring": "year"}),
    "Closing date, a weak trend; RMST": (ClosingDate(10_000, -0.03), YEARS | RMST | KM),
    "Closing date, no trend; overlap weights tie the year to severity": (ClosingDate(40_000, 0), YEARS | KM),
    "Closing date, a small cohort": (ClosingDate(2000, -0.12), YEARS | IPW),
    "The sick drop out": (Cohort(5000, sick_leave=0.8), {}),
    "The sick drop out; Kaplan-Meier, RMST": (Cohort(1000, sick_leave=0.6, leave=0.07), KM | RMST),
    "The sick drop out, a little; spline": (Cohort(20_000, sick_leave=0.15), {"method": "spline-hazard"}),
    "The sick drop out; a censoring model without x1": (Cohort(5000, sick_leave=0.8), KM | {"censoring": "x2"}),
    "One arm drops out": (Cohort(10_000, arm_leaves=1.5), {}),
    "One arm drops out; augmented": (Cohort(2000, arm_leaves=1.5), {"outcome": X}),
    "One arm of a trial drops out; augmented": (Cohort(3000, 0, arm_leaves=1), TRIAL | {"estimator": "augmented"}),
    "One arm of a trial drops out; residual": (Cohort(3000, 0, arm_leaves=1.5), TRIAL),
    "One arm of a trial drops out; crude": (Cohort(600, 0, arm_leaves=0.7), TRIAL | {"estimator": "crude"}),
    "A square confounds": (Cohort(5000, **SQUARE), {}),
    "A square confounds, a small cohort; IPW": (Cohort(1000, **SQUARE), KM | IPW),
    "A square confounds; g-formula": (Cohort(5000, **SQUARE), G_FORMULA | {"propensity": None}),
    "A threshold confounds": (Cohort(10_000, **THRESHOLD), KM),
    "A product confounds": (Cohort(5000, shape="product", shape_effects=(0.4, 0.3)), RMST),
    "IPW; Cao, gamma 3": (Cao(1000, 3), IPW | {"times": 5}),
    "IPW; Cao, gamma 5": (Cao(1000, 5), IPW | {"times": 5}),
    "IPW; Zeng, poor overlap": (Zeng(2000, "A", "poor"), IPW | RMST | {"times": 60}),
    "IPW; strong confounding": (Cohort(3000, 3), IPW | KM),
    "Censoring weights near 0; Zeng B": (Zeng(2000, "B", "good", "covariate"), {"times": 60}),
    "A tiny arm": (Cohort(400, share=0.03), {}),
    "Six clusters in one arm": (Cohort(3000, sites=(60, 6)), {"cluster": "site"}),
    "A time in the tail": (Cohort(500, leave=0.12), KM | {"times": 23}),
    "A spline's earliest times": (Cohort(20_000, lognormal=True), {"method": "spline-hazard", "times": 0.5}),
    "Crossing hazards; weighted Cox": (Cohort(2000, shapes=(0.7, 1.4)), {"method": "weighted-cox", "times": 3}),
    "Crossing hazards; g-formula": (Cohort(2000, shapes=(0.7, 1.4)), G_FORMULA | {"times": 3}),
    "The sick leave one arm; a doubly robust fit's hazard ratio": (
        Cohort(5000, effect=0, sick_leave=1, arm_leaves=2, leave=0.02),
        ROBUST | RATIO,
    ),
    "The sick leave one arm, a small cohort; the same": (
        Cohort(1500, effect=0, sick_leave=0.7, arm_leaves=2, leave=0.015),
        ROBUST | RATIO,
    ),
    "The sick drop out; the medians of a fit at an early time": (
        Cohort(8000, sick_leave=0.8),
        KM | MEDIAN | {"times": 1},
    ),
    "The sick drop out, a little; the same": (Cohort(3000, sick_leave=0.4), MEDIAN | {"times": 1}),
    "Closing date; the first quartiles of a fit at an early time": (
        ClosingDate(20_000),
        KM | MEDIAN | {"times": 12, "q": 0.25},
    ),
    "Gaps are commoner among early deaths; dropped": (Gaps(5000, lacking=0.12, by="death"), DROP),
    "Gaps are a little commoner among early deaths; dropped": (Gaps(1500, lacking=0.1, by="death", strength=0.7), DROP),
    "Gaps go with a prognostic covariate; dropped": (Gaps(10_000, lacking=0.15, by="x2"), DROP),
    "Follow-up in whole years": (Coarse(20_000, 0, uptake=0), YEARS | KM),
    "Follow-up in half years, a small cohort": (Coarse(6000, 0, uptake=0, step=6), YEARS),
    "Treatment starts late": (Waiting(10_000), {}),
    "Treatment starts late, a small cohort": (Waiting(2000, wait=0.5), KM),
    "Treatment starts a little late, a large cohort": (Waiting(40_000, wait=0.1), KM | RMST),
    "The sick enter sooner": (LateEntry(8000, sick_enter=0.8), {}),
    "The sick enter a little sooner": (LateEntry(3000, sick_enter=0.5), {}),
    "The sick enter slightly sooner, a large cohort": (LateEntry(10_000, sick_enter=0.25), {}),
    "An indicator for 30% of a strong confounder": (Gaps(5000), INDICATOR),
    "An indicator for 15% of a strong confounder": (Gaps(10_000, lacking=0.15), INDICATOR | KM),
    "Early deaths fall over the years; doubly robust": (Improving(20_000, early=0.12), YEARS | ROBUST),
    "Early deaths fall a little; doubly robust": (Improving(8000, early=0.08), YEARS | ROBUST),
    "Care changes on one date; doubly robust": (Improving(20_000, care=0.4), YEARS | ROBUST),
    "Care changes a little on one date; doubly robust": (Improving(10_000, care=0.25), YEARS | ROBUST),
    "Nobody without a node is treated": (NodePositive(3000), {}),
    "Nobody without a node is treated, and they are few": (NodePositive(1000, zeros=0.15), KM),
    "IPW; a c-statistic of 0.87": (Cohort(2000, 3), IPW),
}
BENIGN: Cases = {
    "Plain, a small cohort": (Cohort(300), {}),
    "Plain, a small cohort; IPW, three times": (Cohort(300), IPW | KM | {"times": [3, 6, 10]}),
    "Plain; augmented RMST": (Cohort(2000), RMST | {"outcome": X}),
    "Plain, a large cohort": (Cohort(400_000), {}),
    "Closing date, no trend; IPW Kaplan-Meier": (ClosingDate(40_000, 0), YEARS | KM | IPW),
    "Closing date, no trend, the year ignored by the arms": (ClosingDate(10_000, 0, uptake=0), YEARS),
    "Closing date, a time that all reach": (ClosingDate(40_000), {"times": 12}),
    "Closing date; g-formula": (ClosingDate(10_000), YEARS | G_FORMULA | {"outcome": "severity + year"}),
    "Closing date; doubly robust": (ClosingDate(10_000), YEARS | ROBUST),
    "The sick drop out, modelled; hazards": (Cohort(5000, sick_leave=0.8), KM | {"censoring": X}),
    "The sick drop out, modelled; the default": (Cohort(2000, sick_leave=0.6), {"censoring": "x1"}),
    "The sick drop out; doubly robust": (Cohort(2000, sick_leave=0.8), ROBUST),
    "One arm drops out; Kaplan-Meier": (Cohort(10_000, arm_leaves=1.5), KM),
    "One arm drops out; strata": (Cohort(2000, arm_leaves=1.5), {"strata": "arm"}),
    "A trial; residual": (Cohort(600, 0), TRIAL),
    "A trial; augmented": (Cohort(3000, 0), TRIAL | {"estimator": "augmented"}),
    "One arm of a trial drops out, modelled": (Cohort(3000, 0, arm_leaves=1), TRIAL | {"censoring": "1"}),
    "A square, modelled": (Cohort(5000, **SQUARE), {"propensity": "x1 + I(x1**2) + x2 + x3"}),
    "A square that only predicts the outcome": (Cohort(5000, shape_effects=(0, 0.4)), {}),
    "A square that only predicts the arm": (Cohort(5000, prognosis=0.2, shape_effects=(0.4, 0)), KM | IPW),
    "A threshold, modelled": (Cohort(10_000, **THRESHOLD), KM | {"propensity": "x1 + I(x1 > 0.8) + x2 + x3"}),
    "IPW; Cao, gamma 1": (Cao(1000, 1), IPW | {"times": 5}),
    "Overlap weights; Cao, gamma 5": (Cao(1000, 5), {"times": 5}),
    "Overlap weights; Zeng, poor overlap": (Zeng(2000, "A", "poor"), RMST | {"times": 20}),
    "Competing risks; Deng": (Deng(2000, hazards="tables"), {"times": [2, 4]}),
    "Sixty clusters in each arm": (Cohort(3000, sites=(60, 60)), {"cluster": "site"}),
    "A spline in mid follow-up": (Cohort(5000), {"method": "spline-hazard"}),
    "Proportional hazards; g-formula": (Cohort(2000), G_FORMULA | {"times": [3, 10]}),
    "Proportional hazards; weighted Cox": (Cohort(2000, prognosis=0.2), {"method": "weighted-cox"}),
    "Rare events": (Cohort(5000, rate=0.0008), {}),
    "The default grid, a small cohort": (Cohort(300), {"times": None}),
    "The default grid; Kaplan-Meier": (Cohort(5000), KM | {"times": None}),
    "The demo": (Registry(), RMST | {"times": [24, 60]}),
    "Plain; a doubly robust fit's hazard ratio": (Cohort(3000, effect=0), ROBUST | RATIO),
    "One arm drops out; the hazard ratio": (Cohort(1000, effect=0, arm_leaves=1), KM | RATIO),
    "Plain; the medians of a fit at an early time": (Cohort(3000), MEDIAN | {"times": 2}),
    "The sick drop out; doubly robust medians": (Cohort(1500, sick_leave=0.6), ROBUST | MEDIAN | {"times": 2}),
    "A quarter dropped by chance": (Gaps(3000, lacking=0.25), DROP),
    "A tenth dropped by chance, a small cohort": (Gaps(600, lacking=0.1), DROP | KM),
    "Follow-up in whole months": (Coarse(5000, 0, uptake=0, step=1), YEARS | KM),
    "A strong effect from the start": (Cohort(20_000, effect=1), KM),
    "Entry that says nothing": (LateEntry(5000), {}),
    "An indicator for a covariate that does not confound": (Gaps(5000, confounding=0), INDICATOR),
    "An indicator for 3% of a confounder": (Gaps(2000, lacking=0.03), INDICATOR),
    "Imputed; 30% of a strong confounder missing by another covariate": (Gaps(2000, by="x2"), IMPUTE),
    "Imputed; gaps commoner among early deaths": (Gaps(2000, lacking=0.2, by="death"), IMPUTE),
    "Early deaths as common in every year; doubly robust": (Improving(10_000), YEARS | ROBUST),
    "Patients without a node are treated too": (NodePositive(3000, barred=False), {}),
    "Nobody without a node is treated, and the model knows": (
        NodePositive(3000),
        {"propensity": "I(x1 < 1) + np.log1p(x1) + x2 + x3"},
    ),
    "300 hospitals as a factor": (Hospitals(6000), {}),
    "IPW; a c-statistic of 0.8": (Cohort(2000, 2), IPW),
    "IPW; a c-statistic of 0.8, a large cohort": (Cohort(10_000, 2), IPW | KM),
}


@dataclass(frozen=True)
class Rates:
    """Shares of the intervals that miss, and that miss without a word; of the calls that are told; and why they are."""

    missed: float
    silent: float
    told: float
    reasons: Counter[str]


def _misses(fit: fp.Effects, member: str | None, q: float, truth: Any) -> list[Any]:
    def outside(true: Any, found: pd.DataFrame) -> Any:
        return (true < found["lower"]) | (true > found["upper"])

    if member == "hazard_ratios":
        return [outside(1.0, fit.hazard_ratios())]  # These designs' arms do not differ.
    if member == "quantiles":
        return [outside(truth, fit.quantiles(q)), outside(np.diff(truth)[0], fit.quantile_contrasts(q))]
    if truth is None:
        return [[False]]
    contrasts = fit.contrasts()
    gaps = [truth[time, arm] - truth[time, base] for arm, base, time in contrasts.iloc[:, :3].itertuples(index=False)]
    return [outside(truth.to_numpy(), fit.arms()), outside(np.array(gaps), contrasts)]


def _one(design: Any, options: dict[str, Any], truth: Any, seed: int) -> tuple[float, list[str]]:
    """With a ``member``, only its own intervals and warnings count."""
    options = dict(options)
    member, q = options.pop("member", None), options.pop("q", 0.5)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", fp.DiagnosticWarning)
        try:
            fit = chosen("trust", options)[0].function(design.sample(seed), **options)
            if member is not None:
                seen.clear()
            missed = np.concatenate(_misses(fit, member, q, truth))
        except (fp.InputError, fp.FitError):
            return 0.0, ["refused"]
    return float(missed.mean()), sorted(
        {found.message.check for found in seen if found.category is fp.DiagnosticWarning}
    )


def rates(design: Any, own: dict[str, Any], samples: int, jobs: int | None = None) -> Rates:
    """The intervals are those of the arms and of their differences."""
    options = {name: value for name, value in (design.options | {"times": 10} | own).items() if value is not None}
    truth = None
    if options.get("member") == "quantiles":
        times = np.linspace(0, 100 if isinstance(design, ClosingDate) else 25, 101)
        risks = 1 - design.truth(times)["truth"].to_numpy().reshape(-1, 2).T
        truth = np.array([np.interp(options.get("q", 0.5), risk, times) for risk in risks])
    elif "times" in options and hasattr(design, "truth"):
        weights = options.get("weights", "overlap") if "propensity" in options else "ipw"
        found = design.truth(
            options["times"], options.get("estimand", "survival"), cause=options.get("cause"), weights=weights
        )
        truth = found.set_index(["time", "arm"])["truth"]
    results = map_tasks(_one, (design, options, truth), range(samples), jobs, "Trust")
    missed, told = np.array([share for share, _ in results]), np.array([bool(reasons) for _, reasons in results])
    return Rates(
        missed.mean(), (missed * ~told).mean(), told.mean(), Counter(why for _, reasons in results for why in reasons)
    )


def _rows(cases: Cases, hostile: bool, flags: argparse.Namespace) -> list[list[str]]:
    rows = []
    for name, (design, options) in cases.items():
        if flags.only is None or re.search(flags.only, name):
            found = rates(design, options, flags.samples, flags.jobs)
            rate, limit = (found.silent, 0.07) if hostile else (found.told, 0.05)
            judged = f"{100 * rate:.1f}" if rate <= limit else f"**{100 * rate:.1f}**"
            reasons = ", ".join(
                f"{why} {100 * count / flags.samples:.0f}" for why, count in found.reasons.most_common(3)
            )
            middle = [f"{100 * found.missed:.1f}"] if hostile else []
            rows.append([name, f"{design.n:,}", *middle, judged, reasons])
            print(*rows[-1], f"(missed {100 * found.missed:.1f})", sep=" | ", flush=True)
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=-1, help="workers (default: one on each core)")
    parser.add_argument("--only", help="print the designs whose names match this pattern, and write nothing")
    flags = parser.parse_args()
    hostile, benign = _rows(HOSTILE, True, flags), _rows(BENIGN, False, flags)
    if flags.only is None:
        write(
            "validation.md",
            "hostile",
            table(["Hostile design", "Rows", "Misses", "Silent misses", "Calls that warn"], hostile),
        )
        write("validation.md", "benign", table(["Benign design", "Rows", "False alarms", "By check"], benign))
