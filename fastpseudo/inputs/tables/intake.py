"""The one intake of every design: exclusions, gaps, the clock, the event codes and the covariates."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from fastpseudo_kernels.runtime.arrays import Flags, Floats, Ints
from fastpseudo_kernels.runtime.parallel import run
from fastpseudo_kernels.runtime.sorting import group_order, sort_times

from ...core.errors import InputError
from ...core.limits import MOST_ARMS
from ...core.log import Log
from ...core.messages import arm_position, find_label, listing, shown
from ...core.spelling import lookalikes
from ...core.voice import Message
from ..formulas.covariates import variables_of
from ..formulas.variables import for_models
from ..options.plan import Plan
from ..options.times import is_single
from .admitted import Admitted
from .beside import column_labels, known_scores
from .clock import checked_entry, spans, unit_of
from .cohort import Cohort
from .columns import Column
from .conversion import to_column
from .origin import Dropped, Origin
from .outcomes import check_causes, check_spelling, event_status, one_censored_code
from .patients import Patients
from .selection import INCOMPLETE, NO_RULES, Rules, Selection, sample_weights, select
from .several_rows import with_repeats_marked
from .table import Table, joint_codes


def arms_of(column: Column, plan: Plan, log: Log) -> tuple[Ints, tuple[Hashable, ...]]:
    # A look at the first rows refuses a continuous treatment without sorting all of it.
    for rows in (column.take(np.arange(min(len(column.values), 1000))), column):
        factor = rows.factor()
        if len(factor.levels) > MOST_ARMS:
            raise InputError(
                f"Column {shown(column.name)} has more than {MOST_ARMS} arms, such as {listing(factor.levels[:3])}. "
                "Cut a continuous treatment into a few groups."
            )
    arms = factor.levels
    if len(arms) < 2:
        raise InputError(
            f"Column {shown(column.name)} holds only the arm {shown(arms[0])}. A comparison needs two or more."
        )
    if twins := lookalikes(arms):
        advice = f"Recode {shown(column.name)} if they are one arm."
        log.warn(Message("The arms {twins:values} differ only in case or spaces.", advice, twins=twins))
    else:
        check_spelling(column.name, factor.values, arms, "arms", log)
    if plan.focal is not None:
        arm_position("focal", plan.focal, arms)
    if len(arms) > plan.weights.most_arms:
        raise InputError(
            f"weights={plan.weights.name!r} is for two arms, but there are {len(arms)}. Use 'treated', with the "
            "target arm as focal=."
        )
    if len(arms) > 2 and plan.propensity_link == "probit":
        raise InputError(f"link='probit' is for two arms, but there are {len(arms)}. Use the logit.")
    if len(arms) > 2 and plan.trim is not None and plan.trim[0] != "symmetric":
        raise InputError(f"trim={plan.trim[0]!r} is for two arms, but there are {len(arms)}. Use 'symmetric'.")
    return factor.values.astype(np.int64), arms


def _dropped(
    columns: dict[Hashable, Column], rows: Ints, plan: Plan, arms: tuple[Hashable, ...], status: Ints | None
) -> Dropped | None:
    def known(rows: Ints, *names: Hashable) -> Flags:
        gaps = [gap.take(rows) for name in names if name is not None and (gap := columns[name].missing) is not None]
        return ~np.logical_or.reduce([np.zeros(len(rows), bool), *gaps])

    if not len(rows := rows[known(rows, plan.treatment)]):
        return None
    arm, time = np.zeros(len(rows), np.int64), np.full(len(rows), np.nan)
    if plan.treatment is not None:
        factor = columns[plan.treatment].take(rows).factor()
        arm = np.array([arms.index(level) if level in arms else -1 for level in factor.levels]).take(factor.values)
    if status is not None and plan.entry is None and (seen := known(rows, plan.time, plan.origin, plan.event)).any():
        with suppress(InputError):  # Rows that are not analysed need not be valid.
            clock = plan if plan.id is None else replace(plan, origin=None)  # A long table's times are numbers by now.
            time[seen] = spans(lambda name: columns[name].take(rows[seen]), clock, [plan.time])[0]
    ends, has_arm = np.zeros(len(rows), np.int64) if status is None else status.take(rows), arm >= 0
    return Dropped(rows[has_arm], arm[has_arm], time[has_arm] - (plan.landmark or 0.0), ends[has_arm])


def _every_status(event: Column, censored: Hashable) -> tuple[Ints | None, tuple[Hashable, ...]]:
    """Return the codes as the whole table has them, with -1 for a gap; or None if a row that is left out may be to
    blame.
    """
    known = None if event.missing is None else np.flatnonzero(~event.missing)
    if known is not None and not len(known):
        return None, ()
    try:
        codes, causes = event_status(event if known is None else event.take(known), censored, Log())
    except InputError:
        return None, ()
    if known is None:
        return codes, causes
    status = np.full(len(event.values), -1)
    status[known] = codes
    return status, causes


def _statuses(
    event: Column,
    censored: Hashable,
    selection: Selection,
    whole: tuple[Ints | None, tuple[Hashable, ...]],
    plan: Plan,
    log: Log,
) -> tuple[Ints, tuple[Hashable, ...], Ints | None]:
    """Return the kept rows' status and causes, and every row's status in the same codes.

    Causes that no kept row has go last.
    """
    every, causes = whole
    try:
        status, kept_causes = event_status(selection.of(event), censored, log)
    except InputError:  # The rows that are kept may happen to lack the code for censored.
        if every is None:
            raise
        check_causes(event.name, causes, log)
        return every if selection.kept is None else every.take(selection.kept), causes, every
    if (
        plan.cause is not None
        and find_label(plan.cause, kept_causes) is None
        and (asked := find_label(plan.cause, causes)) is not None
    ):
        kept_causes += (causes[asked],)
    recode = np.array(
        [0, *(kept_causes.index(cause) + 1 if cause in kept_causes else len(kept_causes) + 1 for cause in causes), -1]
    )
    return status, kept_causes, None if every is None or selection.kept is None else recode.take(every)


def cluster_codes(column: Column, log: Log) -> Ints | None:
    if column.values.dtype.kind == "f" and column.values.max() >= 2 ** (np.finfo(column.values.dtype).nmant + 1):
        words = "Column {name:covariate} holds identifiers too long for its floats, so that different clusters may "
        log.warn(Message(words + "have become one.", "Read it as text or as integers.", name=column.name))
    cluster = joint_codes([column])
    if cluster is not None and not cluster.any():
        raise InputError(
            f"Column {shown(column.name)} holds one cluster, but a variance needs several. Leave cluster out."
        )
    return cluster


class Intake:
    """The patients of a table who are analysed, with their follow-up checked. A design then says what arm each is in.

    ``beside`` are arrays that were passed beside the table, and ``rules`` what a design adds to the selection.
    """

    def __init__(
        self, table: Table, plan: Plan, log: Log, beside: Mapping[str, object] | None = None, rules: Rules = NO_RULES
    ) -> None:
        self._table, self._plan, self._log = table, plan, log
        self._given = {name: values for name, values in (beside or {}).items() if values is not None}
        names = [*plan.roles, *variables_of(plan.models + plan.auxiliary), *plan.exclude.values()]
        self._columns = columns = table.columns(dict.fromkeys(names))
        self._count, self._spelt = len(columns[plan.time].values), columns[plan.event]
        whole = self._read_events()
        self.beside = {
            name: table.beside(name, values, self._count, lambda: select(columns, [], plan, whole[0], rules).kept)
            for name, values in self._given.items()
        }
        holes = [
            to_column(name, np.where(np.isnan(values).reshape(self._count, -1).any(axis=1), np.nan, 0))
            for name, values in self.beside.items()
        ]
        self.selection = select(columns, holes, plan, whole[0], rules)
        self.time, *self._entry = self._read_clock()
        self.status, self.causes, self._every_status = self._kept_events(whole)

    def _read_events(self) -> tuple[Ints | None, tuple[Hashable, ...]]:
        """Make one code of those for censored, and return `_every_status` if some rows may be left out."""
        plan, columns = self._plan, self._columns
        event, self._censored = one_censored_code(
            self._spelt, plan.censored, self._table.codes.get(plan.event, {}), self._log
        )
        columns[plan.event] = event
        gaps = any(column.missing is not None for column in columns.values())
        return _every_status(event, self._censored) if plan.landmark is not None or plan.exclude or gaps else (None, ())

    def _read_clock(self) -> list[Floats]:
        names = [name for name in (self._plan.time, self._plan.entry) if name is not None]
        return spans(self.column, self._plan, names, self._log)

    def _kept_events(
        self, whole: tuple[Ints | None, tuple[Hashable, ...]]
    ) -> tuple[Ints, tuple[Hashable, ...], Ints | None]:
        event = self._columns[self._plan.event]
        found = _statuses(event, self._censored, self.selection, whole, self._plan, self._log)
        if len(self.selection.rows(INCOMPLETE)) and event.missing is not None and found[0].all():
            advice = f"If a blank in {shown(event.name)} means that the row is censored, pass censored=np.nan."
            self._log.warn(Message("Dropping the {rows} with missing values has left only events.", advice))
        return found

    def column(self, name: Hashable) -> Column:
        """Return the kept rows of a column that has no gap in them."""
        return self.selection.of(self._columns[name])

    def with_gaps(self, name: Hashable) -> Column:
        """Return the kept rows of any column."""
        return self.selection.with_gaps(self._table.columns([name])[name])

    def _origin(self, source: Ints, status: Ints) -> Origin:
        table, time = self._table, self._columns[self._plan.time]
        for note in table.provenance.notes if table.provenance else ():
            self._log.remark(note)
        return Origin(
            rows=self._count,
            index=table.index,
            repeats=table.repeats,
            selection=self.selection,
            dropped=None,
            landmark=self._plan.landmark or 0.0,
            unit=unit_of(time, self._plan),
            float32=is_single(time.values),
            simulated=table.simulated,
            provenance=table.provenance,
            labels={**self._plan.design.made_columns, **table.labels},
            names=(*table.names, *self._plan.design.made_columns),
            censored=censored_labels(self._spelt, source, status),
        )

    def _patients(self, source: Ints) -> Patients:
        plan, columns, log = self._plan, self._columns, self._log
        names = variables_of(models := plan.models + plan.auxiliary)
        variables = run(lambda name: for_models(columns[name], source, models, log), names, rows=len(source) // 4)
        weight = np.ones(len(source))
        if plan.sample_weight is not None:
            weight = sample_weights(columns[plan.sample_weight].take(source))
            weight /= weight.mean()
        return Patients(
            weight=weight,
            source=source,
            variables=dict(zip(names, variables, strict=True)),
            codes=self._table.code_lists(plan.codes).take(source) if plan.codes else None,
            cluster=None if plan.cluster is None else cluster_codes(columns[plan.cluster].take(source), log),
        )

    def admitted(self, order: Ints, time: Floats) -> Admitted:
        """Return the patients in some ``order``, before their events of interest are settled."""
        source = order if self.selection.kept is None else self.selection.kept.take(order)
        status, time = self.status.take(order), time.take(order)
        return Admitted(
            patients=self._patients(source),
            time=time - self._plan.landmark if self._plan.landmark else time,
            status=status,
            causes=self.causes,
            cause=None,
            origin=self._origin(source, status),
        )

    def cohort(self, treatment: Column | None = None, **carried: Floats) -> Cohort:
        """Sort the patients into arms, by default those of the plan's column. Without one they are a single group.

        ``treatment`` and the ``carried`` arrays have a value for each kept row.
        """
        plan, log, columns = self._plan, self._log, self._columns
        arm, arms = np.zeros(len(self.time), np.int64), cast(tuple[Hashable, ...], (None,))
        if plan.treatment is not None:
            arm, arms = arms_of(treatment or self.column(plan.treatment), plan, log)
        order, time, ordered = sort_times(self.time)
        entry = [checked_entry(values, time, ordered, plan) for values in self._entry]
        order = group_order(order, arm, len(arms))[0]
        admitted, arm = self.admitted(order, time), arm.take(order)
        dropped = _dropped(columns, self.selection.rows(INCOMPLETE), plan, arms, self._every_status)
        cohort = admitted.extended(
            Cohort,
            origin=replace(admitted.origin, dropped=dropped),
            arm=arm,
            arms=arms,
            entry=np.maximum(entry[0].take(order) - (plan.landmark or 0.0), 0.0) if entry else None,
            strata=joint_codes(columns[name].take(admitted.source) for name in plan.strata),
        ).carrying(**{name: values.take(order) for name, values in carried.items()})
        if "propensity" in self.beside:
            scores, names = self.beside["propensity"][cohort.source], column_labels(self._given["propensity"])
            cohort = cohort.with_patients(scores=known_scores(scores, names, arm, arms, log))
        return with_repeats_marked(cohort, self._table, plan)


def censored_labels(event: Column, source: Ints, status: Ints) -> tuple[Hashable, ...]:
    if not event.coded and status.max(initial=0) <= 1 and event.values.max() <= 1:
        return ()  # A plain flag.
    rows = source[status == 0]
    rows = rows if event.missing is None else rows[~event.missing.take(rows)]
    return event.take(rows).factor().levels if len(rows) else ()
