"""The covariance of weighted pseudo-observations on a long grid, without visiting each row at each time.

Row i's derivative for arm j is

    share_i [i in j] centred_j[cell_i]  +  weight_i shared_j[cell_i]  +  solved_j . score_i

where only the two tables over cells and the vector ``solved`` depend on the time. So the rows are summed into their
cells once, and each time then costs as much as there are cells. The sum of products is that of the general pass.
"""

import numpy as np

from fastpseudo_kernels.arrays import Floats, Ints
from fastpseudo_kernels.binning import tally
from fastpseudo_kernels.parallel import run
from fastpseudo_kernels.products import gram, project

from ..inputs.cohort import Cohort
from ..models.balancing import Balancing
from ..models.propensity import PropensityModel
from ..models.values import PseudoValues

_FEWEST_TIMES = 16
_BLOCK = 16


def _occupied(cell: Ints, size: int) -> tuple[Ints, Ints]:
    """The cells that hold a row, and each cell's position among them."""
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
            sums = run(
                lambda task: tally(index, len(cells), model.basis, task[0][rows] * task[1], rows.start),
                tasks,
                rows=len(index),
            )
            self.own_sums, self.weight_sums = np.split(np.concatenate(sums), [2 * len(model.inverse)])


def by_cells(
    cohort: Cohort, balancing: Balancing, values: PseudoValues, payoffs: Floats
) -> tuple[Floats, Floats] | None:
    """The estimates and their covariance, or None where the general pass is needed or is as quick."""
    if cohort.cluster is not None or balancing.calibration is not None or len(payoffs) < _FEWEST_TIMES:
        return None
    curve, model = values.curve, balancing.model
    size, width = 3 * len(curve.sets.time), 0 if model is None else len(model.inverse)
    occupied = [_occupied(curve.cell[rows], size) for rows in cohort.rows]
    groups = sum(len(cells) for cells, _ in occupied)
    if 2 * groups > len(cohort) or 3 * width * groups > max(2**24, 32 * len(cohort)):
        return None
    arms = [_Arm(balancing, values, rows, *pair) for rows, pair in zip(cohort.rows, occupied, strict=True)]
    cells, position = _occupied(curve.cell, size)
    squares = tally(curve.cell, size, curve.weight, curve.weight).take(cells)
    if model is not None:
        weight_sums, products = np.zeros((width, len(cells))), _score_products(model)
        for arm in arms:
            weight_sums[:, position[arm.cells]] += arm.weight_sums

    def block(start: int) -> tuple[Floats, Floats]:
        payoff = payoffs[start : start + _BLOCK]
        exact, smooth = curve.values(payoff, values.exact), curve.values(payoff, False)
        shared = np.array([curve.pull_back(payoff, arm.direction).take(cells, axis=1) for arm in arms])
        # ``half`` plus its transpose is the covariance.
        estimates, half = np.empty((len(payoff), len(arms))), np.einsum("jbg,kbg->bjk", shared * (squares / 2), shared)
        solved, crossed = np.zeros((2, len(payoff), len(arms), width))
        for j, arm in enumerate(arms):
            estimates[:, j] = np.einsum("bg,g->b", exact.take(arm.cells, axis=1), arm.share)
            centred = smooth.take(arm.cells, axis=1)
            centred -= np.einsum("bg,g->b", centred, arm.share)[:, None]
            half[:, j] += np.einsum("bg,kbg->bk", centred * arm.mixed, shared.take(position[arm.cells], axis=2))
            half[:, j, j] += np.einsum("bg,bg->b", centred * arm.squares, centred) / 2
            if model is not None:
                gradient, own = np.hsplit(project(centred, arm.own_sums), 2)
                solved[:, j] = gradient @ model.inverse
                crossed[:, j] = own + project(shared[j], weight_sums) + solved[:, j] @ products / 2
        half += np.einsum("bjq,bkq->bjk", crossed, solved)
        return estimates, half + half.transpose(0, 2, 1)

    parts = run(block, range(0, len(payoffs), _BLOCK), rows=groups * len(payoffs) // 8, most=max(2**20 // size, 1))
    estimates, covariance = zip(*parts, strict=True)
    return np.concatenate(estimates), np.concatenate(covariance)
