"""Boosting's shortcut through bins.

CI runs this folder on the lowest scikit-learn that we declare, and on the newest.
"""

import numpy as np
import pytest

from fastpseudo.models import boosting


@pytest.mark.parametrize("rows", [1500, 12_000])
def test_bins_made_beforehand_give_the_risks_that_raw_values_do(rows, monkeypatch):
    rng = np.random.default_rng(0)
    x, exposure = rng.normal(size=(rows, 3)), rng.uniform(0.2, 1, rows)
    failed = rng.random(rows) < exposure * 0.4 * np.exp(0.5 * np.tanh(x[:, 0]) + 0.3 * (x[:, 1] > 0))
    arguments = x, failed, exposure, np.ones(rows), np.zeros(3, bool), 0
    binned = np.log(boosting.risk_model(*arguments)(x))
    monkeypatch.setattr(boosting, "_binning", lambda *_: lambda values: values)
    raw = np.log(boosting.risk_model(*arguments)(x))
    # Where scikit-learn places its own edges otherwise, the two differ by less than either does from the truth.
    error = raw - 0.5 * np.tanh(x[:, 0]) - 0.3 * (x[:, 1] > 0)
    assert (binned - raw).std() < 0.75 * error.std()
