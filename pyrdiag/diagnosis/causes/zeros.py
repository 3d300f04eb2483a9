"""`zeros`: more of the counts are zero than their family allows."""

import math

import numpy as np
from scipy import optimize

from pyrdiag.diagnosis.causes.robust_errors import HC3
from pyrdiag.diagnosis.rival import Candidate, Cause, Rival
from pyrdiag.diagnosis.wording import format_rows, format_size
from pyrdiag.errors import ConvergenceError
from pyrdiag.families.family import DistributionFamily, Family
from pyrdiag.families.negative_binomial import NegativeBinomial
from pyrdiag.numerics.types import Floats

_LEAST_ZEROS = 2
_EM_STEPS = 6
# Extra zeros pass for a small theta, so larger ones are tried beside them.
_TIMES_THETA = (1.5, 3, 8, 30)
_MODEL = (
    "a zero-inflated or hurdle model, which pyrdiag does not have: see R's pscl or glmmTMB, or "
    "first model zero against more."
)


def examine(candidate: Candidate) -> Rival | None:
    fit, y = candidate.fit, candidate.y
    family, trials = fit.family, fit.response.trials[candidate.regression.used]
    if not (isinstance(family, DistributionFamily) and family.is_discrete and fit.has_known_scale):
        return None
    if family.is_proportion and trials.max() <= 1:
        return None
    if (n_zeros := int((y == 0).sum())) < _LEAST_ZEROS:
        return Rival("zero inflation", 0.0, 0.0, 1.0)
    theta = getattr(fit, "theta", None)
    families: list[Family] = [family]
    if isinstance(theta, float) and math.isfinite(theta):
        families += [NegativeBinomial(family.link, theta * times) for times in _TIMES_THETA]
    try:
        mu = candidate.regression.refit(candidate.regression.basis, family).mu
        best = max(_inflated_log_lik(candidate, each, mu) for each in families)
    except ConvergenceError:
        return None
    # These means are unpenalised, so a larger theta may suit them even without extra zeros.
    gain = max(best - max(_log_lik(candidate, each, mu) for each in families), 0.0)
    chances = _chance_of_zero(candidate, family, mu)
    seen, expected = 100 * n_zeros / len(y), 100 * chances.mean()
    if n_zeros - chances.sum() < 2 * math.sqrt(chances @ (1 - chances)):
        # The count of zeros is ordinary, so the evidence is in where they fall.
        row = np.where(y == 0, chances, np.inf).argmin()
        mean = fit.fitted.to_numpy()[candidate.regression.used][row]
        named = format_rows(candidate.labels(candidate.regression.places[[row]]))
        message = (
            f"Some zeros are where the model finds them unlikely{{p}}, most of all in {named}, "
            f"whose mean is {format_size(mean)}. Check them against the source. If they are right, "
            f"that calls for {_MODEL}"
        )
    else:
        message = (
            f"{format_size(seen)}% of the responses are zero, where the model expects "
            f"{format_size(expected)}%{{p}}. That calls for {_MODEL}"
        )
    return Rival.tested("zero inflation", gain, 1, message=message, remedies=[HC3])


def _log_lik(candidate: Candidate, family: Family, mu: Floats) -> float:
    response, used = candidate.fit.response, candidate.regression.used
    return family.log_lik(candidate.y, mu, response.weights[used], response.trials[used])


def _chance_of_zero(candidate: Candidate, family: Family, mu: Floats) -> Floats:
    """A mean of zero makes a zero certain, so its deviance gives its probability."""
    trials = candidate.fit.response.trials[candidate.regression.used] if family.is_proportion else 1
    return np.exp(-trials * family.variance.unit_deviance(np.zeros(len(mu)), mu) / 2).clip(1e-300)


def _inflated_log_lik(candidate: Candidate, family: Family, mu: Floats) -> float:
    """By EM, with the same chance of an extra zero in every row."""
    regression, is_zero = candidate.regression, candidate.y == 0
    response = candidate.fit.response
    counts = (
        response.weights / response.trials.clip(1e-300)
        if family.is_proportion
        else response.weights
    )[regression.used]
    for step in range(_EM_STEPS + 1):
        chances = _chance_of_zero(candidate, family, mu)

        def loss(share: float, chances: Floats = chances) -> float:
            return -float(counts @ np.log(1 - share + share * is_zero / chances))

        share = optimize.minimize_scalar(loss, bounds=(0, 0.99), options={"xatol": 2e-3}).x
        if step == _EM_STEPS or share < 0.005:
            break
        is_ordinary = np.where(is_zero, 1 - share / (share + (1 - share) * chances), 1.0)
        mu = regression.refit(regression.basis, family, is_ordinary.clip(1e-9)).mu
    return _log_lik(candidate, family, mu) - loss(share)


ZEROS = Cause("zeros", examine, "zeros", "too many zeros", weight=0.8)
