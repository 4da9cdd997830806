"""Each common check fires on a planted fault in every design that is not exempt, and its remedies can be followed."""

import inspect

import numpy as np
import pytest

import fastpseudo as fp
from bench.validation.designs import Cohort
from bench.validation.records import Gaps, LateEntry, Waiting
from fastpseudo.api.effects import record_of
from fastpseudo.diagnostics.checks import COMMON_CHECKS
from tests.designs.support import DESIGNS, study_of

X = ["x1", "x2", "x3"]


def short_arm():
    data = Cohort(600).sample(0)
    cut = (data["arm"] == 1) & (data["time"] > 6)
    return data.assign(time=data["time"].mask(cut, 6.0), event=data["event"].mask(cut, 0))


def coarse():
    data = Cohort(6000, leave=0.15).sample(0)
    return data.assign(time=5 * np.ceil(data["time"] / 5))


def heavy_weights():
    data = Cohort(1500).sample(0)
    return data.assign(c=np.where(data.index < 8, 300.0, 1.0))


# Each check's patients, and the keywords without which there is nothing to find.
PLANTED = {
    "dependent-censoring": (lambda: Cohort(6000, 0, sick_leave=0.9, leave=0.1).sample(0), {}),
    "pooling": (lambda: Cohort(8000, arm_leaves=1.5, prognosis=0.1, effect=0.8).sample(0), {"method": "pseudo"}),
    "follow-up": (short_arm, {}),
    "range": (
        lambda: Cohort(3000, 0, arm_leaves=-1, leave=0.15, rate=0.005).sample(0),
        {"method": "pseudo", "censoring": fp.Censoring("1", by_arm=False)},
    ),
    "balance": (lambda: Cohort(6000, shape_effects=(0.4, 0.3)).sample(0), {}),
    "overlap": (heavy_weights, {"sample_weight": "c"}),
    "few-events": (lambda: Cohort(44, 0).sample(0), {}),
    "fit": (lambda: Cohort(4000, shapes=(0.7, 1.4)).sample(0), {"method": "weighted-cox"}),
    "rows": (lambda: Gaps(3000, by="death", strength=2.0).sample(0), {"missing": "drop"}),
    "indicator": (lambda: Gaps(8000, lacking=0.5).sample(0), {"missing": "indicator"}),
    "ties": (coarse, {}),
    "immortal-time": (lambda: Waiting(8000, wait=1.5).sample(0), {}),
    "entry": (lambda: LateEntry(6000, sick_enter=1.5).sample(0), {"entry": "entry"}),
}


def test_every_common_check_has_a_planted_fault():
    # The last is about the doubly robust method alone, and is tested with it.
    assert set(COMMON_CHECKS) == {*PLANTED, "extrapolation"}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("check", PLANTED)
def test_a_planted_fault_is_found(check, design):
    patients, needed = PLANTED[check]
    study = study_of(design, patients(), 10.0, X)
    if not needed.keys() <= inspect.signature(study.function).parameters.keys():
        with pytest.raises(fp.InputError, match="has no option"):
            study.fit(**needed)
        return
    study.keywords.update(needed)
    try:
        record = record_of(study.fit())
    except fp.InputError as error:  # Refusing the pair by name is as good as a warning.
        assert {"entry": "entry", "follow-up": "followed only to"}[check] in str(error)
        return
    findings = [finding for finding in record.findings if finding.check == check]
    if check in record.plan.design.exempt:
        assert not findings and record.plan.design.exempt[check].endswith(".")
        return
    (finding,) = findings
    assert not finding.passed, finding.message()
    for followed in filter(None, map(study.following, finding.remedies)):
        if followed.keywords.pop("small_sample", False):
            continue
        after = [found for found in record_of(followed.fit()).findings if found.check == check]
        assert all(found.passed or abs(found.value) < 0.6 * abs(finding.value) for found in after), followed.keywords
