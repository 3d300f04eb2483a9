"""Robust covariances against the R package sandwich, on a fit that is made already."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import pyrdiag as rd
from validation.benchmarks._measure import agreement, speedup, time_python, time_r
from validation.benchmarks.influence import sample
from validation.targets import Figure

_JOBS = {
    "vcovHC(fit)": rd.vcov_hc,
    "vcovCL(fit, d$firm)": partial(rd.vcov_cl, cluster="firm"),
    "vcovCL(fit, d[c('firm', 'year')])": partial(rd.vcov_cl, cluster=["firm", "year"]),
    "NeweyWest(fit)": rd.newey_west,
}


def run() -> Iterator[Figure]:
    for n, target, repeats in ((100, 1, 30), (100_000, 2, 3)):
        columns, place = sample(n, 10), np.arange(n)
        data = columns.assign(firm=place // 10, year=place % 7)
        formula = f"y ~ {' + '.join(columns.columns.drop('y'))}"
        fit, setup = rd.lm(formula, data), f"fit <- lm({formula}, d)"
        for code, function in _JOBS.items():
            ours = time_python(partial(function, fit), repeats=repeats)
            options = {"setup": setup, "answer": "result", "repeats": repeats}
            peer = time_r(code, {"d": data}, packages=["sandwich"], **options)
            yield speedup(f"{code}, n = {n:,}, p = 10", ours, peer, target)
            yield agreement("the same", ours.value, peer.value, 1e-8)
    sample.cache_clear()
