"""The shares in which a patient who ended while waiting belongs to each arm, and their derivatives.

``a_jk`` is the growth, over what is left of cell k, of the cumulative hazard of starting treatment j, and ``a_k`` its
sum over the treatments. With ``S_k = exp(-(a_1 + ... + a_{k-1}))`` and ``q_k = (1 - exp(-a_k)) / a_k``,

    p_j = sum_k S_k q_k a_jk        p_0 = exp(-sum_k a_k), for starting nothing
"""

import numpy as np

from ..runtime.arrays import Floats, Ints


class Shares:
    """These are the chances of going on to each treatment. ``growth`` is ``a``, of shape (treatments, cells, patients).

    ``values`` has ``p_0`` first, (treatments + 1, patients).
    """

    def __init__(self, growth: Floats) -> None:
        total = growth.sum(axis=0)
        before = np.exp(total - np.cumsum(total, axis=0))
        safe = np.maximum(total, 1e-300)
        ratio = -np.expm1(-safe) / safe
        bend = np.where(total < 1e-5, total / 3 - 0.5, (np.exp(-total) - ratio) / np.maximum(total, 1e-5))
        self._direct = before * ratio
        parts = self._direct * growth
        self.values = np.vstack([np.exp(-total.sum(axis=0)), parts.sum(axis=1)])
        later = np.cumsum(parts[:, ::-1], axis=1)[:, ::-1] - parts
        self._through_total = np.concatenate(
            [np.broadcast_to(-self.values[0], (1, *total.shape)), before * bend * growth - later]
        )

    def slopes(self, treatment: int, share: Ints, patient: Ints) -> Floats:
        """Return the derivatives, (cells, pairs), of some patients' shares with respect to one treatment's ``growth``.

        A ``share`` is a row of ``values``, and so one more than the position of its treatment.
        """
        return np.asarray(
            self._through_total[share, :, patient].T + self._direct[:, patient] * (share == treatment + 1)
        )
