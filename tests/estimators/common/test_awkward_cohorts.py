"""Small awkward cohorts give finite results or one of our errors, and respect the symmetries of the problem."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastpseudo as fp
from tests.support import METHODS, analyse, every_model, numbers

SEEDS = 60


def awkward(seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    count = pick(2, 3, 5, 8, 15, 30, 60)
    time = pick(
        rng.integers(0, 4, count) * 1.0, rng.exponential(size=count), np.ones(count), rng.lognormal(0, 4, count)
    )
    data = pd.DataFrame(
        {
            "time": time,
            "event": (rng.random(count) < pick(0, 0.2, 0.6, 0.9, 1)) * rng.integers(1, pick(2, 2, 3), count),
            "arm": rng.permutation(count) % pick(2, 2, 3),
            "x1": pick(rng.normal(size=count), rng.standard_cauchy(count), np.zeros(count), time),
            "x2": rng.random(count) < pick(0.1, 0.5),
            "c": rng.lognormal(0, 1, count),
            "site": rng.permutation(count) % 4,
        }
    )
    options = {
        "covariates": pick([], ["x1"], ["x2"], ["x1", "x2"]),
        "estimand": pick("survival", "rmst", "cif", "rmtl"),
        "times": np.quantile(time, pick([0.5], [0, 0.3], [0.2, 0.7], [1])),
        "censored": 0,
    }
    options |= {"cause": 1} if options["estimand"] in ("cif", "rmtl") else {}
    options |= pick({}, {}, {"cluster": "site"}, {"sample_weight": "c"})
    target = {"weights": pick("overlap", "ipw", "matching", "entropy")}
    target |= pick({}, {}, {}, {"trim": (pick("symmetric", "truncate"), 0.11)})
    return data, options, target, pick("identity", "identity", "log", "logit", "cloglog")


def attempt(entry, data, options):
    try:
        return analyse(entry, data, **options)
    except (fp.InputError, fp.FitError):
        return None


def case(entry, seed):
    data, options, target, link = awkward(seed)
    if entry == "regress":
        options["link"] = link
    elif entry in ("pseudo, outcome", "pseudo-standardized"):
        options["outcome"] = fp.Outcome(options["covariates"], link)
    return data, options | (target if entry in METHODS else {})


@every_model
def test_results_are_finite_or_the_error_is_ours(entry):
    fits = [fit for seed in range(SEEDS) if (fit := attempt(entry, *case(entry, seed))) is not None]
    assert len(fits) > SEEDS / 5
    for fit in fits:
        if entry == "regress":
            tables = [fit.coefficients(), fit.covariance()]
        else:
            tables = [fit.arms(band=True), fit.contrasts(small_sample=True), *fit.test(), fit.overlap(), fit.scores]
        assert all(np.isfinite(table.select_dtypes("number")).all(axis=None) for table in tables), fit
        assert "nan" not in str(fit).split()


def test_pseudo_observations_are_finite_or_the_error_is_ours():
    for seed in range(5 * SEEDS):
        data, options, _, _ = awkward(seed)
        options = {name: options[name] for name in options.keys() & {"estimand", "times", "censored", "cause"}}
        values = attempt("fp.pseudo", data, options | {"strata": data["x2"] if seed % 2 else None})
        assert np.isfinite(values).all() if values is not None else (data["event"] != 1).all()


@every_model
@pytest.mark.parametrize("change", ["shuffle", "rename", "rescale"])
def test_symmetries(entry, change):
    compared = 0
    for seed in range(SEEDS):
        data, options = case(entry, seed)
        fit = attempt(entry, data, options)
        # A fit whose maximum lies at infinity stops somewhere on the way there, and has said so.
        if fit is None or "limit of the fit" in " ".join(str(fit).split()):
            continue
        # Rows with equal covariates are dealt into folds by their position.
        if entry == "trial" and change == "shuffle" and data[options["covariates"]].assign(one=1).duplicated().any():
            continue
        expected = numbers(fit)
        if change == "shuffle":
            found = numbers(analyse(entry, data.sample(frac=1, random_state=seed), **options))
        elif change == "rename" and entry != "regress":
            expected = fit.arms()[["estimate", "se"]].to_numpy()
            arms = analyse(entry, data.assign(arm=data["arm"].map({0: "z", 1: "y", 2: "x"})), **options).arms()
            found = arms[["estimate", "se"]].to_numpy().reshape(len(options["times"]), -1, 2)[:, ::-1].reshape(-1, 2)
        elif change == "rename":
            found = numbers(analyse(entry, data.assign(site="ward " + data["site"].astype(str)), **options))
        else:
            timed = options["estimand"] in ("rmst", "rmtl")
            if timed and options.get("link") == "log":
                continue
            scaled = analyse(
                entry, data.assign(time=data["time"] * 365.25), **options | {"times": options["times"] * 365.25}
            )
            found = numbers(scaled) / (365.25 if timed else 1)
        assert_allclose(found, expected, rtol=1e-6, atol=1e-7 * max(1, np.abs(expected).max()), err_msg=f"seed {seed}")
        compared += 1
    assert compared >= 5
