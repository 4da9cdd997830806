"""One table of patients, written as each design takes it, so that one test serves them all."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

import fastpseudo as fp
from fastpseudo.core.voice import Added
from tests.support import ROLES

X = ["x1", "x2"]


@dataclass(frozen=True)
class Study:
    """An entry point with its table and keywords. ``scale`` turns a time into the design's unit."""

    function: object
    data: pd.DataFrame
    keywords: dict
    scale: float = 1.0

    def fit(self, data=None, **changes):
        keywords = {name: value for name, value in (self.keywords | changes).items() if value is not None}
        return self.function(self.data if data is None else data, **keywords)

    def following(self, remedy):
        """The study after a remedy, or None if that leaves something for the user to choose."""
        if not remedy.changes or any(value is ... for value in remedy.changes.values()):
            return None
        changes = dict(remedy.changes)
        for keyword, value in remedy.changes.items():
            if isinstance(value, Added):
                earlier = self.keywords.get(keyword) or []
                changes[keyword] = " + ".join([*([earlier] if isinstance(earlier, str) else earlier), *value.terms])
        return replace(self, keywords=self.keywords | changes)


def baseline(patients, time, covariates):
    return Study(fp.estimate, patients, ROLES | {"propensity": covariates, "method": "kaplan-meier", "times": time})


def randomized(patients, time, covariates):
    keywords = {"covariates": covariates, "learner": "cox", "folds": 2, "times": time}
    return Study(fp.estimate_trial, patients, ROLES | keywords)


def grace(patients, time, covariates):
    """Treatment starts early in a short grace period, at a time that goes with a covariate."""
    share = np.abs(np.sin(1000 * patients["x2"].fillna(0) + 7 * patients["time"]))
    started = (np.minimum(patients["time"], time / 100) * share).where(patients["arm"] != patients["arm"].min())
    study = baseline(patients.assign(started=started), time, covariates)
    return replace(study, keywords=study.keywords | {"started": "started", "grace": time / 100})


def emulation(patients, time, covariates, periods=12):
    """So many ``periods`` make the ``time``, and follow-up closes at twice that."""
    lengths = np.ceil(patients["time"].to_numpy() * periods / time - 1e-9).astype(int).clip(1)
    rows = patients.assign(event=patients["event"] * (lengths <= 2 * periods))
    rows = rows.loc[rows.index.repeat(lengths.clip(max=2 * periods))].reset_index(drop=True).drop(columns="time")
    rows["period"] = rows.groupby("id").cumcount()
    rows["event"] *= ~rows["id"].duplicated(keep="last")
    keywords = {"id": "id", "period": "period", "event": "event", "treatment": "arm", "propensity": covariates}
    return Study(fp.emulate, rows, keywords | {"times": periods}, periods / time)


def history(patients, time, covariates):
    """The event is counted. A tenth of the patients have had another, of a second kind, before it."""
    earlier = patients[patients.index % 10 == 0].assign(
        time=lambda rows: np.minimum(rows["time"], time / 100) / 2, event=2
    )
    keywords = {"id": "id", "terminal": 1, "cause": 1, "propensity": covariates, "times": time}
    return Study(fp.estimate_history, pd.concat([earlier, patients], ignore_index=True), ROLES | keywords)


DESIGNS = {design.__name__: design for design in (baseline, randomized, grace, emulation, history)}
every_design = pytest.mark.parametrize("design", DESIGNS)


def study_of(design, patients, time=5.0, covariates=X):
    return DESIGNS[design](patients.assign(id=np.arange(len(patients))), time, covariates)
