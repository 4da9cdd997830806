"""The numbers of every design under its less usual options. Run as a script, it prints them for a pin."""

import json
import sys
import warnings

import numpy as np
import pandas as pd

import fastpseudo as fp
from tests.release.offer import plain_table
from tests.support import ROLES, cohort


def with_gaps(data, column, patient):
    return data.assign(**{column: data[column].mask(patient % 9 == 0)})


def calls():
    """Each as its entry point, its table and its keywords."""
    plain, late, visits = cohort(400), fp.simulate.LateStart(500, 3, timing=0.5), fp.simulate.Visits(500, 6)
    admissions = fp.simulate.Admissions(400, sick_leave=0.3)
    starts, periods, events = late.sample(1), visits.sample(1), admissions.sample(1)
    periods, events = (data.assign(out=data["id"] % 11 == 0, n=1 + data["id"] % 2) for data in (periods, events))
    baseline, counted = ROLES | {"times": [3, 6]}, {"exclude": {"refused": "out"}, "frequency": "n"}
    grace, emulation = late.options | {"times": [8, 20]}, visits.options | {"times": [2, 5]}
    history, imputed = admissions.options | {"times": [1, 3]}, {"missing": fp.Imputation(2)}
    strategies = {"never": "never", "by 2": "by_period_2"}
    return {
        "baseline": (fp.estimate, plain, baseline | {"propensity": "x1 + x2", "cluster": "site", "landmark": 1}),
        "imputed": (fp.estimate, with_gaps(plain, "x1", plain.index), baseline | imputed | {"propensity": "x1 + x2"}),
        "trial": (fp.estimate_trial, plain, baseline | {"covariates": "x1 + x2", "learner": "cox", "censoring": "x1"}),
        "grace": (fp.estimate, starts, grace | {"method": "kaplan-meier", "trim": ("symmetric", 0.1)}),
        "grace, imputed": (fp.estimate, with_gaps(starts, "x1", starts.index), grace | imputed | {"timing": "x2"}),
        "intention to treat": (fp.emulate, periods, emulation | counted | {"adherence": None}),
        "per protocol": (fp.emulate, periods, emulation | {"eligible": "naive", "cap": 2, "estimand": "rmst"}),
        "strategies": (fp.emulate, periods, emulation | {"strategies": strategies, "weights": "ipw"}),
        "count": (fp.estimate_history, events, history | counted | {"censoring": "x"}),
        "state": (fp.estimate_history, with_gaps(events, "x", events["id"]), history | imputed | {"estimand": "state"}),
    }


def tables():
    members = {
        "arms": lambda fit: fit.arms(band=True),
        "contrasts": lambda fit: fit.contrasts("ratio", small_sample=True),
        "bootstrap": lambda fit: fit.bootstrap(3, seed=0).arms(),
        "hazard ratios": lambda fit: fit.hazard_ratios(),
        "quantiles": lambda fit: fit.quantiles(0.1),
        "coefficients": lambda fit: fit.coefficients(),
        "weights": lambda fit: pd.DataFrame({"weight": np.asarray(fit.weights)[:4]}),
        "balance": lambda fit: fit.balance(),
        "follow-up": lambda fit: fit.follow_up(),
        "flow": lambda fit: fit.flow(),
        "adherence": lambda fit: fit.adherence(),
    }
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.DiagnosticWarning)
        for name, (entry_point, data, keywords) in calls().items():
            fit = entry_point(data, **keywords)
            for member, table_of in members.items():
                try:
                    found[f"{name}: {member}"] = plain_table(table_of(fit))
                except fp.InputError:  # Not every design has every table.
                    continue
    return found


if __name__ == "__main__":
    lines = (f" {json.dumps(name)}: {json.dumps(table)}" for name, table in tables().items())
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
