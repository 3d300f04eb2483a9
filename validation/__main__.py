"""Compares every case with a live R and prints the scorecard: python -m validation [TOPIC ...]"""

import argparse
import sys
import time
import traceback
import warnings
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from pyrdiag.errors import PyrdiagWarning, RUnavailableError
from pyrdiag.r import session
from pyrdiag.r.comparison import ask_r, judge
from validation import harness


@dataclass
class Score:
    passed: int = 0
    failed: int = 0
    not_run: int = 0
    quantities: int = 0
    worst_share: float = 0.0
    seconds: float = 0.0


def check(case: harness.Case, score: Score, verbose: bool) -> dict[str, Any] | None:
    """Adds the case to `score` and returns R's answers."""
    started = time.perf_counter()
    try:
        recipe = case.recipe()
        answers, versions = ask_r(recipe)
    except Exception:
        print(f"ERROR {case.name}\n{traceback.format_exc()}")
        score.failed += 1
        return None
    outcome = judge(recipe, answers, versions)
    if verbose or not outcome.passed:
        print(f"{case.name}\n{outcome}\n")
    graded = outcome.table[outcome.table["tolerance"] > 0]
    score.worst_share = max([score.worst_share, *(graded["error"] / graded["tolerance"])])
    score.passed += outcome.passed
    score.failed += not outcome.passed
    score.quantities += len(outcome.table)
    score.seconds += time.perf_counter() - started
    return answers


def print_scorecard(scores: dict[str, Score], versions: dict[str, str]) -> None:
    print(", ".join(f"{name} {version}" for name, version in versions.items()))
    print(f"{'topic':44} agree differ quantities  worst error/tolerance  seconds")
    for topic, s in scores.items():
        counts = f"{s.passed:5} {s.failed:6} {s.quantities:10}"
        print(f"{topic:44} {counts} {s.worst_share:22.2g} {s.seconds:8.1f}")
    if not_run := sum(score.not_run for score in scores.values()):
        print(f"NOT RUN: {not_run} cases on outside data; set {harness.REFERENCE_VARIABLE}.")
    passed = sum(score.passed for score in scores.values())
    print(f"validation: {passed} passed, {sum(score.failed for score in scores.values())} failed")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", help="modules of validation/cases; by default all")
    parser.add_argument("--record", action="store_true", help="save R's answers for `make test`")
    parser.add_argument("--match", default="", help="only cases whose name has this text")
    parser.add_argument("--verbose", action="store_true", help="print every case's table")
    options = parser.parse_args()
    if options.record and options.match:
        parser.error("--record rewrites whole topics, so it cannot go with --match")
    packages = ["MASS", "lmtest", "mgcv"]
    try:
        session.environment(packages=packages)
    except RUnavailableError as error:
        print(error, file=sys.stderr)
        return 2
    versions = session.versions(packages)
    warnings.simplefilter("ignore", PyrdiagWarning)
    warnings.simplefilter("error", RuntimeWarning)
    scores: dict[str, Score] = defaultdict(Score)
    for topic, cases in harness.topics(options.topics).items():
        recorded = {}
        for case in (case for case in cases if options.match in case.name):
            score = scores[f"{topic}: {case.tally}" if case.tally else topic]
            if case.needs == "reference" and not harness.has_reference_data():
                score.not_run += 1
            elif (answers := check(case, score, options.verbose)) and case.needs is None:
                recorded[case.name] = answers
        if options.record and recorded:
            harness.write_fixture(topic, recorded, versions)
    print_scorecard(scores, versions)
    return int(not scores or any(score.failed for score in scores.values()))


if __name__ == "__main__":
    sys.exit(main())
