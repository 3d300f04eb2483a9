"""`diagnose`: names the cause, fits the remedy, and says whether it matters."""

from collections.abc import Callable
from dataclasses import replace

from pyrdiag.checks.linearity.testing import MAX_RESAMPLES
from pyrdiag.core.fit import Fit
from pyrdiag.data.missing_codes import likely_missing_codes
from pyrdiag.data.types import Data, PerRow, Rows, Weights
from pyrdiag.diagnosis.causes import CLUSTER
from pyrdiag.diagnosis.checks.battery import Resampling
from pyrdiag.diagnosis.conclusions import findings_of, in_order, with_findings
from pyrdiag.diagnosis.effects import effects_table
from pyrdiag.diagnosis.examination import Examination, examine
from pyrdiag.diagnosis.findings import Finding
from pyrdiag.diagnosis.hints import hints
from pyrdiag.diagnosis.outcome import Reached, comparison_for, reached_by
from pyrdiag.diagnosis.progress import progress_line
from pyrdiag.diagnosis.reading import read_fit
from pyrdiag.diagnosis.result import Diagnosis, Stage, Weighed
from pyrdiag.diagnosis.setting import read_setting
from pyrdiag.diagnosis.specification import Specification
from pyrdiag.diagnosis.weighing import Entry, Weighing
from pyrdiag.diagnosis.wording import format_list
from pyrdiag.errors import check_count, check_flag, check_level, collect_warnings
from pyrdiag.families.family import Family
from pyrdiag.formula.syntax import FormulaLike
from pyrdiag.numerics.runner import Rng, check_jobs, seed_of
from pyrdiag.numerics.threads import one_blas_thread
from pyrdiag.results import Call, Result


@one_blas_thread()
def diagnose(
    formula: FormulaLike | Result,
    data: Data | None = None,
    *,
    family: str | Family | None = None,
    weights: Weights = None,
    subset: Rows = None,
    order_by: PerRow | None = None,
    cluster: PerRow | None = None,
    alpha: float = 0.05,
    n_resamples: int | None = None,
    rng: Rng = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Diagnosis:
    """Say what is wrong with a model, what to fit instead, and whether any conclusion changes.

    Parameters
    ----------
    formula : str or Fit
        Any fitted model, or a formula. That is fitted by `lm`; with a `family`, by `glm`; and with
        smooth terms, by `gam` with REML.
    data : table, optional
        Holds the formula's columns. Beside a fit it is needed only for columns that the fit lacks.
    family : str or Family, optional
        As for `glm` or `gam`. "negative.binomial" without a theta is fitted by `glm_nb`.
    weights, subset : str or array, optional
        As for `lm`.
    order_by : str or array, optional
        The rows' times, or the name of their column. With it serial correlation is a cause too.
    cluster : str or array, optional
        The subject, site or batch of each row, or the name of its column.
    alpha : float, default 0.05
        About the chance of any false finding; the causes share it. Facts about the data, such as
        collinearity, are reported whenever they hold.
    n_resamples : int, optional
        The bootstrap samples of each test of linearity. By default 1,999, and more with many
        predictors or a small `alpha`.
    rng : int or Generator, optional
        The same seed gives the same diagnosis.
    n_jobs : int, optional
        The number of workers: by default one, and -1 for every core. The result does not depend on
        it.
    progress : bool, optional
        Whether to say on standard error what is being done. By default a run does so after a
        second, in a terminal or a notebook.

    Returns
    -------
    Diagnosis
        Its `verdict` is the short answer. `findings` are the causes, and `remedy` mends them.

    Notes
    -----
    R has no equivalent. Each possible cause is fitted as a small likelihood model of the same
    response. The most likely cause is mended, and the new fit is diagnosed in turn, for up to three
    steps. Missing predictors are not looked for.

    Examples
    --------
    >>> import pyrdiag as rd
    >>> diagnosis = rd.diagnose("Volume ~ Girth + Height", rd.datasets.load("trees"), rng=1)
    >>> diagnosis.findings[0].cause
    'scale'
    >>> print(diagnosis.remedy_call)
    rd.lm("log(Volume) ~ log(Girth) + log(Height)", data)
    >>> fit = rd.glm("Ozone ~ Wind", rd.datasets.load("airquality"), family="poisson")
    >>> rd.diagnose(fit, rng=1).findings[0].cause
    'dispersion'
    """
    alpha = check_level("alpha", alpha)
    if n_resamples is not None:
        n_resamples = check_count("n_resamples", n_resamples, 1, MAX_RESAMPLES)
    resampling = Resampling(seed_of(rng), n_resamples, check_jobs(n_jobs))
    if progress is not None:
        progress = check_flag("progress", progress)
    with progress_line(progress) as report, collect_warnings() as warnings:
        fit = read_fit(formula, data, family=family, weights=weights, subset=subset)
        notes = [note for note in warnings if note not in fit.notes]
        spec = Specification.of(fit, read_setting(fit, data, order_by, cluster))
        return _diagnosis(fit, spec, alpha, resampling, report, notes)


def _diagnosis(
    fit: Fit,
    spec: Specification,
    alpha: float,
    resampling: Resampling,
    report: Callable[[str], None],
    notes: list[str],
) -> Diagnosis:
    found = examine(fit, spec, alpha, resampling, report)
    report("fitting the remedy")
    remedy = reached_by([move for move in found.moves if move.is_taken])
    after = comparison_for(fit, spec, remedy, found.moves)
    report("diagnosing the remedy")
    remaining = found.findings if remedy is None else _remaining(found, remedy, resampling)
    named = {finding.cause for finding in found.findings} | {"basis"}
    findings = found.findings + [each for each in remaining if each.cause not in named]
    if (weighed := found.weighing.candidate).is_partial:
        notes.append(f"The causes were weighed on {weighed.fit.n:,} of the {fit.n:,} rows.")
    checks = found.battery.checks
    return Diagnosis(
        call=Call("diagnose", {"alpha": alpha, "seed": resampling.seed}),
        notes=tuple(notes),
        fit=fit,
        findings=findings,
        remedy=None if remedy is None else remedy.fit,
        remedy_call=None if remedy is None else remedy.specification.code(),
        remaining=list(remaining),
        effects=effects_table(fit, after.fit, after.covariance) if findings else None,
        rivals=found.weighing.table(),
        hints=_hints(fit, found),
        influence=found.influence,
        flexible_fit=found.battery.flexible_fit,
        steadied_fit=found.battery.steadied_fit,
        checks={name: with_findings(check, findings) for name, check in checks.items()},
        _steps="" if remedy is None else format_list(remedy.words),
        _after=after,
        _stages=tuple(
            Stage(
                m.entry.cause.name,
                m.before.candidate.fit,
                m.after.candidate.fit if m.after else None,
            )
            for m in found.behind
        ),
        _setting=spec.setting,
        _rivals=tuple(_weighed(entry, found.weighing) for entry in found.weighing.entries),
        _winners=tuple(_weighed(move.entry, move.before) for move in found.behind),
    )


def _weighed(entry: Entry, weighing: Weighing) -> Weighed:
    rival = replace(entry.rival, message="", remedies=())
    candidate = weighing.candidate
    fit = candidate.whole if entry.cause is CLUSTER and candidate.whole else candidate.fit
    return Weighed(entry.cause.name, fit, rival)


def _remaining(found: Examination, remedy: Reached, resampling: Resampling) -> list[Finding]:
    if found.weighing.candidate.is_partial:
        # On large data the checks are not run again: the search has seen all that matters.
        return findings_of(in_order([move for move in found.moves if move not in remedy.moves]))
    last = remedy.moves[-1].after
    weighing = last if last is not None and last.candidate.fit is remedy.fit else None
    alpha, spec = found.weighing.alpha, remedy.specification
    return examine(remedy.fit, spec, alpha, resampling, lambda _: None, weighing).findings


def _hints(fit: Fit, found: Examination) -> tuple[str, ...]:
    user, codes = found.weighing.candidate, likely_missing_codes(fit.data)
    reached = [user, *(m.after.candidate for m in found.moves if m.is_taken and m.after)][-1]
    best_score = found.moves[0].entry.score if found.moves else 0.0
    return (*(code.message for code in codes), *hints(user, reached, best_score))
