"""Run both sides of the manual's table of equivalents: ``python -m bench.manual.equivalents``.

It needs lifelines, pySEQTarget, and ``Rscript`` with survival and riskRegression.
"""

import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fastpseudo as fp

from ..markdown import table, write
from ..validation.benefit import TIME, Varying

DATA = Varying(competing=0.01).sample(0)
DATA["entry"] = np.minimum(DATA["time"] / 2, DATA.index % 4)
DATA["any"] = DATA["event"] > 0
CRUDE = partial(fp.estimate, DATA, time="time", event="event", treatment="arm", times=TIME, method="kaplan-meier")
WEIGHTED = partial(CRUDE, propensity="x + z + flag", weights="ipw")
Row = tuple[str, str, float, float, str]


def _gap(fit: fp.Effects) -> float:
    return fit.contrasts()["estimate"].iloc[0]


def _ours() -> dict[str, tuple[str, float]]:
    """Return our keywords and our number for each question."""
    fine_and_gray = CRUDE(estimand="cif", cause=1).hazard_ratios(subdistribution=True)
    return {
        "km": ('`method="kaplan-meier", weights="ipw"`', _gap(WEIGHTED())),
        "rmst": ('The same, `estimand="rmst"`', _gap(WEIGHTED(estimand="rmst"))),
        "cif": ('The same, `estimand="cif", cause=1`', _gap(WEIGHTED(estimand="cif", cause=1))),
        "entry": ('`method="kaplan-meier", entry=`', _gap(CRUDE(entry="entry"))),
        "cox": ("`hazard_ratios()`", WEIGHTED().hazard_ratios()["estimate"][0]),
        "logrank": ("`logrank()`", CRUDE().logrank()["statistic"][0]),
        "finegray": ("`hazard_ratios(subdistribution=True)`", fine_and_gray["estimate"][0]),
        "pseudo": (
            '`fp.pseudo(method="infinitesimal")`',
            fp.pseudo(DATA["time"], DATA["event"], TIME, method="infinitesimal")[0, 0],
        ),
        "gformula": (
            '`method="cox-standardized", outcome=`',
            _gap(CRUDE(method="cox-standardized", outcome="x + z + flag")),
        ),
        "iptw": (
            '`weights="ipw", censoring=, estimand="cif"`',
            -_gap(WEIGHTED(event="any", estimand="cif", method="pseudo", censoring="x + z + flag")),
        ),
        "aiptw": ('`method="doubly-robust", weights="ipw"`', _gap(WEIGHTED(method="doubly-robust"))),
    }


_ROBUST = "Our variance is the robust one"
_R_CALLS = {
    "km": ("survival `survfit(weights=)`", ""),
    "rmst": ("survival `summary(rmean=)`", ""),
    "cif": ("survival `survfit` with a factor as the event", ""),
    "entry": ("survival `Surv(entry, time, event)`", ""),
    "cox": ("survival `coxph` on the arm, with stabilized weights", ""),
    "logrank": ("survival `survdiff`", _ROBUST),
    "finegray": (
        "survival `finegray` and `coxph`",
        "It has one censoring curve, and we have one for each arm",
    ),
    "pseudo": ("survival `pseudo`", "Our default is the exact jackknife"),
    "gformula": ('riskRegression `ate(estimator="GFORMULA")`', ""),
    "iptw": (
        'riskRegression `ate(estimator="IPTW")`',
        "We divide by the sum of the weights",
    ),
    "aiptw": ('riskRegression `ate(estimator="AIPTW")`', "We divide by the sum of the weights"),
}


def _in_r(ours: dict[str, tuple[str, float]]) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        DATA.to_csv(path := Path(folder) / "data.csv")
        printed = subprocess.run(
            ["Rscript", Path(__file__).with_suffix(".R"), path], stdout=subprocess.PIPE, check=True, text=True
        )
    for name, value in map(str.split, printed.stdout.splitlines()):
        yield _R_CALLS[name][0], ours[name][0], float(value), ours[name][1], _R_CALLS[name][1]


def _in_lifelines(ours: dict[str, tuple[str, float]]) -> Iterator[Row]:
    import lifelines
    from lifelines.statistics import logrank_test
    from lifelines.utils import restricted_mean_survival_time

    data = DATA.assign(w=WEIGHTED().weights)
    arms = [data[data["arm"] == arm] for arm in (0, 1)]
    curves = [lifelines.KaplanMeierFitter().fit(arm["time"], arm["any"], weights=arm["w"]) for arm in arms]
    late = [lifelines.KaplanMeierFitter().fit(arm["time"], arm["any"], entry=arm["entry"]) for arm in arms]
    causes = [
        lifelines.AalenJohansenFitter(calculate_variance=False).fit(arm["time"], arm["event"], 1, weights=arm["w"])
        for arm in arms
    ]
    data["w"] *= data.groupby("arm")["w"].transform("size")
    cox = lifelines.CoxPHFitter().fit(data[["time", "any", "arm", "w"]], "time", "any", weights_col="w")
    test = logrank_test(arms[0]["time"], arms[1]["time"], arms[0]["any"], arms[1]["any"])
    found = {
        "km": ("`KaplanMeierFitter(weights=)`", np.diff([curve.predict(TIME) for curve in curves])[0]),
        "rmst": (
            "`restricted_mean_survival_time`",
            np.diff([restricted_mean_survival_time(curve, TIME) for curve in curves])[0],
        ),
        "cif": ("`AalenJohansenFitter`", np.diff([curve.predict(TIME) for curve in causes])[0]),
        "entry": ("`KaplanMeierFitter(entry=)`", np.diff([curve.predict(TIME) for curve in late])[0]),
        "cox": ("`CoxPHFitter` on the arm, with stabilized weights", cox.hazard_ratios_.iloc[0]),
        "logrank": ("`logrank_test`", test.test_statistic),
    }
    for name, (call, value) in found.items():
        yield f"lifelines {call}", ours[name][0], value, ours[name][1], _ROBUST * (name == "logrank")


def _in_pyseqtarget() -> Iterator[Row]:
    import polars
    from pySEQTarget import SEQopts, SEQuential

    visits = fp.simulate.Visits(10_000).sample(0)
    data = polars.from_pandas(visits.astype({"naive": int}).rename(columns={"period": "time"}))
    roles: dict[str, Any] = {
        "id": "id",
        "period": "period",
        "event": "event",
        "treatment": "treated",
        "eligible": "naive",
    }
    for method, more in (("ITT", {}), ("censoring", {"adherence": "x + marker"})):
        options = SEQopts(km_curves=True, weighted=bool(more), followup_max=5)
        model = SEQuential(data, "id", "time", "naive", "treated", "event", ["marker"], ["x"], method, options)
        model.expand(), model.fit(), model.survival()
        curves = model.km_data.to_pandas().query("estimate == 'survival'")
        theirs = curves[curves["followup"] == curves["followup"].max()].sort_values("treated")["pred"].diff().iloc[-1]
        fit = fp.emulate(visits, **roles, **more, propensity="x + marker", weights="ipw", times=6)
        ours = '`emulate(eligible=, weights="ipw"' + ", adherence=" * bool(more) + ")`"
        yield (
            f'pySEQTarget `method="{method}"`',
            ours,
            theirs,
            _gap(fit),
            "It fits a pooled logistic outcome model, and we fit none",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    numbers = _ours()
    rows = pd.DataFrame([*_in_r(numbers), *_in_lifelines(numbers), *_in_pyseqtarget()])
    rows[[2, 3]] = rows[[2, 3]].map("{:.4f}".format)
    heading = ["There", "Here", "Their number", "Ours", "Remark"]
    write("equivalents.md", "run", table(heading, rows.itertuples(index=False)))
