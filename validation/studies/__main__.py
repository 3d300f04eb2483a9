"""Runs the studies: python -m validation.studies [--full] [STUDY ...]

A study is a module with `run(full: bool, n_jobs: int)`, which yields Figures.
"""

import argparse
import sys
import warnings

from pyrdiag.errors import PyrdiagWarning
from validation.harness import modules_of
from validation.targets import report


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*")
    parser.add_argument("--full", action="store_true", help="full size, not the small run of CI")
    parser.add_argument("--jobs", type=int, default=1, help="workers; -1 for every core")
    options = parser.parse_args()
    warnings.simplefilter("ignore", PyrdiagWarning)
    figures = []
    for name, study in modules_of("validation.studies", options.studies).items():
        title = f"{name}: {study.__doc__.splitlines()[0]}"
        figures += report(title, study.run(options.full, options.jobs))
    missed = sum(not figure.met for figure in figures)
    print(f"studies: {len(figures) - missed} passed, {missed} failed")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
