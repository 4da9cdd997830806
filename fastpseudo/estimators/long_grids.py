"""The covariance of weighted pseudo-observations on a long grid, without visiting each row at each time.

Row i's derivative for arm j is

    share_i [i in j] centred_j[cell_i]  +  weight_i shared_j[cell_i]  +  solved_j . score_i

where only the two tables over cells and the vector ``solved`` depend on the time. So the rows are summed into their
cells once, and each time then costs as much as there are cells. The sum of products is that of the general pass.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from fastpseudo_kernels.regression.products import as_dense, gram, project
from fastpseudo_kernels.regression.storage import stored
from fastpseudo_kernels.runtime.arrays import Floats, Ints
from fastpseudo_kernels.runtime.binning import tally
from fastpseudo_kernels.runtime.parallel import run

from ..inputs.tables.cohort import Cohort
from ..models.balancing import Balancing
from ..models.propensity import PropensityModel
from ..models.values import PseudoValues

_FEWEST_TIMES = 16
_BLOCK = 16
_MOST_JOINT = 700
Result = TypeVar("Result")


def _occupied(cell: Ints, size: int) -> tuple[Ints, Ints]:
    """Return the cells that hold a row, and each cell's position among them."""
    used = np.bincount(cell, minlength=size) > 0
    return np.flatnonzero(used), np.cumsum(used) - 1


def _score_products(model: PropensityModel) -> Floats:
    blocks = [gram(model.basis, model.residual * residual) for residual in model.residual]
    return np.array(blocks).transpose(0, 2, 1, 3).reshape(model.inverse.shape)


class _Arm:
    """One arm's sums over the rows of each cell that it occupies."""

    def __init__(self, balancing: Balancing, values: PseudoValues, rows: slice, cells: Ints, position: Ints) -> None:
        share, curve = balancing.share(rows), values.curve
        index, weight, self.cells = position.take(curve.cell[rows]), curve.weight[rows], cells
        self.direction = curve.direction(share, rows)
        self.share, self.squares, self.mixed = tally(index, len(cells), np.array([0 * share + 1, share, weight]), share)
        if (model := balancing.model) is not None:
            pairs = [(balancing.weight_slopes, share), (model.residual, share), (model.residual, weight)]
            tasks = [(vector, scale) for vectors, scale in pairs for vector in vectors]
            basis = as_dense(model.basis, rows)
            sums = run(
                lambda task: tally(index, len(cells), basis, task[0][rows] * task[1]),
                tasks,
                rows=len(index),
            )
            self.share_sums, self.weight_sums = np.split(np.concatenate(sums), [2 * len(model.inverse)])


@dataclass(frozen=True)
class _Tables:
    """What depends on the time, for some times. Each array starts with the arms and the times.

    Half the covariance of two estimates is the product of the one's ``left`` with the other's ``right``, plus, within
    an arm, that of ``within_arm`` with itself.
    """

    estimates: Floats
    left: Floats
    right: Floats
    within_arm: list[Floats]


class CellSums:
    """The rows, summed into their cells."""

    def __init__(
        self, cohort: Cohort, balancing: Balancing, values: PseudoValues, occupied: list[tuple[Ints, Ints]]
    ) -> None:
        self._values, self._model, curve = values, balancing.model, values.curve
        self._size = size = 3 * len(curve.sets.time)
        self._arms = [_Arm(balancing, values, rows, *pair) for rows, pair in zip(cohort.rows, occupied, strict=True)]
        self._cells, self._position = _occupied(curve.cell, size)
        self._squares = tally(curve.cell, size, curve.weight, curve.weight).take(self._cells)
        if (model := self._model) is not None:
            self._weight_sums, self._products = np.zeros((len(model.inverse), len(self._cells))), _score_products(model)
            for arm in self._arms:
                self._weight_sums[:, self._position[arm.cells]] += arm.weight_sums

    @classmethod
    def of(cls, cohort: Cohort, balancing: Balancing, values: PseudoValues, times: int) -> "CellSums | None":
        """Sum the rows into cells, or return None where the general pass is needed, or is as quick."""
        curve, model = values.curve, balancing.model
        if cohort.cluster is not None or balancing.calibration is not None or times < _FEWEST_TIMES:
            return None
        is_wide = model is not None and len(stored(model.basis).mixed_columns) < len(model.basis)
        if is_wide or cohort.patients.codes is not None:  # The model's columns cannot be written out.
            return None
        occupied = [_occupied(curve.cell[rows], 3 * len(curve.sets.time)) for rows in cohort.rows]
        groups, width = sum(len(cells) for cells, _ in occupied), 0 if model is None else len(model.inverse)
        if 2 * groups > len(cohort) or 3 * width * groups > max(2**24, 32 * len(cohort)):
            return None
        return cls(cohort, balancing, values, occupied)

    def _tables(self, payoff: Floats) -> _Tables:
        curve, model, arms, count = self._values.curve, self._model, self._arms, len(self._cells)
        exact, smooth = curve.values(payoff, self._values.exact), curve.values(payoff, False)
        estimates, within_arm = np.empty((len(arms), len(payoff))), []
        left, right = np.empty((2, len(arms), len(payoff), count + (0 if model is None else len(model.inverse))))
        for j, arm in enumerate(arms):
            right[j, :, :count] = shared = curve.pull_back(payoff, arm.direction).take(self._cells, axis=1)
            estimates[j] = np.einsum("bg,g->b", exact.take(arm.cells, axis=1), arm.share)
            centred = smooth.take(arm.cells, axis=1)
            centred -= np.einsum("bg,g->b", centred, arm.share)[:, None]
            np.multiply(shared, self._squares / 2, out=left[j, :, :count])
            left[j][:, self._position[arm.cells]] += centred * arm.mixed
            within_arm.append(centred * np.sqrt(arm.squares / 2))
            if model is not None:
                gradient, crossed = np.hsplit(project(centred, arm.share_sums), 2)
                right[j, :, count:] = solved = gradient @ model.inverse
                left[j, :, count:] = crossed + project(shared, self._weight_sums) + solved @ self._products / 2
        return _Tables(estimates, left, right, within_arm)

    def _each(self, payoffs: Floats, summarise: Callable[[_Tables], Result]) -> list[Result]:
        return run(
            lambda start: summarise(self._tables(payoffs[start : start + _BLOCK])),
            range(0, len(payoffs), _BLOCK),
            rows=len(self._cells) * len(payoffs) // 4,
            most=max(2**20 // self._size, 1),
        )

    def pointwise(self, payoffs: Floats) -> tuple[Floats, Floats]:
        """Return the estimates, (times, arms), and their covariance at each time."""

        def summarise(tables: _Tables) -> tuple[Floats, Floats]:
            half = np.einsum("jbg,kbg->bjk", tables.left, tables.right)
            for j, within_arm in enumerate(tables.within_arm):
                half[:, j, j] += np.einsum("bg,bg->b", within_arm, within_arm)
            return tables.estimates.T, half + half.transpose(0, 2, 1)

        estimates, covariance = zip(*self._each(payoffs, summarise), strict=True)
        return np.concatenate(estimates), np.concatenate(covariance)

    def joint(self, payoffs: Floats) -> Floats | None:
        """Return the covariance of all the estimates, by arm and then by time; or None if that is too large."""
        count, size = len(payoffs), len(self._arms) * len(payoffs)
        if size > _MOST_JOINT or size * len(self._cells) > 2**24:
            return None
        parts = self._each(payoffs, lambda tables: tables)
        left, right = (np.concatenate([getattr(part, side) for part in parts], axis=1) for side in ("left", "right"))
        half = left.reshape(size, -1) @ right.reshape(size, -1).T
        for j in range(len(self._arms)):
            within_arm = np.concatenate([part.within_arm[j] for part in parts])
            times = slice(j * count, (j + 1) * count)
            half[times, times] += within_arm @ within_arm.T
        return half + half.T
