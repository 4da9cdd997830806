"""Every pair of options gives finite results from every member, or is refused by name."""

from itertools import combinations

import numpy as np
import pytest

import fastpseudo as fp
from tests.support import ROLES, cohort

DATA = cohort(700, causes=2, tied=False).assign(
    late=lambda d: d["time"] * (d["site"] % 3) / 6,
    gappy=lambda d: d["c"].mask(d.index % 9 == 0),
    site=lambda d: d.index // 8,
)
OPTIONS = {
    "cluster": {"cluster": "site"},
    "sample_weight": {"sample_weight": "c"},
    "trim": {"trim": ("symmetric", 0.25)},
    "causes": {"estimand": "cif", "cause": 1},
    "calibrate": {"calibrate": "x1"},
    "doubly-robust": {"method": "doubly-robust"},
    "censoring": {"censoring": "x1"},
    "entry": {"entry": "late"},
    "landmark": {"landmark": 0.5},
    "indicator": {"missing": "indicator", "propensity": "x1 + x2 + gappy"},
    "treated": {"weights": "ATT", "focal": 1},
    "bootstrap": {},
    "pool": {},
}
REFUSED = {("doubly-robust", "entry")}


@pytest.mark.parametrize("pair", list(combinations(OPTIONS, 2)), ids=" and ".join)
def test_a_pair(pair):
    call = (
        ROLES
        | {"propensity": "x1 + x2", "method": "kaplan-meier", "times": [2, 5]}
        | OPTIONS[pair[0]]
        | OPTIONS[pair[1]]
    )
    if pair in REFUSED:
        with pytest.raises(fp.InputError, match=f"{pair[0]}.*{pair[1]}|{pair[1]}.*{pair[0]}"):
            fp.estimate(DATA, **call)
        return
    fits = [fp.estimate(DATA.assign(x1=DATA["x1"] + k * DATA["c"]), **call) for k in (0, 0.2)[: 1 + ("pool" in pair)]]
    fits = [fit.bootstrap(4, 0) for fit in fits] if "bootstrap" in pair else fits
    fit = fp.pool(fits) if "pool" in pair else fits[0]
    tables = [fit.arms(band=True), fit.contrasts(), fit.at(3).arms(), fit.quantiles(0.1), fit.quantile_contrasts(0.1)]
    tables += [fit.hazard_ratios(until=6), fit.logrank(), fit.proportional_hazards(), fit.nnt(), fit.e_values()]
    tables += [fit.follow_up(), fit.flow(), fit.test().curves, fp.subgroups(DATA, by="x2", **call).test()]
    if pair == ("causes", "entry"):
        with pytest.raises(fp.InputError, match=r"subdistribution.*entry"):
            fit.hazard_ratios(subdistribution=True)
    elif "causes" in pair:
        tables.append(fit.hazard_ratios(subdistribution=True))
    for table in tables:
        assert len(table) and np.isfinite(table.select_dtypes("number")).all(axis=None), table
    assert len(fit.table_one()) and len(fit.diagnostics()) and "fastpseudo" in fit.methods() and "Checks" in str(fit)
