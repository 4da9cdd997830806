"""`Subgroups`, the result of `subgroups`."""

import os
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import pandas as pd

from fastpseudo_kernels.runtime.arrays import Ints

from ..core.errors import InputError
from ..core.log import warn
from ..core.messages import choice, label_text, listing
from ..diagnostics.evidence import MOST_SEPARATE_TIMES, judged_times
from ..inference.derivatives import derivatives_of
from ..inference.heterogeneity import clustered, heterogeneity, independent
from ..inputs.options.aliases import Label, Scale
from ..reporting import forest, style, wording
from ..reporting.figures import labels_for
from ..reporting.summary import Section, Summary
from ..results.record import Record
from .effects import Effects, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Key = tuple[Hashable, Any]


def key_text(key: Key) -> str:
    return f"{key[0]}={label_text(key[1])}"


def _test(records: list[Record], cluster: Ints | None, ratio: bool) -> pd.DataFrame:
    positions, grid = [record.grid.position for record in records], records[0].grid
    estimates = np.stack(
        [record.inference.estimates[own] for record, own in zip(records, positions, strict=True)], axis=1
    )
    if cluster is None:
        covariance = independent([record.inference for record in records], positions)
    elif not records[0].plan.method.closed_form:
        raise InputError("With cluster, the test needs a closed form, which estimator='model' lacks. Use 'residual'.")
    else:
        codes = [cluster.take(record.cohort.source) for record in records]
        covariance = clustered([derivatives_of(record.analysis) for record in records], positions, codes)
    noise = records[0].curves().noise[grid.position]
    defined = estimates.min(axis=(1, 2)) > noise if ratio else np.ones(len(noise), bool)
    if not defined.all():
        warn(
            f"A ratio needs positive estimates, which a subgroup lacks at time {listing(grid.asked[~defined], 5)}. "
            "That test is left out."
        )
    return pd.DataFrame(
        {"time": grid.asked[defined]} | heterogeneity(estimates[defined], covariance[defined], ratio, noise[defined])
    )


class Subgroups:
    """One analysis within each subgroup. Print it for a summary. It is made by `subgroups`, never directly.

    Attributes
    ----------
    fits : dict
        The `Effects` of each subgroup, by ``(column, value)``.
    failures : dict
        Why each of the other subgroups could not be fitted.
    """

    def __init__(self, fits: Mapping[Key, Effects], failures: Mapping[Key, str], cluster: Ints | None) -> None:
        self.fits, self.failures, self._cluster = dict(fits), dict(failures), cluster

    def _stacked(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        sizes, table = [len(own) for own in tables], pd.concat(tables, ignore_index=True)
        for position, name in enumerate(("subgroup", "value")):
            labels = pd.Series([key[position] for key in self.fits], dtype=object)
            table.insert(position, name, labels.repeat(sizes).reset_index(drop=True))
        return table

    def contrasts(self, scale: Scale = "difference", reference: Label = None, level: float = 0.95) -> pd.DataFrame:
        """Each subgroup's contrasts.

        Parameters
        ----------
        scale, reference, level
            As for `Effects.contrasts`.

        Returns
        -------
        DataFrame
            ``subgroup``, which is the column, and its ``value``; then as for `Effects.contrasts`.
        """
        return self._stacked([fit.contrasts(scale, reference, level) for fit in self.fits.values()])

    def diagnostics(self) -> pd.DataFrame:
        """Each subgroup's checks.

        Returns
        -------
        DataFrame
            ``subgroup`` and ``value``; then as for `Effects.diagnostics`, whose ``value`` is here called ``found``.
        """
        return self._stacked([fit.diagnostics().rename(columns={"value": "found"}) for fit in self.fits.values()])

    def test(self, scale: Scale = "difference") -> pd.DataFrame:
        """Wald's test, for each column and time, that the contrasts are equal across its subgroups.

        Parameters
        ----------
        scale : {"difference", "ratio"}
            Of the contrasts. They can be equal on one scale and differ on the other.

        Returns
        -------
        DataFrame
            ``subgroup``, ``time``, ``statistic``, ``df``, ``p_value``. A column with one fitted subgroup has no test.
        """
        ratio, parts = choice("scale", scale, get_args(Scale)) == "ratio", []
        for column in dict.fromkeys(key[0] for key in self.fits):
            records = [record_of(fit) for key, fit in self.fits.items() if key[0] == column]
            if len(records) > 1:
                parts.append(table := _test(records, self._cluster, ratio))
                table.insert(0, "subgroup", pd.Series([column] * len(table), dtype=object))
        return (
            pd.concat(parts, ignore_index=True)
            if parts
            else pd.DataFrame(columns=["subgroup", "time", "statistic", "df", "p_value"])
        )

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        time: float | None = None,
        scale: Scale = "difference",
        reference: Label = None,
        level: float = 0.95,
        labels: Mapping[Any, str] | None = None,
        save: str | os.PathLike[str] | None = None,
    ) -> "Axes":
        """Draw a forest plot.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        time : float, optional
            One of the fits' times. By default the last; or for a curve, the last that every subgroup supports.
        scale, level
            As for `contrasts`.
        reference : label, optional
            By default the first arm.
        labels : dict, optional
            What to call the columns, their values and the arms.
        save : path, optional
            As for `Effects.plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        first = record_of(next(iter(self.fits.values())))
        position = main_position(self) if time is None else first.grid.find(time)
        when = first.grid.asked[first.grid.first_asked[position]]
        table = self.contrasts(scale, first.cohort.arms[0] if reference is None else reference, level)
        tests = self.test(scale)
        rows = forest.Rows(
            table=table[table["time"] == when].drop_duplicates(["subgroup", "value", "arm"]),
            sizes={key: len(record_of(fit).cohort) for key, fit in self.fits.items()},
            failures=list(self.failures),
            p_values=dict(tests[tests["time"] == when][["subgroup", "p_value"]].to_numpy()),
        )
        axis = f"{wording.axis_names(first.cohort, first.plan, {})[1]} at {when:g}: {scale}"
        return style.finished(forest.draw(ax, rows, axis, scale == "ratio", level, labels_for(first, labels)), save)

    def __repr__(self) -> str:
        return summarise_subgroups(self).text()

    def _repr_html_(self) -> str:
        return summarise_subgroups(self).html()


def main_position(groups: Subgroups) -> int:
    """The time at which subgroups are shown when there is room for one."""
    return min(int(judged_times(record_of(fit).analysis.sample)[-1]) for fit in groups.fits.values())


def summarise_subgroups(
    groups: Subgroups, scale: Any = "difference", reference: Any = None, level: float = 0.95, every_time: bool = False
) -> Summary:
    first = record_of(next(iter(groups.fits.values())))
    tables, grid = [groups.contrasts(scale, reference, level), groups.test(scale)], first.grid
    notes = [f"Warning: {key_text(key)} could not be fitted. {why}" for key, why in groups.failures.items()]
    for key, fit in groups.fits.items():
        notes += [f"Warning: In {key_text(key)}: {message}" for message in sorted(record_of(fit).said().warnings)]
    if len(grid.times) > MOST_SEPARATE_TIMES and not every_time:
        tables = [table[table["time"] == grid.asked[grid.first_asked[main_position(groups)]]] for table in tables]
        notes.insert(0, f"Note: 1 of the {len(grid.asked):,} times is shown.")
    facts = wording.facts(first.analysis.sample, ())
    sizes = "; ".join(f"{key_text(key)}: {len(record_of(fit).cohort):,}" for key, fit in groups.fits.items())
    return Summary(
        title=f"{wording.quantity(first.cohort, first.plan)}, by {first.plan.treatment}, within subgroups",
        facts={"Population": f"in each subgroup, {facts['Population']}", "Method": facts["Method"], "Rows": sizes},
        sections=[
            Section("subgroups", f"subgroup {scale}", wording.CONTRASTS[scale], tables[0]),
            Section("heterogeneity", "heterogeneity", "Tests that they are equal across subgroups", tables[1]),
        ],
        notes=notes,
    )
