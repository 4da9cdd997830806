"""A new design is one class. This one compares, among the patients of a registry, only those who responded."""

from dataclasses import dataclass, replace

import pytest

import fastpseudo as fp
from fastpseudo.api.fitting import EntryPoint
from fastpseudo.core.voice import Message
from fastpseudo.designs.base import StudyDesign
from fastpseudo.diagnostics.evidence import Spot
from fastpseudo.diagnostics.kinds import Fault
from fastpseudo.inputs.options.option import option
from fastpseudo.inputs.tables.intake import Intake
from fastpseudo.inputs.tables.selection import Rules, flags_of
from tests.reporting.support import Page
from tests.support import ROLES, assert_same, cohort, said

FEW_RESPOND = Fault("response", "Response", "Few of the patients responded.")


def enough_respond(evidence):
    share = len(evidence.cohort) / evidence.cohort.origin.patients
    verdict = evidence.passes if share > 0.9 else evidence.fails
    return verdict(FEW_RESPOND, Spot(share, 0.9), "Of the {rows}, {value:.0%} responded.")


@dataclass(frozen=True, kw_only=True)
class Responders(StudyDesign):
    responded: str = option("column", "column of responders", "who responded")

    @classmethod
    def plan(cls, call):
        return replace(super().plan(call), design=cls(responded=call.column("responded")))

    def admit(self, table, plan, keywords, log):
        responded = flags_of(table.columns([self.responded])[self.responded], "responded")
        return Intake(table, plan, log, rules=Rules(left_out={"without a response": ~responded})).cohort().about(plan)

    @property
    def checks(self):
        return {"response": enough_respond}

    @property
    def exempt(self):
        return {"immortal-time": "Follow-up starts with the response."}

    def describe(self, analysis):
        sentence = Message("We compared the patients with {name:column}.", name=self.responded)
        return replace(super().describe(analysis), population="those who responded", strategies=(sentence,))


def responders(data, **keywords):
    defaults = {"method": "kaplan-meier", "weights": "overlap", "estimand": "survival", "missing": "raise"}
    return EntryPoint(responders, (Responders,))(data, defaults | keywords)


DATA = cohort(600).assign(better=lambda data: data["c"] > 1, child=lambda data: data["site"] == 0)
CALL = ROLES | {"propensity": "x1 + x2", "times": 5, "exclude": {"under 18": "child"}}


@pytest.fixture(scope="module")
def fit():
    return responders(DATA, **CALL, responded="better")


def test_it_gets_the_intake_and_the_estimators(fit):
    assert_same(fit, fp.estimate(DATA[DATA["better"]], **CALL, method="kaplan-meier"))
    assert fit.flow()["step"].tolist() == ["in the table", "under 18", "without a response"]
    with pytest.raises(fp.InputError, match="Did you mean 'better'"):
        responders(DATA, **CALL, responded="beter")
    with pytest.raises(fp.InputError, match="Values are missing: 'x1'"):
        responders(DATA.assign(x1=DATA["x1"].shift(9)), **CALL, responded="better")


def test_it_gets_the_common_checks_but_for_its_exemption():
    fit, warnings = said(lambda: responders(DATA, **CALL, responded="better"))
    checks = set(fit.diagnostics()["check"])
    assert {"dependent-censoring", "balance", "overlap", "few-events", "response"} <= checks
    assert "immortal-time" not in checks and any("responded." in warning for warning in warnings)


def test_it_gets_a_summary_and_a_report(fit, tmp_path):
    assert "those who responded" in str(fit) and "logit on x1, x2" in str(fit)
    words = Page(fp.report(fit, tmp_path / "a.html", labels={"better": "a remission"})).words("</html>")
    assert "We compared the patients with a remission." in words and "Response (the main result" in words
    assert "fp.responders(" in words and "responded='better'" in words


def test_its_option_is_compared_in_pooling(fit):
    with pytest.raises(fp.InputError, match="column of responders"):
        fp.pool([fit, responders(DATA.assign(again=DATA["better"]), **CALL, responded="again")])
