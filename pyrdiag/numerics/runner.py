"""The one runner for resampling and other independent work, on joblib."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, TypeVar

import numpy as np

from pyrdiag.errors import InputError, check_count

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Rng = int | np.random.Generator | np.random.SeedSequence | None
Workers = Literal["threads", "processes"]

_SECONDS_BEFORE_BAR = 2.0


def seed_of(rng: Rng) -> int:
    """One integer that fixes all later draws; a result keeps it so that they can be repeated."""
    if isinstance(rng, int | np.integer) and not isinstance(rng, bool) and rng >= 0:
        return int(rng)
    if rng is None or isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**53))
    raise InputError(f"rng={rng!r} must be a whole number from 0 up, or a numpy Generator.")


def check_jobs(n_jobs: int | None) -> int | None:
    if n_jobs is not None and (n_jobs := check_count("n_jobs", n_jobs, -1024, 65536)) == 0:
        raise InputError("n_jobs=0 would leave no worker. Use 1, or -1 for every core.")
    return n_jobs


def block_generator(seed: int, block: int) -> np.random.Generator:
    """The random stream of one block, the same whichever worker asks."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(block,)))


def run_blocks(
    task: Callable[[np.random.Generator, int], Outcome],
    total: int,
    *,
    block_size: int,
    seed: int,
    n_jobs: int | None = None,
    label: str = "Resampling",
    prefer: Workers = "threads",
) -> list[Outcome]:
    """Call task(generator, count) on blocks whose counts add up to `total`."""
    counts = [min(block_size, total - start) for start in range(0, total, block_size)]

    def run_block(block: int) -> Outcome:
        return task(block_generator(seed, block), counts[block])

    return run_each(run_block, range(len(counts)), n_jobs=n_jobs, label=label, prefer=prefer)


def run_each(
    task: Callable[[Item], Outcome],
    items: Sequence[Item],
    *,
    n_jobs: int | None = None,
    label: str = "Working",
    prefer: Workers = "threads",
) -> list[Outcome]:
    """task(item) for each item, in order.

    `n_jobs=None` is one worker, or whatever an enclosing `joblib.parallel_config` says.
    """
    import joblib

    parallel = joblib.Parallel(n_jobs=check_jobs(n_jobs), prefer=prefer, return_as="generator")
    outcomes = []
    with _progress(label, len(items)) as show:
        for outcome in parallel(joblib.delayed(task)(item) for item in items):
            outcomes.append(outcome)
            show(len(outcomes))
    return outcomes


@contextmanager
def _progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """A bar that appears only on a terminal or in a notebook, and only if the work is long."""
    started = time.monotonic()
    bar: Any = None

    def show(done: int) -> None:
        nonlocal bar
        if bar is None and done < total and time.monotonic() - started > _SECONDS_BEFORE_BAR:
            from rich.console import Console
            from rich.progress import Progress

            console = Console(stderr=True)
            hidden = not (console.is_terminal or console.is_jupyter)
            bar = Progress(console=console, transient=True, disable=hidden)
            bar.add_task(label, total=total)
            bar.start()
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done)

    try:
        yield show
    finally:
        if bar is not None and not bar.disable:
            bar.stop()
