"""The peak memory of diagnose on a million rows, and its growth."""

import multiprocessing
import resource
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from validation.benchmarks._measure import growth
from validation.benchmarks.diagnose import job
from validation.targets import Figure


def _peak_gigabytes(curved: int) -> float:
    """Of a whole process, with Python, the libraries and the data."""
    job(1_000_000, curved)()
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
    # On Linux ru_maxrss starts at the parent's size.
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9


def run() -> Iterator[Figure]:
    for curved in (0, 1, 5):
        name = f"diagnose, n = 1,000,000, {curved} of 5 curved: peak GB"
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            yield Figure(name, pool.apply(_peak_gigabytes, (curved,)), high=2)
    yield from growth("diagnose", partial(job, curved=1), 10_000)
