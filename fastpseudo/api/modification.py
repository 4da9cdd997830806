"""`Modification`, the result of `Effects.modification`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import pandas as pd

from ..core.log import Log
from ..core.messages import public_class
from ..inputs.options.aliases import ColumnName, Data, File, Label
from ..reporting import modification_plot, style
from ..results.labels import GivenLabels, labels_for
from ..results.modification import Modified
from ..results.tables import findings_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Result = TypeVar("Result")


def _with_warnings(work: Callable[[Log], Result]) -> Result:
    result = work(log := Log())
    log.emit()
    return result


@public_class
class Modification:
    """How the effect varies with some variables. Print it for a summary. It is made by `Effects.modification`.

    An effect on this absolute scale varies with risk even where the hazard ratio does not. A prediction is an average
    over all patients with those values, and not one patient's fate.
    """

    def __init__(self, modified: Modified) -> None:
        self._modified = modified

    def coefficients(self, reference: Label = None, level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients of each difference between arms.

        Parameters
        ----------
        reference, level
            As for `Effects.contrasts`.

        Returns
        -------
        DataFrame
            ``arm``, ``reference``, ``term``, ``estimate``, ``se``, ``lower``, ``upper``, ``p_value``.
        """
        return self._modified.coefficients(reference, level)

    def test(self) -> pd.DataFrame:
        """Test that the differences between arms do not vary: with each variable, and then with ``"all"``.

        Returns
        -------
        DataFrame
            ``term``, and Wald's ``statistic``, ``df`` and ``p_value``. A variable's test has every term that it is in.
        """
        return self._modified.tests()

    def predict(self, data: Data, *, reference: Label = None, level: float = 0.95) -> pd.DataFrame:
        """Return the differences between arms for each row of a table. One outside the patients' range draws a warning.

        Parameters
        ----------
        data : table
            It needs the variables of ``by``.
        reference, level
            As for `Effects.contrasts`.

        Returns
        -------
        DataFrame
            ``row``, which is its index, ``arm``, ``reference``, ``estimate``, ``se``, ``lower``, ``upper``.
        """
        return _with_warnings(lambda log: self._modified.predictions(data, reference, level, False, log))

    def arms(self, data: Data, *, level: float = 0.95) -> pd.DataFrame:
        """Return each arm's outcome for each row of a table. It is linear in the terms, so it can leave its range.

        Parameters
        ----------
        data, level
            As for `predict`.

        Returns
        -------
        DataFrame
            As for `predict`, without ``reference``.
        """
        return _with_warnings(lambda log: self._modified.predictions(data, None, level, True, log))

    def recommend(self, data: Data) -> pd.Series:
        """Return the arm with the best prediction for each row of a table: the most survival, or the least incidence.

        Parameters
        ----------
        data : table
            As for `predict`.

        Returns
        -------
        Series
            It has the table's index.
        """
        return _with_warnings(lambda log: self._modified.recommendations(data, log))

    def value(self, folds: int = 5, seed: int = 0, *, level: float = 0.95) -> pd.DataFrame:
        """Estimate what following `recommend` would gain, validated in sequence.

        Each fold from the second on is assigned by a rule that is fitted to the folds before it, and the value is taken
        over those folds. So it is about rules that saw fewer patients than `recommend` does. No model is refitted.

        Parameters
        ----------
        folds, seed : int
            The patients, or the clusters, are dealt into so many folds at random.
        level : float

        Returns
        -------
        DataFrame
            As for `Effects.value`.
        """
        return _with_warnings(lambda log: self._modified.value(folds, seed, level, log))

    def diagnostics(self) -> pd.DataFrame:
        """Return the fit's checks, and then those within each level or third of each variable.

        Returns
        -------
        DataFrame
            As for `Effects.diagnostics`, and ``within_parts``.
        """
        record, findings = self._modified.record, self._modified.findings
        table = findings_table((*record.findings, *findings), record.cohort.arms)
        return table.assign(within_parts=table.index >= len(record.findings))

    def plot(
        self,
        variable: ColumnName,
        ax: "Axes | None" = None,
        *,
        reference: Label = None,
        level: float = 0.95,
        risk: bool = False,
        labels: GivenLabels | None = None,
        save: File | None = None,
    ) -> "Axes":
        """Draw the differences against one variable, averaged over the others.

        A number gets a simultaneous band, from its 1st to its 99th percentile, and the population's distribution. A
        factor gets a forest plot.

        Parameters
        ----------
        variable : column name
        ax : matplotlib.axes.Axes, optional
        reference : label, optional
            The arm that the others are compared with; by default the first.
        level, risk, labels, save
            As for `Effects.plot`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        names = labels_for(self._modified.record, labels, None, self._modified.named)
        return style.finished(modification_plot.draw(ax, self._modified, variable, reference, level, names, risk), save)

    def __repr__(self) -> str:
        return modification_plot.summarise(self._modified).text()

    def _repr_html_(self) -> str:
        return modification_plot.summarise(self._modified).html()


def modified_of(modification: Modification) -> Modified:
    """Return what stands behind a result, for the rest of the package."""
    return modification._modified
