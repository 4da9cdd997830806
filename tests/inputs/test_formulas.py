"""A formula means what its author meant, or is refused with our spelling."""

import pickle

import numpy as np
import pytest

import fastpseudo as fp
from tests.support import ROLES, analyse, assert_same, cohort

DATA = cohort(300).assign(
    stage=lambda d: d["site"] % 3 + 1,
    age=lambda d: (60 + 9 * d["x1"]).round().astype(np.int8),
    flag=lambda d: d["c"] > 1,
)
DATA = DATA.assign(
    **{"t.stage": DATA["stage"], "µg": DATA["c"], "digits": DATA["stage"].astype(str), "male": DATA["x2"] > 0}
)
DATA = DATA.assign(square=DATA["age"] ** 2.0, two=DATA["stage"] == 2, count=1 * DATA["flag"] + DATA["male"])


@pytest.mark.parametrize("entry", ["pseudo", "regress", "doubly-robust"])
@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("age + I(age^2)", "age + square"),
        ("C(age > 60) + I(age * age)", "I(age > 60) + square"),
        ("I(2^x1) + I(c^(1/2))", "exp2(x1) + sqrt(c)"),
        ("(x1 + x2)^2", "x1 * x2"),
        ("factor(stage) + sqrt(c)", "C(stage) + I(c**0.5)"),
        ("as.factor(t.stage) + log(µg)", "C(stage) + log(c)"),
        ("t.stage + I(t.stage.abs() == 2)", "stage + two"),
        ("digits + I(digits == '2')", "stage + two"),
        ("I(digits.isin(['2'])) + x1", "two + x1"),
        ("I(digits * 2)", "stage"),
        ("I(flag + male)", "count"),
        ("I(flag & male)", "flag:male"),
        ("I(x1 - x1.mean())", "x1"),
    ],
)
def test_what_was_meant(entry, written, meant):
    fits = [analyse(entry, DATA, formula) for formula in (written, meant)]
    if entry == "regress":
        assert len(fits[0].coefficients()) == len(fits[1].coefficients())
    else:
        assert_same(*fits, 1e-6)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + age^2", r"I\(age\*\*2\)"),
        ("x1 + log(c)**3", r"I\(log\(c\)\*\*3\)"),
        ("(age)^2", r"I\(\(age\)\*\*2\)"),
        ("ns(age, 3)", r"cr\(x, df=4\)"),
        ("rcs(age, 4)", r"cr\(x, df=4\)"),
        (". - sight", "Did you mean 'site'"),
        ("I(stage == '2')", "Remove the quotes"),
        ("C(stage.map({1: 'a', 2: 'b'}))", "makes missing values"),
        ("C(stage, levels=[1, 2])", "lacks the level 3"),
        ("I(x1.cumsum())", "order of the rows"),
        ("lag(x1)", "nan|order of the rows"),
        ("I(x1 * outside)", "array outside the table"),
    ],
)
@pytest.mark.filterwarnings("ignore:Data has categories outside")
def test_what_would_be_misread_is_refused(formula, message):
    outside = np.arange(300.0)  # noqa: F841
    with pytest.raises(fp.InputError, match=message):
        fp.estimate(DATA, **ROLES, propensity=formula)


def test_the_callers_own_names_reach_workers():
    cut, halve, age = 62, lambda values: values / 2, "a column comes first"  # noqa: F841
    fit = fp.estimate(DATA, **ROLES, times=4, propensity="I(age > cut) + halve(x1)")
    plain = fp.estimate(DATA, **ROLES, times=4, propensity="I(age > 62) + x1")
    assert_same(pickle.loads(pickle.dumps(fit)).bootstrap(3, 0), plain.bootstrap(3, 0))


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("column", ["digits", "stage"])
def test_one_models_use_does_not_change_anothers(column, gaps):
    data = DATA.assign(**{column: DATA[column].mask((DATA.index % 6 == 0) & gaps)})
    call = ROLES | {"times": 4, "propensity": column, "missing": "indicator"}
    both = fp.estimate(data, censoring=f"C({column})", **call)
    assert both.coefficients().equals(fp.estimate(data, **call).coefficients())
    assert len(both.coefficients("censoring")) == 2 * (2 + gaps)


def test_text_that_spells_one_number_in_two_ways():
    with pytest.warns(fp.DiagnosticWarning, match=r"'250', '250\.0' are the same"):
        analyse("pseudo", DATA.assign(icd=np.array(["250", "250.0", "401"])[DATA["stage"] - 1]), "icd")


@pytest.mark.parametrize("last", ["3+", "Not stated"])
def test_a_few_digits_and_a_word_are_a_factor(last):
    assert_same(
        analyse("pseudo", DATA.assign(digits=DATA["digits"].replace("3", last)), "digits"),
        analyse("pseudo", DATA, "C(stage)"),
    )
