"""Every limit is refused before the memory is asked for."""

import sys

import pytest

from tests.support import python

# The cap is far below what any of these calls would allocate, so a late refusal ends in a MemoryError.
SCRIPT = """
import resource, sys
import numpy as np
import fastpseudo as fp

data = fp.simulate.Cao(200_000).sample(0).assign(id=np.arange(200_000))
data["name"], data["ward"] = "p" + data["id"].astype(str), (data["id"] % 4000).astype("category")
roles = dict(time="time", event="event", treatment="arm", times=2)
estimate = lambda **options: fp.estimate(data, **roles | options)
estimate(propensity="cr(x1, df=3)")
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
for call in sys.argv[1:]:
    try:
        eval(call)
    except fp.InputError as error:
        print(error)
    else:
        print("accepted")
"""
CALLS = {
    "estimate(treatment='x1')": "more than 50 arms",
    "estimate(event='id')": "at most 50 causes",
    "estimate(propensity='name')": "limit is 5,000",
    "estimate(propensity='C(id)')": "limit is 5,000",
    "estimate(censoring=['name'])": "limit is 5,000",
    "estimate(outcome='ward * C(id % 9)')": "limit is 5,000",
    "estimate(propensity='bs(x1, df=100000)')": "limit is 5,000",
    "estimate(propensity='(x1 + x2 + x3 + x4 + x5 + x6) ** 30')": "limit is 5,000",
    "fp.regress(data, time='time', event='event', covariates='name', times=2)": "limit is 5,000",
    "fp.estimate_trial(data, **roles, covariates='name')": "limit is 5,000",
    "estimate(times=range(10**12))": "limit is 100,000",
    "fp.pseudo(data['time'], data['event'], np.linspace(0, 2, 100_001))": "limit is 100,000",
    "fp.pseudo(data['time'], data['event'], np.linspace(0, 2, 100_000))": "GB of memory",
    "estimate(propensity='ward')": "GB of memory",
    "estimate().bootstrap(10**10)": "GB of memory",
}


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
def test_limits_are_refused_under_a_memory_cap():
    messages = python(SCRIPT, *CALLS).splitlines()
    for (call, expected), message in zip(CALLS.items(), messages, strict=True):
        assert expected in message, call
