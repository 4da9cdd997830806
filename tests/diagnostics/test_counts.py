"""Too few rows, clusters or events."""

import warnings

import pytest

import fastpseudo as fp
from tests.support import analyse, cohort


def test_the_warning_for_few_clusters_stops_at_twenty():
    data = cohort(2000)
    with pytest.warns(fp.DiagnosticWarning, match="only 19 clusters"):
        analyse("kaplan-meier", data.assign(site=data.index % 19), cluster="site")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*only 20 clusters")
        analyse("kaplan-meier", data.assign(site=data.index % 20), cluster="site")
