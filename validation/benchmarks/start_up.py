"""Importing pyrdiag, and first calls after a fresh install."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

import pyrdiag
from validation.targets import Figure

_FIRST_CALLS = {
    "the demo": 'print(rd.diagnose("Ozone ~ Solar.R + Wind + Temp", air))',
    "smooth_spline": "rd.smooth_spline(air.Wind, air.Temp)",
    "gam": """rd.gam("Ozone ~ s(Wind, bs = 'cr')", air)""",
    "free_knot_gam": 'rd.free_knot_gam("Ozone ~ s(Wind)", air, rng=0)',
}


def _seconds(code: str, **variables: str) -> float:
    started = time.perf_counter()
    command = [sys.executable, "-c", code]
    subprocess.run(command, env=os.environ | variables, check=True, capture_output=True)
    return time.perf_counter() - started


def run() -> Iterator[Figure]:
    # An install has bytecode, as the peer's does; a checkout may have none.
    compileall.compile_dir(pyrdiag.__path__[0], quiet=1)
    pairs = [(_seconds("import pyrdiag"), _seconds("import pandas, scipy.stats")) for _ in range(9)]
    ours, peer = map(statistics.median, zip(*pairs, strict=True))
    detail = f"ours {ours:.2f} s; peer {peer:.2f} s"
    yield Figure(
        "import pyrdiag over import pandas, scipy.stats", ours / peer, high=1.5, detail=detail
    )
    for name, call in _FIRST_CALLS.items():
        code = f'import pyrdiag as rd; air = rd.datasets.load("airquality"); {call}'
        with tempfile.TemporaryDirectory() as cache:
            fresh, warm = (_seconds(code, NUMBA_CACHE_DIR=cache) for _ in range(2))
        most = 10 if name == "the demo" else float("inf")
        detail = f"whole process: first {fresh:.1f} s, later {warm:.1f} s"
        yield Figure(
            f"{name}: seconds of compilation", max(fresh - warm, 0), high=most, detail=detail
        )
