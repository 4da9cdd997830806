"""What holds for the report of every design: it says what was done, on one scale, and discloses nobody."""

import html
import re
import zipfile
from itertools import combinations, product

import numpy as np
import pytest

import fastpseudo as fp
from fastpseudo.api.effects import record_of
from fastpseudo.reporting.call import call
from tests.designs.support import DESIGNS, every_design, study_of
from tests.reporting.support import Page
from tests.support import cohort, numbers

LEAST = 11
SHARED = {
    "times": [4.0, [2.0, 4.0]],
    "cluster": ["site"],
    "sample_weight": ["c"],
    "frequency": ["n"],
    "exclude": [{"refused": "out"}, {"abroad": "far"}],
    "missing": [
        "indicator",
        fp.Imputation(2),
        fp.Imputation(2, seed=1),
        fp.Imputation(3),
        fp.Imputation(2, auxiliary="c"),
    ],
    "censoring": ["1", "x1", "x1 + x2"],
    "treatment": ["other_arm"],
}
WEIGHTS = {
    "propensity": [None, "x1", "x1 * x2", fp.Propensity("x1 + x2", link="probit"), "x2 + gappy"],
    "weights": ["ipw", "matching", "entropy"],
}
ONE_EVENT = {"estimand": ["rmst", "cif", "rmtl"]}
ESTIMATE = {"trim": [("symmetric", 0.3), ("symmetric", 0.35), ("truncate", 0.1)], "calibrate": [True, "c"]}
METHODS = {"method": ["pseudo", "nelson-aalen", "doubly-robust"], "outcome": ["x1", "x2"], "strata": ["x2"]}
OPTIONS = {
    "baseline": WEIGHTS
    | ONE_EVENT
    | ESTIMATE
    | METHODS
    | {"landmark": [0.5, 1.0], "entry": ["entered"], "time": ["later"]},
    "randomized": ONE_EVENT
    | {
        "estimator": ["augmented", "crude", "doubly-robust"],
        "covariates": ["x1", "x2 + gappy"],
        "folds": [3],
        "seed": [1],
    },
    "grace": WEIGHTS | ONE_EVENT | ESTIMATE | METHODS | {"grace": [0.5, 1.0], "timing": ["1", "x2"]},
    "emulation": WEIGHTS
    | ONE_EVENT
    | {
        "adherence": ["1", "x1", "x1 + duration"],
        "strategies": [{"a": 0, "b": 1}, {"a": 0, "b": "rule"}],
        "eligible": ["early"],
        "cap": [1.2, 1.5],
        "lost": ["far"],
        "followed": ["part"],
    },
    "history": WEIGHTS
    | ESTIMATE
    | {
        "estimand": ["rate", "state", "time-in-state"],
        "cause": [2, [1, 2]],
        "entry": ["entered"],
        "initial": ["state"],
    },
}


def study_with_everything(design):
    patients, rng = cohort(260, tied=False), np.random.default_rng(1)
    number = np.arange(260)
    more = {"n": 1 + number % 2, "out": number % 9 == 0, "far": number % 7 == 0, "state": 2 * (number % 5 == 0)}
    more |= {
        "other_arm": patients["arm"] if design == "grace" else number % 2,
        "gappy": patients["x1"].mask(number % 6 == 0),
    }
    more |= {"entered": (number % 3 == 0) * patients["time"] / 2, "later": patients["time"] * 1.1}
    study = study_of(design, patients.assign(**more))
    if design == "emulation":
        rows = study.data
        rows["arm"] = rows["arm"].mask((rows["period"] > 0) & (rng.random(len(rows)) < 0.05), 1 - rows["arm"])
        rows["rule"], rows["early"], rows["part"] = (
            np.where(rows["period"] > 1, 1, np.nan),
            rows["period"] < 3,
            rng.random(len(rows)),
        )
    return study


@pytest.mark.parametrize(("design", "seed"), list(product(DESIGNS, range(2))))
def test_the_call_runs_again_and_an_option_that_changes_a_result_changes_the_methods(design, seed):
    study, choices, rng = study_with_everything(design), SHARED | OPTIONS[design], np.random.default_rng(seed)

    def fitted(options):
        try:
            return study.fit(**options)
        except (fp.InputError, fp.FitError):  # A pair that is refused.
            return None

    options, fit, changed = {}, study.fit(), 0
    for keyword in rng.permutation(list(choices) * 2).tolist():
        other_options = options | {keyword: choices[keyword][rng.integers(len(choices[keyword]))]}
        if (other := fitted(other_options)) is None:
            continue
        if numbers(other).shape != numbers(fit).shape or not np.allclose(numbers(other), numbers(fit), 1e-9, 0):
            assert other.methods() != fit.methods(), (keyword, other_options)
            again = eval(call(record_of(other).plan), {"fp": fp, "np": np, "data": study.data})
            assert (numbers(again) == numbers(other)).all(), other_options
            changed += 1
        if rng.random() < 0.5:
            options, fit = other_options, other
    assert changed >= 6


@pytest.mark.parametrize(
    ("design", "options", "said", "unsaid"),
    [
        (
            "baseline",
            {"propensity": None},
            ["not adjusted", "from the Kaplan-Meier", "Unadjusted hazard"],
            ["weighted K"],
        ),
        ("baseline", {}, ["weighted Kaplan-Meier", "Adjusted median", "Adjusted hazard", "E-value", "; P "], ["urviv"]),
        ("randomized", {}, ["at random", "predicted by a Cox model", "Unadjusted hazard"], ["E-value"]),
        ("randomized", {"estimator": "crude"}, ["the unadjusted risk"], ["Adjusted", "predicted"]),
        ("grace", {}, ["under the strategy of starting no treatment", "before starting"], ["while waiting"]),
        (
            "emulation",
            {"propensity": None, "adherence": "x1", "strategies": {"never": 0, "late": "rule"}},
            [
                "under the strategy “never”",
                "take treatment 0 in every period",
                "not adjusted for any covariate at the start",
                "12 periods",
            ],
            ["stand in for randomization", "demands"],
        ),
        (
            "emulation",
            {"eligible": "early", "followed": "part"},
            ["rest on the early trials", "lost to follow-up", "share of it"],
            [],
        ),
        (
            "history",
            {"entry": "entered", "estimand": "state"},
            ["Entered late", "need the Markov"],
            ["needs no Markov"],
        ),
    ],
)
def test_a_report_says_what_was_done(design, options, said, unsaid, tmp_path):
    words = Page(fp.report(study_with_everything(design).fit(**options), tmp_path / "a.html")).words()
    results = words.partition("Methods and references")[0]
    assert [part for part in said if part not in words] == []
    assert [part for part in unsaid if part in (results if part == "urviv" else words)] == []


def count(cell):
    return None if "*" in cell else round(float(cell.split()[0].replace(",", "")))


def is_small(count):
    return 0 < abs(count) < LEAST


@every_design
@pytest.mark.parametrize("seed", range(2))
def test_no_identifier_and_no_hidden_count_can_be_had(design, seed, tmp_path):
    patients = cohort(420, seed=seed, tied=False)
    number = np.arange(420)
    patients = patients.assign(
        out=number < 4, few=(number >= 4) & (number < 7), part=np.where(number % 14, number % 2, 2)
    )
    study = study_of(
        design, patients.assign(arm=patients["arm"].map({0: "A", 1: "B"}), name=[f"SECRET{n}" for n in number])
    )
    data = study.data.assign(id=study.data["name"]).set_index(study.data["name"].rename("who"))
    if design == "history":  # Some lack their last row, which draws a note.
        data = data[~(data["id"].isin(["SECRET10", "SECRET20"]) & (data["event"] != 2))]
    times = [1, 8, 9, 12] if design == "emulation" else [0.12, 3, 3.1, 5]
    options = study.keywords | {"times": times, "exclude": {"refused": "out"}, "cluster": "name"}
    options |= {"propensity": None} if seed and "propensity" in options else {}
    fit, groups = study.function(data, **options), fp.subgroups(data, by="part", **options)
    others = fp.analyses(data, vary={"Fewer": {"exclude": {"refused": "out", "moved": "few"}}}, **options)
    parts = {"subgroups": groups, "analyses": others, "min_count": LEAST}
    page = Page(fp.report(fit, tmp_path / "a.html", **parts))
    with zipfile.ZipFile(fp.report(fit, tmp_path / "a.docx", **parts | {"min_count": None})) as word:
        assert not [name for name in word.namelist() if b"SECRET" in word.read(name)]
    assert "SECRET" not in html.unescape(page.text)

    truth = fit.results_table()
    table = {start: page.column("results", start) for start in ("Events", "Crude", truth.columns[4], "Difference")}
    ticks = page.text.partition("Number at risk")[2].partition("</svg>")[0]
    at_risk = np.reshape([count(cell) for cell in re.findall(r">([\d,*]+)</text>", ticks)], (2, -1))
    for arm in range(2):
        events, size = [count(cell) for cell in table["Events"][arm::2]], count(table["Events"][arm].split("/")[1])
        true = [count(cell) for cell in truth.iloc[arm::2, 2]]
        assert all(shown is None for shown, known in zip(events, true, strict=True) if is_small(known))
        # A risk, adjusted or not, times the size is near the count; and a contrast gives the risk.
        for column in list(table.values())[1:]:
            assert all(
                cell in ("*", "Reference") for cell, shown in zip(column[arm::2], events, strict=True) if shown is None
            )
        totals = {0, size, *events, count(page.column("follow_up", "Events")[arm])} - {None}
        assert not [pair for pair in combinations(totals, 2) if is_small(pair[0] - pair[1])]
        present = {size, 0, *at_risk[arm]} - {None}
        if design == "emulation":
            present |= set(map(count, np.reshape(page.column("adherence", "Patients at risk"), (2, -1))[arm])) - {None}
        assert at_risk[arm, 0] == size and not [
            pair for pair in combinations(present, 2) if is_small(pair[0] - pair[1])
        ]
        assert not [
            pair for pair in product(totals, present) if pair[0] not in (0, size) and is_small(size - sum(pair))
        ]
    assert len(page.tables["arms"]) - 1 == sum(cell not in ("*", "No events") for cell in table[truth.columns[4]])

    # The small subgroup is hidden, and a second one, so that the rest cannot be subtracted from the whole.
    forest = page.text.partition("Subgroups and other analyses</h2>")[2].partition("</svg>")[0]
    assert forest.count("* withheld") + forest.count("could not be fitted") == 2 and "for interaction" not in forest
    assert "subgroups" not in page.tables and not re.search(
        r"\b([1-9]|10) (rows?|patients?|events?)\b", page.words("</main>")
    )
    if seed and design in ("baseline", "emulation", "history"):  # Unadjusted, it would show what three patients did.
        assert page.text.partition("within subgroups")[2].count("* withheld") == 1


def test_a_state_that_few_are_in_is_hidden_although_many_entered_it(tmp_path):
    number = np.arange(400)
    ill = {"id": number[:120], "time": 1.0 + number[:120] / 100, "event": 1}
    ends = {
        "id": number,
        "time": np.where((number >= 8) & (number < 120), 3.0, 9.0),
        "event": 2 * ((number >= 8) & (number < 120)),
    }
    data = {name: np.append(np.broadcast_to(ill[name], 120), ends[name]) for name in ill}
    roles = {"id": "id", "time": "time", "event": "event", "treatment": "arm", "terminal": 2}
    fit = fp.estimate_history(data | {"arm": data["id"] % 2}, **roles, estimand="state", cause=1, times=5)
    assert fit.results_table(min_count=LEAST).iloc[1, 1:].tolist() == ["60 / 200", "*", "*", "*", "*"]
    assert "withheld" in Page(fp.report(fit, tmp_path / "a.html", min_count=LEAST)).words()


def test_a_warning_names_a_patient_and_the_report_does_not(tmp_path):
    design = fp.simulate.Admissions(300)
    data = design.sample(0).assign(id=lambda rows: rows["id"].map("SECRET{}".format))
    data = data[(data["event"] != 0) | (data.index % 2 == 0)]  # Some lack their closing row.
    with pytest.warns(fp.DiagnosticWarning, match="such as 'SECRET"):
        fit = fp.estimate_history(data, **design.options, times=2)
    text = html.unescape(Page(fp.report(fit, tmp_path / "a.html")).text)
    assert "taken to end there" in text and "SECRET" not in text


def test_split_patients_take_the_infinitesimal_jackknife():
    design = fp.simulate.LateStart(600)
    fit = fp.estimate(design.sample(0), **design.options | {"method": "pseudo"}, times=12)
    assert "infinitesimal pseudo-observations" in " ".join(str(fit).split())
