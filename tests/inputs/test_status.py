"""Several codes for censored, blanks, and codes that would change who has an event."""

import numpy as np
import pytest

import fastpseudo as fp
from tests.support import analyse, assert_same, cohort, every_entry, quietly, said

DATA = cohort(300)
DIED, ODD = DATA["event"] > 0, DATA.index % 2 == 1


@every_entry
@pytest.mark.parametrize(
    ("event", "censored"),
    [
        (np.where(DIED, 5, 1 + ODD), [1, 2]),
        (np.where(DIED, "dead", np.where(ODD, "alive", "lost")), ("alive", "lost")),
        (np.where(DIED, 1, np.nan), np.nan),
        (np.where(DIED, "cancer", np.where(ODD, " ", None)), np.nan),
        (np.where(DIED, 1, np.where(ODD, 0, np.nan)), ["0", None]),
    ],
)
def test_lists_and_blanks(entry, event, censored):
    assert_same(analyse(entry, DATA.assign(event=event), censored=censored), analyse(entry, DATA))


@pytest.mark.parametrize("entry", ["pseudo", "fp.pseudo", "regress"])
def test_a_blank_suggests_its_code(entry):
    with pytest.raises(fp.InputError, match=r"censored=np\.nan"):
        analyse(entry, DATA.assign(event=np.where(DIED, 1, np.nan)))


@pytest.mark.parametrize(
    ("event", "options", "words"),
    [
        (np.where(DIED, 1, np.nan), {"missing": "drop"}, "left only events"),
        (np.where(DIED, 2, 1), {"censored": 0}, "all of those count as events"),
        (np.where(DIED, 1 + 8 * ODD, 0), {}, "9 in column 'event' counts as an event"),
        (np.where(DIED, 1, np.where(ODD, 0, np.nan)), {"censored": np.nan}, "0 in column 'event' counts as an event"),
        (
            np.where(DIED, "dead", np.where(ODD, "well", "gone")),
            {"censored": ["well", "goen"]},
            "'goen' does not occur",
        ),
        *(
            (np.where(DIED, "Dead", np.where(ODD, "Alive", label)), {"censored": "Alive"}, f"'{label}' in column")
            for label in ("Lost to follow up", "9 - Unknown", "Not stated", "Alive with disease", "Emigrated")
        ),
    ],
)
def test_a_word_where_a_code_makes_events(event, options, words):
    assert any(words in message for message in said(lambda: analyse("pseudo", DATA.assign(event=event), **options))[1])


@pytest.mark.parametrize("censored", [0, ["Living"], np.nan])
def test_a_code_that_matches_nothing(censored):
    with pytest.raises(fp.InputError, match=r"does not occur.*'0:LIVING', '1:DECEASED'"):
        analyse("pseudo", DATA.assign(event=np.where(DIED, "1:DECEASED", "0:LIVING")), censored=censored)


def test_nobody_is_censored():
    time, causes = DATA["time"], np.where(ODD, "cancer", "other")
    assert_same(
        quietly(lambda: fp.pseudo(time, causes, 3, censored=[])),
        quietly(lambda: fp.pseudo(time, ["dead"] * 300, 3, censored=0)),
    )


@pytest.mark.parametrize("name", ["CNSR", "os_censored"])
def test_a_censoring_flag_is_known_by_its_name(name):
    data = DATA.assign(**{name: 1 - DATA["event"]})
    with pytest.warns(fp.DiagnosticWarning, match="censored=1"):
        analyse("pseudo", data, event=name)
    assert_same(quietly(lambda: analyse("doubly-robust", data, event=name, censored=1)), analyse("doubly-robust", DATA))


@pytest.mark.parametrize(
    ("usual", "own"), [("ATE", "ipw"), ("att", "treated"), ("Ato", "overlap"), ("ATM", "matching")]
)
def test_the_usual_names_of_populations(usual, own):
    assert_same(
        *(analyse("pseudo", DATA, weights=name, focal=1 if own == "treated" else None) for name in (usual, own))
    )
