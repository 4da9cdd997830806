"""What holds for every design."""

import html
import re
from functools import cache

import numpy as np
import pandas as pd

import fastpseudo as fp
from fastpseudo.api.effects import record_of
from fastpseudo.reporting.call import call
from tests.designs.support import every_design, study_of
from tests.reporting.support import Page
from tests.support import assert_same, cohort, numbers


@cache
def usual(design):
    study = study_of(design, cohort(300, tied=False))
    return study, study.fit()


@every_design
def test_the_order_of_the_rows_does_not_matter(design):
    study, fit = usual(design)
    assert_same(study.fit(study.data.sample(frac=1, random_state=0)), fit)


@every_design
def test_the_names_of_patients_and_arms_do_not_matter(design):
    study, fit = usual(design)
    data = study.data.assign(
        id=[f"p{977 * n % 1009}" for n in study.data["id"]], arm=study.data["arm"].map("no{}".format)
    )
    renamed = study.fit(data)
    assert_same(renamed, fit)
    assert renamed.arms()["arm"].tolist() == ["no0", "no1"]


@every_design
def test_excluding_patients_is_removing_them(design):
    study, _ = usual(design)
    data = study.data.assign(out=study.data["id"] % 7 == 0)
    fit = study.fit(data, exclude={"refused": "out"})
    assert_same(fit, study.fit(data[~data["out"]]))
    assert fit.flow()["excluded"].tolist() == [0, 43]


@every_design
def test_an_excluded_patient_can_neither_raise_an_error_nor_decide_anything(design):
    study, fit = usual(design)
    clock = "period" if "period" in study.data else "time"
    faulty = study.data[:3].assign(
        id=-1, out=True, event=[1, 7.5, 1], arm=[0, 1, 5], x1=np.nan, **{clock: [-4, 99, 99]}
    )
    assert_same(study.fit(pd.concat([study.data.assign(out=False), faulty]), exclude={"faulty": "out"}), fit)


@every_design
def test_a_frequency_is_so_many_patients(design):
    study, _ = usual(design)
    data = study.data.assign(n=1 + study.data["id"] % 2)
    repeated = pd.concat([data, data[data["n"] == 2].assign(id=lambda rows: rows["id"] + 0.5)])
    crude = {"estimator": "crude", "covariates": None} if design == "randomized" else {}  # Folds go by position.
    assert_same(study.fit(data, frequency="n", **crude), study.fit(repeated, **crude))


@every_design
def test_the_printed_call_runs_again(design):
    study, _ = usual(design)
    data = study.data.assign(out=study.data["id"] % 7 == 0)
    fit = study.fit(data, estimand=None if design == "history" else "rmst", cluster="site", exclude={"refused": "out"})
    again = eval(call(record_of(fit).plan), {"fp": fp, "np": np, "data": data})
    assert (numbers(again) == numbers(fit)).all()


@every_design
def test_a_masked_report_has_no_identifier_and_no_small_count(design, tmp_path):
    study, _ = usual(design)
    data = study.data.assign(id=study.data["id"].map("SECRET{}".format), out=study.data["id"] < 4)
    fit = study.fit(data, exclude={"refused": "out"})
    page = Page(fp.report(fit, tmp_path / "a.html", min_count=11))
    assert "SECRET" not in html.unescape(page.text) and "4 refused" not in page.text and "4 (refused)" not in page.text
    for key in {"follow_up", "adherence", "transitions"} & page.tables.keys():
        head, *rows = page.tables[key]
        counts = [
            cell
            for row in rows
            for name, cell in zip(head, row, strict=True)
            if name not in ("Arm", "Period", "From", "To")
        ]
        assert not [cell for cell in counts if re.fullmatch(r"[1-9]|10", cell)], key
