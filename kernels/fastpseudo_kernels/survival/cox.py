"""The Cox model with Efron's rule for ties and case weights, and the pull-back of its fit to the rows.

At a slot with ``d`` tied events of total weight ``W``, let ``Y`` and ``E`` be the sums of ``weight * risk`` over the
rows at risk and over the events. The baseline hazard jumps by ``W / d * sum_l 1 / (Y - E l / d)``, for ``l`` from 0 to
``d - 1``, and the same denominators enter the partial likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import uint64

from ..regression.blocks import Blocks, Matrix
from ..regression.coded import Coded
from ..regression.newton import Point, maximise
from ..regression.products import as_dense, combine, dot, gram, project, spread
from ..runtime.arrays import Flags, Floats, Ints
from ..runtime.binning import look_up, sum_tails, tally
from ..runtime.compiler import kernel
from ..runtime.parallel import chunks, run, summed

_MEAN, _MEAN_F, _SQUARE, _SQUARE_F, _SQUARE_FF = range(5)
_MANY_SLOTS = 2**18


@kernel
def _efron(at_risk: Floats, failing: Floats, ties: Ints, total: Floats, sums: Floats, logged: Floats) -> None:
    """Return means over the tied events of ``f ** a / denominator ** b``, where ``f = l / d``; and each denominator."""
    event = 0
    for k in range(1, len(ties)):
        share = 1.0 / ties[k]
        for step in range(ties[k]):
            f = step * share
            logged[event] = at_risk[k] - f * failing[k]
            inverse = 1.0 / logged[event]
            square = inverse * (inverse * total[k]) * share
            sums[_MEAN, k] += inverse * share
            sums[_MEAN_F, k] += f * inverse * share
            sums[_SQUARE, k] += square
            sums[_SQUARE_F, k] += f * square
            sums[_SQUARE_FF, k] += f * f * square
            event += 1


@kernel
def _centres(basis: Floats, cell: Ints, risk: Floats, bins: Floats, at_risk: Floats, failing: Floats) -> None:
    """Return sums of ``risk * basis`` over the rows at risk and over the events, at each slot, for up to four columns.

    The columns of ``bins`` that are used must be 0, and are left so.
    """
    last = len(basis) - 1
    a1, a2, a3 = min(1, last), min(2, last), min(3, last)
    for i in range(len(cell)):
        place, r = uint64(cell[i]), risk[i]
        v0, v1, v2, v3 = r * basis[0, i], r * basis[a1, i], r * basis[a2, i], r * basis[a3, i]
        bins[place, 0] += v0
        bins[place, 1] += v1
        bins[place, 2] += v2
        bins[place, 3] += v3
    end = at_risk.shape[1] - 1
    for k in range(end, -1, -1):
        for a in range(len(basis)):
            later = at_risk[a, k + 1] if k < end else 0.0
            at_risk[a, k], failing[a, k] = later + (bins[2 * k, a] + bins[2 * k + 1, a]), bins[2 * k + 1, a]
            bins[2 * k, a] = bins[2 * k + 1, a] = 0.0


def _by_cell(passing: Floats, at_exit: Floats) -> Floats:
    """Make a table over cells: the running sum of ``passing``, less ``at_exit`` for the rows that fail at the slot."""
    table = np.empty((*passing.shape, 2))
    np.cumsum(passing, axis=-1, out=table[..., 0])
    np.subtract(table[..., 0], at_exit, out=table[..., 1])
    return table.reshape(*passing.shape[:-1], 2 * passing.shape[-1])


@dataclass(frozen=True)
class _State:
    """This is what one evaluation of the likelihood leaves behind.

    ``centres`` holds the sums of ``weight * risk * basis`` over the rows at risk and over the events at each slot.

    They are kept only where the slots are few. Otherwise a pass over the rows is as quick, and needs no memory.
    """

    risk: Floats
    sums: Floats
    residual: Floats
    centres: Floats | None


class PartialLikelihood:
    """The log partial likelihood per event. Rows may be in any order; ``slot`` and ``entered`` are as in `RiskSets`."""

    def __init__(self, slot: Ints, failed: Flags, weight: Floats, entered: Ints | None = None) -> None:
        self.entered = entered
        self.slots = int(slot.max()) + 1
        self.cell, self.weight, self.failed = 2 * slot + failed, weight, failed
        self._ties = np.bincount(slot[failed], minlength=self.slots)
        self.total = tally(slot, self.slots, weight * failed)
        self.events = float(self.total.sum()) or 1.0
        self._shares = np.repeat(self.total / np.maximum(self._ties, 1), self._ties)

    def by_slot(self, values: Floats, multiplier: Floats) -> tuple[Floats, Floats]:
        """Return the sums over the rows at risk, and over the events, at each slot."""
        bins = tally(self.cell, 2 * self.slots, values, multiplier)
        leaving = bins[..., ::2] + bins[..., 1::2]
        if self.entered is not None:
            leaving -= tally(self.entered, self.slots, values, multiplier)
        return sum_tails(leaving), bins[..., 1::2].copy()

    def evaluate(self, eta: Floats) -> tuple[float, Floats, Floats]:
        """Return the value at linear predictors ``eta``, the relative risks and Efron's sums."""
        risk = np.empty(len(eta))

        def numerators(rows: slice) -> float:
            np.exp(eta[rows], out=risk[rows])
            return dot(self.weight[rows] * self.failed[rows], eta[rows])

        value = summed(numerators, chunks(0, len(eta), True))
        sums, denominators = np.zeros((5, self.slots)), np.empty(len(self._shares))
        _efron(*self.by_slot(risk, self.weight), self._ties, self.total, sums, denominators)
        value -= summed(
            lambda piece: dot(self._shares[piece], np.log(denominators[piece])), chunks(0, len(denominators), True)
        )
        return float(value) / self.events, risk, sums

    def exposure(self, passing: Floats, at_exit: Floats) -> Floats:
        """Return each row's sum of ``passing`` over the slots at which it is at risk, less ``at_exit`` at one where it
        fails.
        """
        table = _by_cell(passing, at_exit)
        sums = table.take(self.cell, axis=-1)
        if self.entered is not None:
            sums -= table.take(2 * self.entered, axis=-1)
        return sums

    def hazard(self, sums: Floats) -> Floats:
        """Return the baseline cumulative hazard at each slot."""
        return np.cumsum(self.total * sums[_MEAN])


class Cox:
    """A fitted model on a centred orthonormal ``basis``, (columns, rows).

    ``risk`` is each row's relative risk, and ``hazard`` the cumulative hazard at each slot for a risk of 1.
    """

    def __init__(self, basis: Matrix, slot: Ints, failed: Flags, weight: Floats, entered: Ints | None = None) -> None:
        self._basis, self._likelihood = basis, PartialLikelihood(slot, failed, weight, entered)
        width, slots = 0 if isinstance(basis, Blocks) else len(basis), self._likelihood.slots
        groups = -(-width // 4) if isinstance(basis, np.ndarray) else 0
        bins = np.zeros((groups, 2 * slots, 4))  # Fresh memory costs more than the sums.
        scratch = np.empty((2, width, slots)) if not width or slots > _MANY_SLOTS else None
        optimum = maximise(lambda coefficients: self._objective(coefficients, bins, scratch), np.zeros(len(basis)))
        self.coefficients, self.flat, self.converged = optimum.parameters, optimum.flat, optimum.converged
        self.inverse_information = optimum.inverse / self._likelihood.events
        self.log_likelihood = optimum.point.value * self._likelihood.events
        self._state = optimum.point.state
        self.risk = self._state.risk
        self.hazard = self._likelihood.hazard(self._state.sums)

    def _swept(self, basis: Blocks, weighted: Floats, sums: Floats) -> Floats:
        """Return the products of the centres, from one sweep backwards in time.

        A row costs its entries times the columns.
        """
        likelihood = self._likelihood
        slot, everyone = likelihood.cell >> 1, np.arange(len(weighted))
        tied = np.flatnonzero((likelihood.cell & 1).astype(bool) & (sums[_SQUARE_F] != 0).take(slot))
        passed, tied_weight, zero = np.cumsum(sums[_SQUARE]), weighted[tied], np.zeros(len(tied))
        phases = [(everyone, slot, [weighted, 0 * weighted, passed.take(slot) * weighted, 0 * weighted])]
        if (entered := likelihood.entered) is not None:
            phases.append(
                (everyone, entered, [-weighted, 0 * weighted, -passed.take(entered) * weighted, 0 * weighted])
            )
        mixed, square = (tied_weight * sums[kind].take(slot[tied]) for kind in (_SQUARE_F, _SQUARE_FF))
        efron = [zero, tied_weight, zero, zero], [zero, zero, -mixed, square / 2], [zero, -tied_weight, zero, zero]
        phases += [(tied, slot[tied], steps) for steps in efron]
        rows, slots, steps = (np.concatenate(parts, axis=-1) for parts in zip(*phases, strict=True))
        order = np.argsort(-slots, kind="stable")
        return basis.running_products(rows.take(order), steps.T.take(order, axis=0))

    def _centred(self, basis: Floats | Coded, weighted: Floats, sums: Floats, bins: Floats, centres: Floats) -> Floats:
        """Return the same as `_swept`, from the centres themselves, which it fills."""
        likelihood, (at_risk, failing) = self._likelihood, centres
        if isinstance(basis, Coded):
            by_cell = basis.tally(likelihood.cell, 2 * likelihood.slots, weighted)
            at_risk[:], failing[:] = sum_tails(by_cell[:, ::2] + by_cell[:, 1::2]), by_cell[:, 1::2]
        else:

            def centre(a: int) -> None:
                some = slice(a, a + 4)
                _centres(basis[some], likelihood.cell, weighted, bins[a // 4], at_risk[some], failing[some])

            run(centre, range(0, len(basis), 4), rows=len(weighted))
        if likelihood.entered is not None:
            at_risk -= sum_tails(tally(likelihood.entered, likelihood.slots, as_dense(basis), weighted))
        products = gram(at_risk, sums[_SQUARE])[0]
        if sums[_SQUARE_F].any():
            mixed = project(at_risk, failing, sums[_SQUARE_F])
            products += gram(failing, sums[_SQUARE_FF])[0] - mixed - mixed.T
        return products

    def _objective(self, coefficients: Floats, bins: Floats, scratch: Floats | None) -> Point[_State]:
        basis, likelihood = self._basis, self._likelihood
        value, risk, sums = likelihood.evaluate(combine(coefficients[None], basis)[0])
        weighted = risk * likelihood.weight
        centres = np.empty((2, len(basis), likelihood.slots)) if scratch is None else scratch

        def products() -> Floats:
            if isinstance(basis, Blocks):
                return self._swept(basis, weighted, sums)
            return self._centred(basis, weighted, sums, bins, centres)

        def exposed() -> tuple[Floats, Floats, Floats]:
            expected = likelihood.exposure(likelihood.total * sums[_MEAN], likelihood.total * sums[_MEAN_F])
            expected *= weighted
            squares = gram(basis, expected)[0]
            residual = np.subtract(likelihood.weight * likelihood.failed, expected, out=expected)
            return squares, residual, project(residual[None], basis)[0]

        halves: list[Callable[[], Any]] = [exposed, products]
        (squares, residual, gradient), centred = run(lambda half: half(), halves, rows=len(risk))
        state = _State(risk, sums, residual, centres if scratch is None else None)
        return Point(value, gradient / likelihood.events, (squares - centred) / likelihood.events, state)

    def _onto_centres(self, on_at_risk: Floats, on_failing: Floats, weighted: Floats) -> Floats:
        """Return the sums over the slots of these times the two centres."""
        if (centres := self._state.centres) is not None:
            return project(on_at_risk, centres[0]) + project(on_failing, centres[1])
        return project(self._likelihood.exposure(on_at_risk, -on_failing), self._basis, weighted)

    def _from_centres(self, coefficients: Floats, weighted: Floats) -> tuple[Floats, Floats]:
        """Apply the transpose of `_onto_centres`."""
        if (centres := self._state.centres) is not None:
            return combine(coefficients, centres[0]), combine(coefficients, centres[1])
        return self._likelihood.by_slot(combine(coefficients, self._basis), weighted)

    def pull_back(self, on_hazard: Floats, on_coefficients: Floats, out: Floats, start: int = 0) -> Floats:
        """Add to ``out``, from row ``start`` on, the derivatives with respect to the log of each row's weight.

        They are those of functions whose derivatives with respect to ``hazard`` and to ``coefficients``, each with
        the other held still, are the rows of ``on_hazard`` and ``on_coefficients``.
        """
        likelihood, state, sums = self._likelihood, self._state, self._state.sums
        on_jump = sum_tails(on_hazard)
        on_at_risk, on_failing, on_total = -on_jump * sums[_SQUARE], on_jump * sums[_SQUARE_F], on_jump * sums[_MEAN]
        weighted = self.risk * likelihood.weight
        if len(self._basis):
            # The baseline moves with the coefficients too. Their solved gradient then meets each row's score.
            gradient = on_coefficients + self._onto_centres(on_at_risk, on_failing, weighted)
            solved = gradient @ self.inverse_information
            rows = slice(start, start + len(self.risk))
            spread(out, solved, self._basis, state.residual, rows)
            at_risk, failing = self._from_centres(solved, weighted)
            on_at_risk += sums[_SQUARE] * at_risk - sums[_SQUARE_F] * failing
            on_failing -= sums[_SQUARE_F] * at_risk - sums[_SQUARE_FF] * failing
            on_total -= sums[_MEAN] * at_risk - sums[_MEAN_F] * failing
        by_cell = _by_cell(on_at_risk, -on_failing)
        look_up(out, by_cell, likelihood.cell, weighted, start)
        if likelihood.entered is not None:
            look_up(out, -by_cell[:, ::2], likelihood.entered, weighted, start)
        by_cell[:, ::2], by_cell[:, 1::2] = 0.0, on_total
        return look_up(out, by_cell, likelihood.cell, likelihood.weight, start)

    def expected(self, by_slot: Floats | float = 1.0) -> Floats:
        """Return each row's expected number of events, with those at each slot counted ``by_slot`` times."""
        total, sums = self._likelihood.total * by_slot, self._state.sums
        return self._likelihood.exposure(total * sums[_MEAN], total * sums[_MEAN_F]) * self.risk

    def project(self, on_log_risk: Floats, rows: slice | None = None) -> Floats:
        """Turn derivatives with respect to some rows' log risks into those with respect to the coefficients."""
        return project(on_log_risk, self._basis, rows=rows)
