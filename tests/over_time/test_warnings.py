"""Each fault of a messy table draws its warning, whose remedy mends it, and its benign twin draws none."""

import pytest

import fastpseudo as fp
from bench.validation import messy
from fastpseudo.api.effects import record_of
from tests.designs.support import Study

EXPECTED = ["balance"] * 3 + ["dependent-censoring"] * 2 + ["ties", "adherence", "few-events", "overlap"]
EXPECTED += ["dependent-censoring", "entry"]


def study_of(design, changes):
    options = design.options | changes
    function = fp.emulate if "period" in options else fp.estimate_history if "id" in options else fp.estimate
    return Study(fp.estimate_trial if "learner" in options else function, design.sample(0), options)


def failures(fit):
    return {finding.check: finding for finding in record_of(fit).findings if not finding.passed and not finding.follows}


@pytest.mark.parametrize(("name", "check"), list(zip(messy.HOSTILE, EXPECTED, strict=True)))
def test_a_hostile_table_draws_its_warning(name, check):
    study = study_of(*messy.HOSTILE[name])
    finding = failures(study.fit())[check]
    for followed in filter(None, map(study.following, finding.remedies)):
        after = failures(followed.fit()).get(check)
        assert after is None or after.words != finding.words, followed.keywords


@pytest.mark.parametrize("name", messy.BENIGN)
def test_a_benign_table_draws_none(name):
    assert not record_of(study_of(*messy.BENIGN[name]).fit()).full_log().warnings


def test_the_summary_of_sequential_trials_says_what_the_late_times_rest_on():
    fit = study_of(*messy.BENIGN["Sequential trials, where only risk rises"]).fit()
    assert "the late times rest on the early trials" in fit.summary()
