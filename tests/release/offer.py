"""What a release offers: its names, flags, exit codes, columns, keys and numbers.

``python tests/release/offer.py > tests/release/VERSION.json`` records the installed release. This file uses only public
names, and makes its own data, so that it runs against any release.
"""

import contextlib
import inspect
import io
import json
import re
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fastpseudo as fp
import fastpseudo_kernels as kernels
from fastpseudo.cli import main

ROLES = {"time": "time", "event": "event", "treatment": "arm"}
X = "x1 + x2"
CALLS = {
    "crude": {"propensity": None},
    "survival": {},
    "rmst, ipw": {"estimand": "rmst", "weights": "ipw"},
    "cif, treated": {"estimand": "cif", "cause": 2, "weights": "treated", "focal": 1},
    "rmtl, matching": {"estimand": "rmtl", "cause": 1, "weights": "matching"},
    "entropy, strata": {"weights": "entropy", "strata": "arm"},
    "own tilt": {"weights": lambda scores: scores.prod(axis=1)},
    "formula": {"propensity": "cr(x1, df=3) + C(x2) * c"},
    "trimmed": {"trim": ("symmetric", 0.2)},
    "clusters": {"cluster": "site"},
    "sampling weights": {"sample_weight": "c"},
    "censoring": {"censoring": X},
    "pooled censoring": {"censoring": fp.Censoring("x1 + arm", by_arm=False)},
    "augmented": {"outcome": X},
    "augmented, cloglog": {"outcome": fp.Outcome(X, "cloglog")},
    "nelson-aalen": {"method": "nelson-aalen", "censoring": "x1", "estimand": "cumhaz", "cause": 1},
    "kaplan-meier": {"method": "kaplan-meier", "estimand": "rmst"},
    "pseudo-standardized": {"method": "pseudo-standardized", "outcome": X},
    "cox-standardized": {"method": "cox-standardized", "outcome": X, "estimand": "rmst"},
    "cox-standardized, no scores": {"method": "cox-standardized", "outcome": X, "propensity": None},
    "weighted-cox": {"method": "weighted-cox"},
    "spline-hazard": {"method": "spline-hazard"},
}
TWO_ARMS = {
    "probit": {"propensity": fp.Propensity(X, "probit")},
    "asymmetric": {"trim": ("asymmetric", 0.05)},
    "truncate": {"trim": ("truncate", 0.05), "weights": "ipw"},
}


def cohort(arms=3, seed=0, count=900):
    """From the legacy generator, whose stream numpy never changes."""
    rng = np.random.RandomState(seed)
    x1, x2 = rng.normal(size=count), rng.randint(0, 2, count)
    arm = (np.outer(0.6 * x1 - 0.4 * x2, np.linspace(0, 1, arms)) + rng.gumbel(size=(count, arms))).argmax(axis=1)
    failure, censoring = rng.exponential(7 * np.exp(-0.4 * x1 + 0.1 * arm)), np.minimum(rng.exponential(12, count), 9)
    event = (failure <= censoring) * rng.randint(1, 3, count)
    rest = {"arm": arm, "x1": x1, "x2": x2, "c": rng.uniform(0.5, 2, count), "site": rng.randint(0, 40, count)}
    return pd.DataFrame({"time": np.minimum(failure, censoring).round(1) + 0.1, "event": event} | rest)


def _parameters(function):
    return [
        [name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
    ]


def names():
    """Each public name's parameters, or None for an attribute."""
    found = {}
    for module in (fp, fp.simulate, kernels):
        for name in module.__all__:
            value, key = getattr(module, name), f"{module.__name__}.{name}"
            made_by_us = name in ("Analyses", "Effects", "Regression", "Subgroups")
            takes_none = made_by_us or inspect.ismodule(value) or name.endswith(("Error", "Warning"))
            found[key] = None if takes_none else _parameters(value)
            if inspect.isclass(value):
                bases = [base.__name__ for base in value.__mro__[1:] if base.__module__ == "builtins"]
                found |= {f"{key} is a {base}": None for base in bases}
                for member in dir(value):
                    if not member.startswith("_") and not hasattr(Exception, member):
                        own = getattr(value, member)
                        found[f"{key}.{member}"] = _parameters(own) if inspect.isfunction(own) else None
    return found


def _command(*words):
    out = io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(io.StringIO()):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
    return status, out.getvalue()


def _csv(text):
    table = pd.read_csv(io.StringIO(text), dtype={"arm": object, "reference": object})
    return table.fillna({"reference": "", "time": -1.0, "p_value": -1.0})


def _keys(value, path=""):
    if isinstance(value, dict):
        return sorted(
            {key for name, part in value.items() for key in [f"{path}/{name}", *_keys(part, f"{path}/{name}")]}
        )
    return _keys(value[0], path) if isinstance(value, list) and value else []


def command_line():
    """The flags and the JSON's keys, which may grow; the exit codes; and the tables that are printed."""
    with tempfile.TemporaryDirectory() as folder:
        data = cohort()
        data.assign(tell=data["arm"]).to_csv(path := Path(folder) / "cohort.csv", index=False)
        call = ["estimate", path, *(f"--{role}={name}" for role, name in ROLES.items()), "--times", 3, 6]
        cox = [*call, "--method", "weighted-cox", "--propensity", X]
        lists = {
            f"flags of {command or 'fastpseudo'}": sorted(
                set(re.findall(r"(?:^  |, )(--[\w-]+)", _command(*command.split(), "--help")[1], re.MULTILINE))
            )
            for command in ("", "demo", "estimate", *["emulate", "estimate-history"] * hasattr(fp, "emulate"))
        }
        lists["json"] = _keys(json.loads(_command(*cox, "--format", "json")[1]))
        lists["json, censoring"] = _keys(json.loads(_command(*call, "--censoring", "x1", "--format", "json")[1]))
        codes = {
            "success": _command(*call)[0],
            "version": _command("--version")[0],
            "unknown flag": _command(*call, "--nonsense")[0],
            "bad input": _command(*call, "--cluster", "nowhere")[0],
            "no file": _command("estimate", Path(folder) / "absent.csv", *call[2:])[0],
            "no fit": _command(*call, "--propensity", "tell")[0],
        }
        tables = {
            f"csv of {name}": _csv(_command(*words, "--format", "csv")[1])
            for name, words in (("the default", call), ("weighted-cox", cox), ("the demo", ["demo", "--rows", 4000]))
        }
    return lists, codes, tables


def _comparisons(data):
    call = ROLES | {"propensity": X, "times": [3, 6]}
    fits = {name: fp.estimate(data, **call | options) for name, options in CALLS.items()}
    fits |= {name: fp.estimate(cohort(2), **call | options) for name, options in TWO_ARMS.items()}
    for estimator in ("crude", "augmented", "residual", "model"):
        fits[f"trial, {estimator}"] = fp.estimate_trial(
            data, **ROLES, times=[3, 6], covariates=X, learner="cox", estimator=estimator, replicates=5
        )
    fits["bootstrap"] = fits["censoring"].bootstrap(8, seed=1)
    fits["bootstrap of clusters"] = fits["clusters"].bootstrap(8, seed=1)
    fits["pool"] = fp.pool([fp.estimate(data.assign(x1=cohort(seed=k)["x1"] + data["x1"]), **call) for k in (1, 2, 3)])
    return fits


def tables():
    data = cohort()
    fits, found = _comparisons(data), {}
    for name, fit in fits.items():
        found |= {f"{name}: arms": fit.arms(), f"{name}: contrasts": fit.contrasts()}
    fit, few = fits["censoring"], slice(None, None, 150)
    regression = fp.regress(data, time="time", event="event", covariates="arm + x1", times=[3, 6], link="cloglog")
    design, outcomes = fp.simulate.Cao(300), (data["time"], data["event"])
    return found | {
        "default grid": fp.estimate(data, **ROLES).arms()[::25],
        "ratios": fit.contrasts("ratio", 1, 0.9),
        "small sample": fit.contrasts(small_sample=True),
        "band": fit.arms(band=True),
        "band of contrasts": fit.contrasts(band=True),
        "average": fit.average(3, 5),
        "wald": fit.test().at_times,
        "supremum": fit.test().curves,
        "balance": fit.balance(),
        "overlap": fits["trimmed"].overlap(),
        "censoring": fit.censoring(),
        "propensity coefficients": fit.coefficients(),
        "censoring coefficients": fit.coefficients("censoring"),
        "outcome coefficients": fits["cox-standardized"].coefficients("outcome"),
        "hazard ratios": fits["weighted-cox"].hazard_ratios(),
        "weights": fit.weights[few],
        "scores": fit.scores[few],
        "influence": fit.influence(3)[few],
        "predictions": fits["trial, residual"].predictions[few, 0],
        "regression": regression.coefficients(exponentiate=True),
        "regression covariance": regression.covariance(),
        "regression influence": regression.influence()[few],
        "pseudo": fp.pseudo(*outcomes, [3, 6], estimand="rmtl", cause=2)[few],
        "kernel pseudo": kernels.pseudo_observations(*outcomes, [3], method="infinitesimal")[few],
        "kernel first": kernels.first_derivative(*outcomes, [3])[few],
        "kernel second": kernels.second_derivative(*outcomes, [3], data["x1"])[few],
        "kernel risk table": kernels.risk_table(*outcomes).at_risk[::20],
        "kernel cox": kernels.CoxFit(*outcomes, data[["x1", "x2"]]).coefficients,
        "kernel operator": kernels.CensoringOperator([0.1, 0.5], [1, 2, 3], [1, 2, 2]).matvec([1, 1, 1]),
        "registry": fp.simulate.registry(3),
        "sample": design.sample(0)[:3],
        "study": fp.simulate.study(design, {"overlap": {}}, 3, times=2).drop(columns="warned"),
    }


def tables_since_0_2():
    data, two = cohort(), cohort(2)
    call = ROLES | {"propensity": X, "times": [3, 6]}
    late = data.assign(entry=(data["time"] * (data["site"] % 3) / 4).round(2))
    start = pd.Timestamp("2010-01-01") + pd.to_timedelta(data["site"], "D")
    dated = data.assign(start=start, time=start + pd.to_timedelta((data["time"] * 30).round(), "D"))
    fits = {
        "doubly robust": fp.estimate(data, **call, method="doubly-robust"),
        "doubly robust, rmtl": fp.estimate(data, **call, method="doubly-robust", estimand="rmtl", cause=1),
        "calibrated": fp.estimate(data, **call, calibrate="x1 + c", weights="ipw"),
        "entry": fp.estimate(late, **call, method="kaplan-meier", entry="entry"),
        "landmark": fp.estimate(data, **call, landmark=1, estimand="rmst"),
        "dates": fp.estimate(dated, **call, origin="start", unit="months"),
        "indicator": fp.estimate(data.assign(x1=data["x1"].mask(data["site"] < 3)), **call, missing="indicator"),
    }
    found = {f"{name}: arms": fit.arms() for name, fit in fits.items()}
    fit, groups = fp.estimate(two, **call, method="kaplan-meier"), fp.subgroups(two, by="x2", **call)
    cause = fit.at(4, estimand="cif", cause=1)
    return found | {
        "at": cause.contrasts(),
        "quantiles": fit.quantiles([0.25, 0.5]),
        "quantile contrasts": fit.quantile_contrasts([0.25, 0.5]),
        "marginal ratios": fit.hazard_ratios(until=6),
        "subdistribution ratios": cause.hazard_ratios(subdistribution=True),
        "log-rank": fit.logrank(),
        "proportional hazards": fit.proportional_hazards(),
        "nnt": fit.nnt(),
        "e-values": fit.e_values(),
        "follow-up": fit.follow_up(),
        "flow": fits["landmark"].flow(),
        "table one": fit.table_one(),
        "columns of diagnostics": list(fit.diagnostics())[:7],
        "subgroups": groups.contrasts(),
        "heterogeneity": groups.test(),
    }


def tables_since_0_3():
    data, call, simulate = cohort(2), ROLES | {"propensity": X, "times": [3, 6]}, fp.simulate
    late, visits, admissions = simulate.LateStart(900), simulate.Visits(900), simulate.Admissions(900)
    fits = {
        "grace": fp.estimate(late.sample(0), **late.options, times=24),
        "emulation": fp.emulate(visits.sample(0), **visits.options, eligible="naive", times=4),
        "count": fp.estimate_history(admissions.sample(0), **admissions.options, times=3),
        "frequency": fp.estimate(data.assign(n=1 + data["site"] % 2), **call, frequency="n", weights="ATC", focal=1),
    }
    fits |= {name: fits["count"].at(estimand=name) for name in ("rate", "state", "time-in-state")}
    several = fp.analyses(data, vary={"main": {}, "ipw": {"weights": "ipw"}}, **call)
    return {f"{name}: arms": fit.arms() for name, fit in fits.items()} | {
        "adherence to a grace period": fits["grace"].adherence(),
        "adherence to strategies": fits["emulation"].adherence(),
        "follow-up of trials": fits["emulation"].follow_up(),
        "transitions": fits["count"].transitions(),
        "analyses": several.contrasts(),
        "Gray's test": fp.estimate(data, **call, estimand="cif", cause=1).logrank(subdistribution=True),
        "columns of the results table": list(several.fits["main"].results_table()),
    }


def tables_since_0_4():
    data, claims = cohort(), fp.simulate.claims(2000, 0, codes=20, controls=0)
    fit = fp.estimate(data, **ROLES, propensity=X, times=6)
    drugs = fp.Records(claims.dispensings, date="date", code="drug", supply="supply")
    diagnoses = fp.Records(claims.diagnoses, date="date", code="code")
    study = fp.Timeline(claims.patients, id="patient", start="enrolled", end="left", death="died")
    study = study.treatment({name: drugs.matching(name) for name in "AB"}, gap=30).new_users(washout=365)
    study = study.had("diabetes", diagnoses.matching("E11*")).outcome("stroke", diagnoses.matching("I63*"))
    return {
        "modification": (modification := fit.modification("x1")).coefficients(),
        "test of modification": modification.test(),
        "flow of a timeline": study.flow(),
        "columns of a timeline's patients": list(study.patients()),
        "columns of a timeline's periods": list(study.periods("stroke", days=30)),
        "columns of a timeline's events": list(study.events("stroke")),
    }


def plain_table(table):
    frame = pd.DataFrame(table)
    return {
        str(name): [float(f"{value:.12g}") if isinstance(value, float) else str(value) for value in frame[name]]
        for name in frame
    }


def offer():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.DiagnosticWarning)
        lists, codes, printed = command_line()
        later = tables_since_0_2() if hasattr(fp, "subgroups") else {}
        later |= tables_since_0_3() if hasattr(fp, "emulate") else {}
        later |= tables_since_0_4() if hasattr(fp, "Timeline") else {}
        found = {name: plain_table(table) for name, table in (tables() | printed | later).items()}
    return {"names": names(), "lists": lists, "exit codes": codes, "tables": found}


if __name__ == "__main__":
    parts = [
        f' "{kind}": {{\n' + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
        for kind, part in offer().items()
    ]
    sys.stdout.write("{\n" + "\n },\n".join(parts) + "\n }\n}\n")
