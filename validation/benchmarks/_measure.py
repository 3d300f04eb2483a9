"""Times and peak memory, for both sides of a benchmark."""

import statistics
import time
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyrdiag.r import session
from validation.targets import Figure

_SECONDS_PER_MEASUREMENT = 2.0


@dataclass(frozen=True)
class Timing:
    """The median time of a call, its peak memory beyond the data, and what it returned."""

    seconds: float
    megabytes: float
    value: Any

    def __str__(self) -> str:
        memory = "" if np.isnan(self.megabytes) else f", {self.megabytes:.0f} MB"
        return f"{self.seconds:.3g} s{memory}"


def _repeats(first_seconds: float) -> int:
    return int(min(200, max(3, _SECONDS_PER_MEASUREMENT / first_seconds)))


def time_python(job: Callable[[], Any], *, repeats: int | None = None) -> Timing:
    """Warm calls. Memory is what Python, NumPy and numba allocate, in a call of its own."""

    def timed() -> float:
        started = time.perf_counter()
        job()
        return time.perf_counter() - started

    value = job()
    seconds = [timed()]
    seconds += [timed() for _ in range((repeats or _repeats(seconds[0])) - 1)]
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return Timing(statistics.median(seconds), peak / 1e6, value)


def time_r(
    code: str,
    data: dict[str, Any],
    *,
    packages: Sequence[str] = (),
    setup: str = "",
    answer: str = "NULL",
    repeats: int | None = None,
) -> Timing:
    """Times `code` by R's own clock. `answer` turns its value, `result`, into what is returned."""
    place = session.environment(data, packages)
    session.run_in(place, f"{setup}\njob <- function() {{ {code} }}")

    def timed() -> float:
        clock = "started <- Sys.time(); result <- job(); as.numeric(Sys.time() - started, 'secs')"
        return session.run_in(place, clock)[0]

    before = session.run_in(place, "sum(gc(reset = TRUE)[, 2])")[0]
    seconds = [timed()]
    peak = session.run_in(place, "used <- gc(); sum(used[, ncol(used)])")[0]
    seconds += [timed() for _ in range((repeats or _repeats(seconds[0])) - 1)]
    value = session.from_r_object(session.run_in(place, answer))
    return Timing(statistics.median(seconds), (peak - before) * 1.048576, value)


def in_turns(
    ours: Callable[[], Timing], peer: Callable[[], Timing], rounds: int
) -> tuple[Timing, Timing]:
    """For small jobs, since a moment's load on the machine outlasts many of them."""

    def middle(timings: Sequence[Timing]) -> Timing:
        seconds = statistics.median(timing.seconds for timing in timings)
        return Timing(seconds, np.nan, timings[0].value)

    first, second = zip(*[(ours(), peer()) for _ in range(rounds)], strict=True)
    return middle(first), middle(second)


def speedup(name: str, ours: Timing, peer: Timing, target: float = -np.inf) -> Figure:
    detail = f"ours {ours}; peer {peer}"
    return Figure(f"{name}: times faster", peer.seconds / ours.seconds, low=target, detail=detail)


def agreement(name: str, ours: Any, peer: Any, tolerance: float) -> Figure:
    error = np.max(np.abs(np.asarray(ours) - np.asarray(peer))) / np.max(np.abs(peer))
    return Figure(f"{name}: relative difference", float(error), high=tolerance)


def growth(name: str, prepare: Callable[[int], Callable[[], Any]], n: int) -> Iterator[Figure]:
    """`prepare(n)` makes data and returns the job. Measures n, 10 n and 100 n.

    The last tenfold step is judged, with half as much again for caches and noise in time and a
    tenth in memory.
    """
    sizes = (n, 10 * n, 100 * n)
    timings = [time_python(prepare(size), repeats=3) for size in sizes]
    detail = "; ".join(f"n={size:,} {timing}" for size, timing in zip(sizes, timings, strict=True))
    allowed = 1.5 * 10 * np.log(sizes[2]) / np.log(sizes[1])
    _, middle, large = timings
    yield Figure(
        f"{name}: time at 10 n", large.seconds / middle.seconds, high=allowed, detail=detail
    )
    yield Figure(f"{name}: memory at 10 n", large.megabytes / middle.megabytes, high=11)
