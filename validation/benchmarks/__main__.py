"""Runs the benchmarks: python -m validation.benchmarks [TOPIC ...]

A benchmark is a module with `run()`, which yields Figures.
"""

import argparse
import os
import platform
import sys
import warnings
from importlib import metadata

from pyrdiag.errors import PyrdiagWarning
from pyrdiag.r import session
from validation.harness import modules_of
from validation.targets import report


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*")
    options = parser.parse_args()
    warnings.simplefilter("ignore", PyrdiagWarning)
    versions = session.versions(["mgcv"]) | {"Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("numpy", "scipy", "pandas", "numba")}
    print(", ".join(f"{name} {version}" for name, version in versions.items()))
    blas = os.path.basename(os.path.dirname(session.run("extSoftVersion()[['BLAS']]")[0]))
    print(f"{platform.machine()}, {os.cpu_count()} cores for both sides; R's BLAS: {blas}")
    figures = []
    for name, benchmark in modules_of("validation.benchmarks", options.topics).items():
        figures += report(f"{name}: {benchmark.__doc__.splitlines()[0]}", benchmark.run())
    missed = sum(not figure.met for figure in figures)
    print(f"{len(figures)} figures, {missed} missed")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
