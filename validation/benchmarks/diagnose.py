"""diagnose against R's usual battery of checks, on the same data.

The battery only tests. diagnose also weighs the causes, fits a remedy and checks that in turn.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

import pyrdiag as rd
from validation.benchmarks._measure import agreement, time_python, time_r
from validation.targets import Figure

FORMULA = "y ~ x1 + x2 + x3 + x4 + x5"
_BATTERY = f"""
fit <- lm({FORMULA}, d)
list(
  summary = summary(fit),
  reset = resettest(fit),
  breusch_pagan = bptest(fit),
  shapiro_wilk = if (nrow(d) <= 5000) shapiro.test(residuals(fit)),
  durbin_watson = dwtest(fit),
  influence = influence.measures(fit),
  outliers = outlierTest(fit),
  vif = vif(fit)
)
"""
_ANSWER = "unname(c(result$durbin_watson$statistic, result$influence$infmat[, 'cook.d']))"


def sample(n: int, curved: int) -> pd.DataFrame:
    """The first `curved` predictors are curved; with any, the variance grows with the mean."""
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(n, 5))
    mean = 10 + x.sum(axis=1) + np.sin(x[:, :curved] * np.arange(3, 3 + curved)).sum(axis=1)
    y = mean + rng.normal(size=n) * (mean / 12 if curved else 1)
    return pd.DataFrame(x, columns=[f"x{k}" for k in range(1, 6)]).assign(y=y, t=np.arange(n))


def job(n: int, curved: int) -> Callable[[], rd.Diagnosis]:
    """With `order_by`, since the battery tests for autocorrelation too."""
    return partial(rd.diagnose, FORMULA, sample(n, curved), order_by="t", rng=0, progress=False)


def beside_the_battery(n: int, curved: int) -> Iterator[Figure]:
    repeats = 3 if n > 100_000 else 7
    ours = time_python(job(n, curved), repeats=repeats)
    options = {"packages": ["lmtest", "car"], "answer": _ANSWER, "repeats": repeats}
    peer = time_r(_BATTERY, {"d": sample(n, curved)}, **options)
    diagnosis, name = ours.value, f"diagnose, n = {n:,}, {curved} of 5 curved"
    found = ", ".join(finding.cause for finding in diagnosis.findings) or "nothing"
    detail = f"ours {ours}; peer {peer}; finds {found}"
    yield Figure(f"{name}: times as long", ours.seconds / peer.seconds, detail=detail)
    yield agreement("Durbin-Watson", diagnosis.autocorrelation.statistic, peer.value[0], 1e-8)
    cooks_distance = diagnosis.influence["cooks_distance"]
    yield agreement("Cook's distances", cooks_distance, peer.value[1:], 1e-8)


def run() -> Iterator[Figure]:
    for n, curved in product((100, 5_000, 1_000_000), (0, 1)):
        yield from beside_the_battery(n, curved)
