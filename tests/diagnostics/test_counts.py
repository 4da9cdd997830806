"""Too few rows, clusters or events."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fastpseudo as fp
from fastpseudo.api.effects import record_of
from fastpseudo.inference.support import counts
from tests.support import analyse, cohort


def test_the_warning_for_few_clusters_stops_at_twenty():
    data = cohort(2000)
    with pytest.warns(fp.DiagnosticWarning, match="only 19 clusters"):
        analyse("kaplan-meier", data.assign(site=data.index % 19), cluster="site")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*only 20 clusters")
        analyse("kaplan-meier", data.assign(site=data.index % 20), cluster="site")


@pytest.mark.parametrize("count", [1, 10, 11])
def test_events_and_rows_at_risk_are_counted(count):
    data = cohort(300).assign(time=lambda d: np.ceil(d["time"]), event=lambda d: (d["event"] > 0) * 1)
    times, arms = np.arange(1.0, count + 1), [own for _, own in data.groupby("arm")]
    events, at_risk = counts(record_of(analyse("kaplan-meier", data)).cohort, times)
    assert_array_equal(events, [[own["event"][own["time"] <= t].sum() for t in times] for own in arms])
    assert_array_equal(at_risk, [[(own["time"] >= t).sum() for t in times] for own in arms])
