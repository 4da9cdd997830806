"""What an emulation or a grace period says of itself: its masked tables, its protocol, its call, and pooling."""

import numpy as np
import pytest

import fastpseudo as fp
from tests.reporting.support import Page

VISITS = fp.simulate.Visits(400, 6)
DATA = VISITS.sample(0)
CALL = {"id": "id", "period": "period", "event": "event", "treatment": "treated", "propensity": "x", "times": 4}


@pytest.fixture(scope="module")
def fits():
    return {
        "intention-to-treat": fp.emulate(DATA, **CALL),
        "per-protocol": fp.emulate(DATA, **CALL, adherence="marker", cap=4),
    }


@pytest.fixture(scope="module")
def pages(fits, tmp_path_factory):
    return {name: Page(fp.report(fit, tmp_path_factory.mktemp("report") / "a.html")) for name, fit in fits.items()}


def test_the_table_by_period_hides_its_small_counts(fits):
    columns = ["at_risk", "left", "lost", "events"]
    plain, masked = (fits["per-protocol"].adherence(min_count=least)[columns] for least in (None, 11))
    small = (plain > 0) & (plain < 11)
    assert small.any(axis=None) and masked[small].isna().all(axis=None) and masked.notna().any(axis=None)


def test_the_table_of_starts_hides_its_small_counts():
    design = fp.simulate.LateStart(90)
    fit = fp.estimate(design.sample(0), **design.options, times=12)
    plain, masked = (fit.adherence(min_count=least)["shared"] for least in (None, 11))
    assert plain.between(0.5, 10.5).any() and masked[plain.between(0.5, 10.5)].isna().all()


def test_pooling_refuses_to_join_intention_to_treat_with_per_protocol(fits):
    with pytest.raises(fp.InputError, match="Fits 1 and 2 differ"):
        fp.pool([fits["intention-to-treat"], fp.emulate(DATA, **CALL, adherence="marker")])
    assert np.allclose(fp.pool([fits["per-protocol"]] * 2).arms()["se"], fits["per-protocol"].arms()["se"])


def test_the_protocol_names_the_contrast_that_was_estimated(pages):
    for name, page in pages.items():
        assert dict(page.tables["protocol"])["Contrast"].startswith(f"The {name} effect")


def test_the_printed_call_has_the_cap(pages):
    assert "cap=4" in pages["per-protocol"].words("</html>")
    assert "cap=" not in pages["intention-to-treat"].words("</html>")
