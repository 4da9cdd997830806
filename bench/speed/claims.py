"""A study from claims, by a timeline and by plain pandas: ``python -m bench.speed.claims``. Needs Linux.

It rewrites that table in docs/performance.md.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from pyarrow import parquet

import fastpseudo as fp

from ..markdown import table, write
from .resources import gigabytes, python
from .timing import seconds

CONDITIONS = {"diabetes": "E11.9"} | {f"condition_{number}": f"C{number:04}" for number in range(17)}
OUTCOMES = {"stroke": "I63.9"} | {f"control_{number}": f"N{number:02}" for number in range(1, 50)}


def write_claims(folder: Path, patients: int) -> int:
    """Write a database, and return its number of records."""
    fp.simulate.claims(patients, 0, folder=folder).patients.to_parquet(folder / "patients.parquet")
    return sum(parquet.read_metadata(file).num_rows for file in folder.glob("*/*.parquet"))


def by_timeline(folder: Path) -> pd.DataFrame:
    """New users, with 20 covariates, the codes and 50 outcomes."""
    drugs = fp.Records(folder / "dispensings", date="date", code="drug", supply="supply")
    diagnoses = fp.Records(folder / "diagnoses", date="date", code="code")
    study = fp.Timeline(folder / "patients.parquet", id="patient", start="enrolled", end="left", death="died")
    study = study.treatment({name: drugs.matching(name) for name in "AB"}, gap=30).new_users(washout=365)
    for name, code in CONDITIONS.items():
        study = study.had(name, diagnoses.matching(code))
    study = study.count("visits", diagnoses, within=365).codes("history", diagnoses, within=365)
    study = study.latest("creatinine", fp.Records(folder / "labs", date="date", value="result"), within=365)
    return study.outcomes({name: diagnoses.matching(code) for name, code in OUTCOMES.items()}).patients()


def by_pandas(folder: Path) -> pd.DataFrame:
    """The same table, with one merge for each table of records, and without any check of them."""
    study = pd.read_parquet(folder / "patients.parquet").set_index("patient")
    first = pd.read_parquet(folder / "dispensings").sort_values("date").groupby("patient").first()
    study = study.assign(time_zero=first["date"], treatment=first["drug"], last=study[["left", "died"]].min(axis=1))
    year = pd.Timedelta(days=365)
    study = study[(study["time_zero"] >= study["enrolled"] + year) & (study["time_zero"] < study["last"])]
    days, columns = study[["time_zero", "last"]].reset_index(), {}
    diagnoses, labs = (pd.read_parquet(folder / name).merge(days, on="patient") for name in ("diagnoses", "labs"))
    before = diagnoses[diagnoses["date"] <= diagnoses["time_zero"]]
    for name, code in CONDITIONS.items():
        columns[name] = study.index.isin(before.loc[before["code"] == code, "patient"])
    recent = before[before["date"] >= before["time_zero"] - year]
    columns["visits"] = recent.groupby("patient")["date"].nunique().reindex(study.index, fill_value=0)
    pairs = recent[["patient", "code"]].drop_duplicates().astype({"code": str})
    pairs = pairs[pairs.groupby("code")["patient"].transform("size") >= 10]
    columns["history"] = pairs.sort_values("code").groupby("patient")["code"].agg(list)
    labs = labs[labs["date"].between(labs["time_zero"] - year, labs["time_zero"])]
    columns["creatinine"] = labs.groupby(["patient", "date"])["result"].mean().groupby("patient").last()
    after = diagnoses[(diagnoses["date"] > diagnoses["time_zero"]) & (diagnoses["date"] <= diagnoses["last"])]
    for name, code in OUTCOMES.items():
        day = after[after["code"] == code].groupby("patient")["date"].min().reindex(study.index)
        columns[f"{name}_days"] = (day.fillna(study["last"]) - study["time_zero"]).dt.days
        columns[name] = np.where(day.notna(), 1, 2 * study["died"].notna())
    return study.join(pd.DataFrame(columns, study.index)).reset_index()


WORK = {"Timeline": by_timeline, "pandas": by_pandas}


def _compared(sizes: list[int]) -> str:
    rows = []
    for patients in sizes:
        with tempfile.TemporaryDirectory() as folder:
            records = write_claims(Path(folder), patients)
            for name in WORK:
                found = [python("-m", "bench.speed.claims", "--one", name, folder).split() for _ in range(2)]
                time, peak = np.array(found, float).min(axis=0)
                rows.append([f"{patients:,}", f"{records:,}", name, f"{time:.1f}", f"{peak:.1f}"])
                print(rows[-1], flush=True)
    return table(["Patients", "Records", "By", "Seconds", "Peak, GB"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patients", type=int, nargs="*", default=[100_000, 1_000_000])
    parser.add_argument("--one", nargs=2, metavar=("WORK", "FOLDER"), help="time one piece of work in this process")
    flags = parser.parse_args()
    warnings.simplefilter("ignore")
    if flags.one:
        print(seconds(lambda: WORK[flags.one[0]](Path(flags.one[1]))), gigabytes("VmHWM"))
    else:
        write("performance.md", "claims", _compared(flags.patients))
