"""The papers' studies, as tables in docs/validation.md: ``python -m bench.validation.document``."""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

import fastpseudo as fp
from fastpseudo.core.log import muted

from ..markdown import table, write
from . import published
from .studies import CAO_WEIGHTS, STUDIES, ZENG_METHODS


def beside(ours: float, theirs: float, decimals: int) -> str:
    return f"{ours:z.{decimals}f} ({theirs:.{decimals}f})"


def span(rates: pd.Series, low: float = 0.93, high: float = 0.97) -> str:
    """In percent, and in bold where some lie outside the limits."""
    text = " to ".join(dict.fromkeys(f"{100 * rate:.1f}" for rate in (rates.min(), rates.max())))
    return text if rates.round(9).between(low, high).all() else f"**{text}**"


def cell(results: pd.DataFrame, **values: Any) -> pd.Series:
    return results[(results[list(values)] == pd.Series(values)).all(axis=1)].squeeze(axis=0)


def coverages(results: pd.DataFrame, columns: str) -> str:
    """The range of coverage over the contrasts, for each design."""
    groups = results.query("kind == 'difference'").groupby(["design", columns], sort=False)["coverage"]
    wide = groups.agg(span).unstack(sort=False).fillna("")
    return table(["Design", *(f"time {name:g}" if columns == "time" else name for name in wide)], wide.itertuples())


def cao_truth() -> str:
    rows = []
    for (weights, gamma), theirs in published.CAO_TRUTH.items():
        truth = fp.simulate.Cao(gamma=gamma).truth([2, 5, 10], "rmst", **CAO_WEIGHTS[weights])
        ours = truth.sort_values(["arm", "time"], ascending=[False, True])["truth"]
        rows.append([weights, gamma, *(beside(*pair, 3) for pair in zip(ours, theirs, strict=True))])
    return table(["Weights", "Gamma", *(f"{arm}, {t}" for arm in ("Treated", "Control") for t in (2, 5, 10))], rows)


def rhc(path: Path) -> str:
    options = {"time": "days", "event": "death", "treatment": "swang1", "estimand": "rmst", "method": "nelson-aalen"}
    options |= {"propensity": ".", "censoring": "."}
    tied, interval, rows = fp.read(path), "{:.2f} ({:.2f}, {:.2f})".format, []
    broken = tied.assign(days=tied["days"] + 1e-7 * tied.groupby("days").cumcount())
    for weights, by_time in published.RHC.items():
        for time, theirs in zip([60, 180, 360, 1943], by_time, strict=True):
            with muted():
                fits = [fp.estimate(data, times=time, **options, **CAO_WEIGHTS[weights]) for data in (tied, broken)]
            ours = (interval(*fit.contrasts().loc[0, ["estimate", "lower", "upper"]]) for fit in fits)
            rows.append([weights, time, *ours, interval(*theirs)])
    return table(["Weights", "Days", "Ours", "Ours, ties broken in row order", "Published"], rows)


def cao(results: pd.DataFrame) -> dict[str, str]:
    rows = []
    for kind, by_weights in published.CAO.items():
        for place, gamma in enumerate((1, 3, 5)):
            where = {"design": f"{kind} {gamma}", "kind": "difference", "time": 5}
            for weights, theirs in by_weights.items():
                ours, (bias, efficiency, coverage) = cell(results, estimator=weights, **where), theirs[place]
                rows.append(
                    [
                        kind,
                        gamma,
                        weights,
                        beside(100 * ours["bias"] / ours["truth"], bias, 1),
                        beside((cell(results, estimator="IPW", **where)["sd"] / ours["sd"]) ** 2, efficiency, 2),
                        beside(100 * ours["coverage"], coverage, 1),
                    ]
                )
    return {
        "cao truth": cao_truth(),
        "cao": table(["Censoring", "Gamma", "Weights", "Bias, %", "Efficiency", "Coverage"], rows),
        "cao coverage": coverages(results.query("estimator == 'overlap'"), "time"),
    }


def zeng(results: pd.DataFrame) -> dict[str, str]:
    rows, augmented = [], []
    for key, (biases, errors, rates) in published.ZENG.items():
        found = cell(results, design=" ".join(key), kind="difference", arm=2, reference=1).set_index("estimator")
        for name, bias, rmse, coverage in zip(ZENG_METHODS, biases, errors, rates, strict=True):
            ours = found.loc[name]
            figures = (
                beside(abs(ours["bias"]), bias, 2),
                beside(ours["rmse"], rmse, 2),
                beside(100 * ours["coverage"], coverage, 1),
            )
            rows.append([" ".join(key), name, *figures, ours["failed"]])
        names = ["IPW", "augmented IPW", "overlap", "augmented overlap", "overlap hazards"]
        augmented.append(
            [" ".join(key), *(f"{found.loc[name, 'rmse']:.2f} at {found.loc[name, 'coverage']:.1%}" for name in names)]
        )
    return {
        "zeng": table(["Design", "Estimator", "Absolute bias", "RMSE", "Coverage", "Failed"], rows),
        "augmentation": table(["Design", *names], augmented),
    }


def zeng_large(results: pd.DataFrame) -> dict[str, str]:
    return {"zeng coverage": coverages(results, "estimator")}


def deng(results: pd.DataFrame) -> dict[str, str]:
    rows = []
    for (n, model, arm), by_time in published.DENG.items():
        for time, (bias, sd, se, coverage) in zip((1, 4, 8), by_time, strict=True):
            ours = cell(results, design=f"{n} {model}", kind="arm", arm=arm, time=time)
            figures = (beside(ours[name], theirs, 3) for name, theirs in (("bias", bias), ("sd", sd), ("mean_se", se)))
            rows.append([n, model, arm, time, *figures, beside(100 * ours["coverage"], coverage, 1)])
    return {
        "deng": table(["Rows", "Propensity", "Arm", "Time", "Bias", "Spread", "Mean SE", "Coverage"], rows),
        "deng coverage": coverages(results[results["design"].str.startswith("2000")], "time"),
    }


def dai(results: pd.DataFrame) -> dict[str, str]:
    rows = []
    for design, found in results.query("kind == 'difference'").groupby("design", sort=False):
        (learner, p, s), crude = design.split(), cell(found, estimator="crude")
        for _, ours in found.iterrows():
            mine = [
                ours["bias"],
                ours["sd"],
                ours["mean_se"],
                (ours["rmse"] / crude["rmse"]) ** 2,
                100 * ours["coverage"],
            ]
            theirs = published.DAI.get((learner, int(p), float(s)), {}).get(ours["estimator"])
            figures = [
                f"{mine[k]:z.{decimals}f}" if theirs is None else beside(mine[k], theirs[k], decimals)
                for k, decimals in enumerate((3, 3, 3, 2, 0))
            ]
            if ours["estimator"] == "model":
                figures[2] = figures[4] = ""
            rows.append([learner, p, s, ours["estimator"], *figures])
    return {
        "dai": table(["Learner", "p", "s", "Estimator", "Bias", "Spread", "Mean SE", "Relative MSE", "Coverage"], rows)
    }


def bands(results: pd.DataFrame) -> dict[str, str]:
    rows = []
    for (design, estimand), found in results.groupby(["design", "estimand"], sort=False):
        for column, samples in (("rate", "1,000"), ("long_rate", "5,000")):
            rates = found.groupby("measure")[column]
            covering = (span(rates.get_group(name)) for name in ("arm band", "contrast band"))
            rejecting = (span(rates.get_group(name), 0.03, 0.07) for name in ("Wald", "supremum"))
            rows.append([design, estimand, samples, *covering, *rejecting])
    return {
        "bands": table(["Design", "Estimand", "Samples", "Arms' bands", "Contrasts' bands", "Wald", "Supremum"], rows)
    }


def small_samples(results: pd.DataFrame) -> dict[str, str]:
    contrasts = results.query("kind == 'difference'")
    rates = contrasts.groupby(["design", "estimator"], sort=False)["coverage"].min().unstack(sort=False) * 100
    names = [f"{weights} {estimand}" for weights in ("overlap", "ipw") for estimand in ("survival", "rmst")]
    rows = [
        [design, *(f"{row[f'{name} False']:.1f} to {row[f'{name} True']:.1f}" for name in names)]
        for design, row in rates.iterrows()
    ]
    return {"small samples": table(["Design and rows", *names], rows)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=STUDIES, default=STUDIES, help="rerun only these studies")
    parser.add_argument("--jobs", type=int, default=-1, help="workers (default: one on each core)")
    parser.add_argument("--cache", type=Path, help="a folder for the raw results; those found in it are not rerun")
    parser.add_argument("--rhc", type=Path, help="the catheterization study: days, death, swang1 and 50 covariates")
    flags = parser.parse_args()
    for name in flags.only:
        saved = flags.cache and flags.cache / f"{name}.csv"
        results = pd.read_csv(saved) if saved and saved.exists() else STUDIES[name](flags.jobs).reset_index(drop=True)
        if saved:
            flags.cache.mkdir(parents=True, exist_ok=True)
            results.to_csv(saved, index=False)
        for place, text in globals()[name](results).items():
            write("validation.md", place, text)
    if flags.rhc:
        write("validation.md", "rhc", rhc(flags.rhc))
