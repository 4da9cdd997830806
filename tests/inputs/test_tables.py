"""Tables, arms and options, as users bring them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import fastpseudo as fp
from tests.support import ROLES, analyse, assert_same, cohort, every_comparison, every_entry, every_method, every_model

DATA = cohort().assign(x1=lambda data: data["x1"].astype("float32").astype(float))
ARRAYS = {name: column.to_numpy() for name, column in DATA.items()}


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


TABLES = [
    DATA.set_axis(np.random.default_rng(0).permutation(len(DATA))),
    DATA.set_axis(["same"] * len(DATA)),
    DATA.set_index(["site", "c"]),
    DATA.astype("float32"),
    DATA.convert_dtypes(),
    DATA.convert_dtypes(dtype_backend="pyarrow"),
    DATA.astype(object),
    DATA.astype(str),
    DATA.to_records(),
    ARRAYS,
    DATA.to_dict("list"),
    {name: read_only(values) for name, values in ARRAYS.items()},
    {name: values.repeat(2)[::2] for name, values in ARRAYS.items()},
    {name: values.astype(">f8") for name, values in ARRAYS.items()},
    pl.DataFrame(ARRAYS),
    pa.table(ARRAYS),
    pa.record_batch(ARRAYS),
]


@every_entry
def test_any_table_gives_the_same(entry):
    clean = analyse(entry, DATA)
    for table in TABLES:
        assert_same(analyse(entry, table), clean)


@every_entry
def test_the_callers_data_are_not_changed(entry):
    arrays = {name: values.copy() for name, values in ARRAYS.items()} | {"time": ARRAYS["time"] + ARRAYS["c"] * 1e-13}
    before, times = pd.DataFrame(arrays).copy(), np.array([6.0, 3.0])
    analyse(entry, arrays, times=times)
    pd.testing.assert_frame_equal(pd.DataFrame(arrays), before, check_exact=True)
    assert times.tolist() == [6, 3]


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_text_and_nulls_in_other_libraries(convert):
    data = DATA.assign(
        arm=DATA["arm"].map({0: "b", 1: "a"}), x2=DATA["x2"].map({0: "no", 1: "yes"}), event=DATA["event"] > 0
    )
    data = data.astype({"event": "boolean"})
    data.loc[3, "x2"], data.loc[5, "event"] = None, None
    assert_same(analyse("pseudo", convert(data), missing="drop"), analyse("pseudo", data.dropna()))


def test_declared_orders_of_arms_in_other_libraries():
    arm = pd.Categorical.from_codes(DATA["arm"], ["placebo", "drug"])
    enum = pl.Series(list(arm), dtype=pl.Enum(["placebo", "drug"]))
    for table in (pl.DataFrame(ARRAYS | {"arm": enum}), pa.Table.from_pandas(DATA.assign(arm=arm))):
        assert_same(analyse("pseudo", table), analyse("pseudo", DATA))


def test_results_are_indexed_like_the_rows():
    data = DATA.set_axis([f"p{i}" for i in DATA.index]).sample(frac=1, random_state=1)
    fit, plain = analyse("pseudo", data), analyse("pseudo", DATA)
    assert fit.weights.index.equals(data.index) and fit.scores.index.equals(data.index)
    order = data.index.str[1:].astype(int)
    assert_allclose(fit.weights, plain.weights[order])
    assert_allclose(fit.influence(3), plain.influence(3)[order], atol=1e-14)


def test_a_series_beside_a_table_is_aligned_or_refused():
    scores = pd.Series(np.linspace(0.2, 0.8, len(DATA)))
    clean = analyse("pseudo", DATA, propensity=scores.to_numpy())
    assert_same(analyse("pseudo", DATA, propensity=scores[::-1]), clean)
    assert_same(analyse("pseudo", DATA, propensity=pd.DataFrame({1: scores, 0: 1 - scores})), clean)
    assert_same(fp.pseudo(DATA["time"], DATA["event"][::-1], 3), fp.pseudo(DATA["time"], DATA["event"], 3))
    with pytest.raises(fp.InputError, match=r"index.*to_numpy"):
        analyse("pseudo", DATA, propensity=scores.set_axis(scores.index + 1))
    with pytest.raises(fp.InputError, match="index"):
        fp.pseudo(DATA["time"], DATA["event"].set_axis(DATA.index + 1), 3)


@every_model
def test_missing_values(entry):
    data = DATA.astype({"event": "Int64"})
    data.loc[[1, 2], "x1"], data.loc[[2, 3, 4], "event"], data.loc[9, "site"] = np.nan, pd.NA, np.nan
    with pytest.raises(fp.InputError, match=r"'event' has 3, 'x1' has 2\. .*ass missing='drop'"):
        analyse(entry, data)
    fit = analyse(entry, data, missing="drop")
    assert_same(fit, analyse(entry, DATA.drop([1, 2, 3, 4])))
    assert "4 rows dropped for missing values" in str(fit)


def test_a_gap_in_one_model_drops_the_row_from_all():
    data = DATA.assign(c=DATA["c"].mask(DATA.index < 5))
    fit = analyse("nelson-aalen, censoring", data, censoring="c", missing="drop")
    assert_same(fit, analyse("nelson-aalen, censoring", DATA[5:], censoring="c"))
    assert fit.weights.index.equals(DATA.index[5:])
    with pytest.raises(fp.InputError, match="'time' has 1"):
        fp.pseudo([1, None, 3], [1, 0, 1], 2)


@every_model
@pytest.mark.parametrize(
    ("options", "nearest"),
    [
        ({"time": "Time"}, "time"),
        ({"covariates": ["x1", "cite"]}, "site"),
        ({"covariates": "x1 + np.log(sight)"}, None),
        ({"estimand": "RMST"}, "rmst"),
        ({"cluster": "sites"}, "site"),
        ({"missing": "dorp"}, "drop"),
        ({"sample_weights": "c"}, "sample_weight"),
    ],
)
def test_a_misspelling_gets_a_suggestion(entry, options, nearest):
    with pytest.raises(fp.InputError, match=f"Did you mean '{nearest}'" if nearest else "no column 'sight'"):
        analyse(entry, DATA, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "kaplan_meier"}, "Did you mean 'kaplan-meier'"),
        ({"weights": DATA["c"]}, "pass sample_weight="),
        ({"weights": "overlp"}, "Did you mean 'overlap'"),
        ({"trim": ["symetric", 0.1]}, "Did you mean 'symmetric'"),
        ({"method": "kaplan-meier", "outcome": "x1"}, "'kaplan-meier' would ignore outcome"),
        ({"method": "weighted-cox", "censoring": "1"}, "'weighted-cox' would ignore censoring"),
        ({"method": "nelson-aalen", "strata": "x2"}, "'nelson-aalen' would ignore strata"),
        ({"censoring": "1", "strata": "x2"}, "strata would be ignored with censoring"),
        ({"method": "cox-standardized"}, "outcome="),
        ({"estimand": "cumhaz"}, "needs method"),
        ({"cause": 1}, "would ignore cause"),
        ({"focal": 1}, "would ignore focal"),
        ({"weights": "treated"}, "needs focal"),
        ({"weights": "treated", "focal": 7}, "not an arm"),
        ({"weights": lambda scores: scores}, "shape"),
        ({"weights": lambda scores: -scores[:, 0]}, "0 or more"),
        ({"trim": ("symmetric", 0.7)}, "below 0.5"),
        ({"trim": ("symmetric", 0.4999999)}, "leaves no row"),
        ({"trim": ("symmetric", 0.1), "propensity": None}, "would be ignored"),
        ({"outcome": fp.Outcome("x1", "logit")}, "for probabilities"),
        ({"propensity": "arm ~ x1"}, "right side"),
        ({"propensity": "x1 + event"}, "which is the event"),
        ({"propensity": "x1 - 1"}, "intercept"),
        ({"propensity": "x1 +* x2"}, "not a valid formula"),
        ({"propensity": "np.log(x2)"}, "-inf"),
        ({"propensity": np.full(7, 0.5)}, "200 rows"),
        ({"propensity": np.zeros(200)}, "strictly between"),
        ({"propensity": np.full((200, 2), 0.4)}, "add up to 1"),
        ({"sample_weight": "x1"}, "negative"),
        ({"cluster": DATA["site"]}, "name of a column"),
        ({"treatment": "time"}, "different columns"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(fp.InputError, match=message):
        analyse("pseudo", DATA, **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("cohort.csv", "fp.read"),
        (pl.DataFrame(ARRAYS).lazy(), "collect"),
        (DATA[:0], "no rows"),
        (DATA[:1], "only the arm"),
        (ARRAYS | {"arm": [0, 1]}, "same length"),
        (pd.concat([DATA, DATA["time"]], axis=1), "2 columns are called 'time'"),
    ],
)
def test_bad_tables_are_refused(data, message):
    with pytest.raises(fp.InputError, match=message):
        fp.estimate(data, **ROLES)


@every_comparison
@pytest.mark.parametrize(
    "labels", [["control", "drug"], [False, True], [1.5, 10.0], pd.Categorical(["z", "a"], ["y", "z", "b", "a"])]
)
def test_arms_keep_their_labels(entry, labels):
    fit = analyse(entry, DATA.assign(arm=pd.Series(labels).take(DATA["arm"]).array))
    assert_same(fit, analyse(entry, DATA))
    assert fit.arms()["arm"].tolist() == list(labels) * 2
    assert fit.contrasts().loc[0, ["reference", "arm"]].tolist() == list(labels) == list(fit.scores.columns)


@every_method
def test_the_focal_arm_weighs_1(method):
    data = DATA.assign(arm=DATA["arm"].map({0: "b", 1: "a"}))
    weights = analyse(method, data, weights="treated", focal="b").weights
    assert (weights[data["arm"] == "b"] == 1).all() and weights[data["arm"] == "a"].nunique() > 1


@every_comparison
@pytest.mark.parametrize("twin", ["Drug A", "drug a ", "druga"])
def test_arms_that_look_alike_warn(entry, twin):
    with pytest.warns(fp.DiagnosticWarning, match="differ only in case or spaces") as caught:
        analyse(entry, DATA.assign(arm=DATA["arm"].map({0: "drug a", 1: twin})))
    assert caught[0].filename.endswith("support.py")
