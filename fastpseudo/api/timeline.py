"""`Timeline`, which turns patients and their dated records into the table of a study."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from ..core.errors import InputError
from ..core.log import Log
from ..core.messages import choice, public_class, shown, spell_checked, whole_number
from ..core.progress import with_progress
from ..inputs.options.aliases import ColumnName
from ..records import sentences, tables
from ..records.cohort import StudyCohort
from ..records.database import database
from ..records.definitions import SEVERAL, UNTREATED, Covariate, RecordTable, Study
from .records import Records, chosen_by, named_columns

_MADE = ("time_zero", "treatment", "period", "date", "naive", "followed", "lost", "days")


@public_class
class Timeline:
    """A timeline holds the definitions of a study, and builds its table from dated records.

    What it says of a day uses no record that is dated after that day. Each definition gives a new timeline and reads
    nothing; `patients`, `periods`, `events` and `flow` do the work. Printing it shows the definitions.

    Parameters
    ----------
    patients : table, DuckDB relation or path
        One row for each patient. The columns that are not named here are carried into the tables.
    id : column name
    start, end : column name
        The first and the last day of observation. Records from before ``start`` count too.
    death : column name, optional
        The day of death, or a blank. A patient's last day is the earlier of this and ``end``.
    origin : column name, optional
        Time 0. By default it is ``start``. Those whose time 0 is blank, before ``start``, or not before their last day
        are left out.
    closed : date or number, optional
        The day on which the data end. It fills a blank ``end`` and cuts a later one. By default, the latest ``end``.
    date_format : str, optional
        How the dates of this table are written, if they are text.
    """

    @spell_checked
    def __init__(
        self,
        patients: Any,
        *,
        id: ColumnName,
        start: ColumnName,
        end: ColumnName,
        death: ColumnName | None = None,
        origin: ColumnName | None = None,
        closed: Any = None,
        date_format: str | None = None,
    ) -> None:
        columns = named_columns(id=id, start=start, end=end, death=death, origin=origin)
        if not {"id", "start", "end"} <= set(columns):
            raise InputError("A timeline needs id=, start= and end=, the columns for who was observed, and when.")
        self._study = Study(patients=RecordTable(patients, columns, date_format), closed=closed)
        self._notes: list[str] = []

    def _with(self, **changes: Any) -> "Timeline":
        timeline = copy.copy(self)
        timeline._study, timeline._notes = replace(self._study, **changes), []
        return timeline

    def _check_new(self, *names: object) -> None:
        study = self._study
        taken = {*_MADE, *(one.name for one in study.covariates), *study.outcomes}
        for name in names:
            if not isinstance(name, str) or not name:
                raise InputError(f"The name of a column must be text, not {shown(name)}.")
            if name in taken or (name.endswith("_days") and name.removesuffix("_days") in study.outcomes):
                raise InputError(f"The timeline already makes a column {shown(name)}. Choose another name.")

    def treatment(self, named: Mapping[str, Records], *, gap: int = 0, stockpile: bool = False) -> "Timeline":
        """Define the treatments by their dispensings.

        On any day, a patient is on the treatment that was last dispensed, until its supply has run out and the gap has
        passed. Otherwise they are "Untreated". Different treatments that are dispensed on one day give "Several".

        Parameters
        ----------
        named : dict of Records
            Each treatment's name, with its dispensings, which need ``supply`` or ``until``.
        gap : int
            The days that are added after a supply has run out, whether or not a refill follows.
        stockpile : bool
            Whether a supply starts only when the earlier ones of that treatment have run out.

        Returns
        -------
        Timeline
        """
        if self._study.treatments:
            raise InputError("The treatments are already defined. Name them all in one call of treatment().")
        if not isinstance(named, Mapping) or not named or not all(isinstance(name, str) for name in named):
            raise InputError(
                "treatment needs a dict of names and records, such as {'Warfarin': drugs.matching('B01AA03')}."
            )
        if reserved := {UNTREATED, SEVERAL} & set(named):
            raise InputError(f"{shown(min(reserved))} is a label that the timeline gives itself. Choose another name.")
        if not isinstance(stockpile, bool):
            raise InputError(f"stockpile must be True or False, not {shown(stockpile)}.")
        treatments = {name: chosen_by(records, "treatment", "supply", "until") for name, records in named.items()}
        return self._with(treatments=treatments, gap=whole_number("gap", gap, 0), stockpile=stockpile)

    def new_users(self, *, washout: int) -> "Timeline":
        """Start follow-up at a patient's first dispensing of any of the treatments.

        Left out are, in this order, those without one, those for whom it is within the washout, those for whom it is
        not before their last day, and those who start several treatments at once.

        Parameters
        ----------
        washout : int
            The days of observation that must come before it.

        Returns
        -------
        Timeline
        """
        self._need_treatment("new_users")
        if "origin" in self._study.patients.columns:
            raise InputError("new_users and origin= both say when time 0 is. Leave one of them out.")
        return self._with(washout=whole_number("washout", washout, 0))

    def _need_treatment(self, user: str) -> None:
        if not self._study.treatments:
            raise InputError(f"{user} needs the treatments. Define them first, with treatment().")

    def _covariate(
        self,
        kind: Literal["had", "count", "latest", "codes"],
        name: str,
        records: Records,
        within: int | None,
        least: int = 1,
    ) -> "Timeline":
        self._check_new(name)
        chosen = chosen_by(records, kind, *{"latest": ["value"], "codes": ["code"]}.get(kind, []))
        covariate = Covariate(kind, name, chosen, None if within is None else whole_number("within", within, 0), least)
        return self._with(covariates=(*self._study.covariates, covariate))

    def had(self, name: str, records: Records, *, within: int | None = None) -> "Timeline":
        """Add a covariate that says whether there is a record on or before a row's day.

        Parameters
        ----------
        name : str
        records : Records
        within : int, optional
            Look back only so many days. Both ends of the window count.

        Returns
        -------
        Timeline
        """
        return self._covariate("had", name, records, within)

    def count(self, name: str, records: Records, *, within: int | None = None) -> "Timeline":
        """Add a covariate that counts the distinct days with a record.

        Parameters
        ----------
        name, records, within
            As for `had`.

        Returns
        -------
        Timeline
        """
        return self._covariate("count", name, records, within)

    def latest(self, name: str, records: Records, *, within: int | None = None) -> "Timeline":
        """Add a covariate with the mean of the values on the latest day that has any. It is missing without one.

        Parameters
        ----------
        name, records, within
            As for `had`. The records need ``value``.

        Returns
        -------
        Timeline
        """
        return self._covariate("latest", name, records, within)

    def codes(self, name: str, records: Records, *, within: int | None = None, least: int = 10) -> "Timeline":
        """Add a column with the sorted list of a patient's distinct codes at time 0, without those of the treatments.

        Parameters
        ----------
        name, records, within
            As for `had`.
        least : int
            Keep only the codes that so many patients of the study have.

        Returns
        -------
        Timeline
        """
        return self._covariate("codes", name, records, within, whole_number("least", least, 1))

    def outcome(self, name: str, records: Records | None = None) -> "Timeline":
        """Add an outcome. A record on the day of time 0 is history, and no outcome.

        Parameters
        ----------
        name : str
        records : Records, optional
            Without them, the outcome is death.

        Returns
        -------
        Timeline
        """
        self._check_new(name, f"{name}_days")
        if records is None and "death" not in self._study.patients.columns:
            raise InputError("An outcome without records is death. Pass its column to Timeline as death=.")
        chosen = None if records is None else chosen_by(records, "outcome")
        return self._with(outcomes={**self._study.outcomes, name: chosen})

    def outcomes(self, named: Mapping[str, Records | None]) -> "Timeline":
        """Add several outcomes, such as negative controls.

        Parameters
        ----------
        named : dict
            Each name with its records, as for `outcome`.

        Returns
        -------
        Timeline
        """
        if not isinstance(named, Mapping):
            raise InputError(f"outcomes needs a dict of names and records, not a {type(named).__name__}.")
        timeline = self
        for name, records in named.items():
            timeline = timeline.outcome(name, records)
        return timeline

    @with_progress("Building the table")
    def _built(self, build: Callable[[StudyCohort, Log], pd.DataFrame], may_be_empty: bool = False) -> pd.DataFrame:
        log = Log()
        with database() as opened:
            cohort = StudyCohort(self._study, opened, log)
            if not may_be_empty:
                cohort.check_anyone_is_left()
            table = build(cohort, log)
        self._notes = sorted({*self._notes, *log.remarks})
        log.emit()
        return table

    def _check_outcome(self, outcome: str) -> None:
        if not self._study.outcomes:
            raise InputError("The timeline has no outcome yet. Define one first, with outcome().")
        choice("outcome", outcome, list(self._study.outcomes))

    def patients(self, follow: Literal["all", "treatment"] = "all") -> pd.DataFrame:
        """Build the table for `estimate`, with one row for each patient.

        Parameters
        ----------
        follow : {"all", "treatment"}
            With ``"treatment"``, follow-up also stops on the first day with another treatment than at time 0, or none.

        Returns
        -------
        DataFrame
            The carried columns, ``time_zero``, and the ``treatment`` and the covariates on that day. Each outcome has
            ``<name>_days``, and ``<name>``: 1 for it, 2 for death and 0 for censored. An outcome or a death on the day
            that follow-up stops counts, and the outcome comes first.
        """
        if on_treatment := choice("follow", follow, ("all", "treatment")) == "treatment":
            self._need_treatment("follow='treatment'")
        return self._built(lambda cohort, log: tables.patient_table(cohort, on_treatment, log))

    def periods(self, outcome: str, *, days: int = 30, washout: int = 0) -> pd.DataFrame:
        """Build the table for `emulate`, with one row for each patient and period.

        A start of treatment is first seen in the next period, so keep the periods short.

        Parameters
        ----------
        outcome : str
        days : int
            The length of a period. It holds the events after its first day, up to the first day of the next.
        washout : int
            The days of observation before anyone counts as ``naive``.

        Returns
        -------
        DataFrame
            The carried columns, ``period`` from 0, its first day as ``date``, and the ``treatment`` and the covariates
            on that day, without lists of codes. ``naive`` says that no treatment was dispensed a period or more before
            that day. A patient's last row has the outcome's code. If that is 0, ``followed`` is the share of the period
            that was observed, and ``lost`` says that observation ended before the data did.
        """
        self._check_outcome(outcome)
        days, washout = whole_number("days", days, 1), whole_number("washout", washout, 0)
        return self._built(lambda cohort, log: tables.period_table(cohort, outcome, days, washout, log))

    def events(self, outcome: str) -> pd.DataFrame:
        """Build the table for `estimate_history`, with a row for each day with the outcome and for the end of
        follow-up.

        Parameters
        ----------
        outcome : str

        Returns
        -------
        DataFrame
            The patient's columns at time 0, the ``days`` since then, and the outcome's code.
        """
        self._check_outcome(outcome)
        return self._built(lambda cohort, log: tables.event_table(cohort, outcome, log))

    def flow(self) -> pd.DataFrame:
        """Count the patients that each step leaves out.

        Returns
        -------
        DataFrame
            ``step``, the ``rows`` that are left after it, and the number that it ``excluded``.
        """
        return self._built(lambda cohort, _: tables.flow_table(cohort), may_be_empty=True)

    def __repr__(self) -> str:
        lines = [text for _, text in sentences.definitions(self._study)] + [f"Note: {note}" for note in self._notes]
        return "\n  ".join(["Timeline", *lines])
