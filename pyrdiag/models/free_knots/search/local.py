"""The local search for knots: moves that add, drop, shift, split and merge them.

Each move is judged by its exact effect on the cost, which in the units of the search is the RSS
plus the cost of the knots.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyrdiag.models.free_knots.search.cubic_pieces import (
    TOLERATED_INSTABILITY,
    Knot,
    SearchData,
    add_sites,
    cross_knot,
    fill_from_right,
    knot_at,
    knot_cost,
    put_knot,
)
from pyrdiag.models.free_knots.search.cubic_qr import (
    QR_WIDTH,
    CubicQR,
    combine,
    empty_qr,
    inlined,
    inner_kernel,
    load_qr,
    store_qr,
)
from pyrdiag.models.free_knots.search.placement import (
    NO_KNOT,
    Proposal,
    Window,
    Workspace,
    best_knot,
    best_pair,
    evaluate_knot,
    new_workspace,
)
from pyrdiag.models.free_knots.tables import KNOT, KnotTable, count_knots
from pyrdiag.numerics.compiled import kernel
from pyrdiag.numerics.types import Floats


class Move(NamedTuple):
    """Take out `n_out` neighbouring knots, and put in at most `n_in`."""

    n_out: int
    n_in: int
    min_multiplicity: int = 1


def _move_table(*moves: Move) -> NDArray[np.void]:
    return np.array(list(moves), [(name, np.intp) for name in Move._fields])


_SHIFT, _DROP, _ADD, _SPLIT = Move(1, 1), Move(1, 0), Move(0, 1), Move(1, 2)
_SEARCH = (_SHIFT, Move(2, 1), _ADD, _SPLIT, Move(3, 2))
# The first move of each list also replaces a knot whose pieces have become unstable.
MOVES = {
    "search": _move_table(*_SEARCH, Move(0, 2), Move(2, 2)),
    "jumps": _move_table(_SHIFT, *(Move(n_out, 1, min_multiplicity=4) for n_out in (3, 2, 1, 0))),
    "search among many": _move_table(*_SEARCH),
    "thin": _move_table(_SHIFT, Move(2, 1), Move(3, 2), Move(2, 2)),
    "merge": _move_table(_SHIFT, *(Move(n_out, 1, min_multiplicity=3) for n_out in (4, 3, 2))),
    "prune": _move_table(_DROP),
}
_LEAST_GAIN = 1e-3
# Knots are close if they span at most this many sites, or one part in this many of their window.
_CLOSE = 8


class Queue(NamedTuple):
    """The knots that a sweep has yet to pass are knots[head:]; new ones go in before the head.

    `rights` sums up the rows to the right of each.
    """

    knots: KnotTable
    rights: Floats


def sweep(
    data: SearchData, knots: KnotTable, moves: NDArray[np.void], max_knots: int, bonus: float = 0.0
) -> tuple[KnotTable, float]:
    """Try `moves` at each knot from left to right. Returns the new knots and the fall in cost.

    `max_knots` counts repeats. Merging close knots into a kink earns `bonus`, as does merging
    them into a jump if jumps have no surcharge.
    """
    capacity = 3 * len(knots) + 64
    queue = Queue(np.empty(capacity, KNOT), np.empty((capacity, QR_WIDTH)))
    done, head = np.zeros(capacity, KNOT), capacity - len(knots) + 1
    done[0], queue.knots[head:] = knots[0], knots[1:]
    spare = max_knots - count_knots(knots)
    n_done, gain = _sweep(data, queue, head, done, moves, spare, bonus, new_workspace())
    return done[:n_done], gain


@kernel
def _sweep(
    data: SearchData,
    queue: Queue,
    head: int,
    done: KnotTable,
    moves: NDArray[np.void],
    spare: int,
    bonus: float,
    work: Workspace,
) -> tuple[int, float]:
    """Pass knots from `queue` to `done`, which starts with the left boundary."""
    knots, rights = queue
    last = len(knots) - 1
    store_qr(rights, last, empty_qr(knots[last].position))
    fill_from_right(rights, data, knots, last, head)
    previous = knot_at(done, 0)
    left, n_done, gain = empty_qr(previous.position), 1, 0.0
    while head <= last:
        for number in range(len(moves)):
            move = Move(moves[number].n_out, moves[number].n_in, moves[number].min_multiplicity)
            stop = head + move.n_out
            is_full = spare <= 0 or head - n_done < 4
            if stop > last or (move.n_in > move.n_out and is_full):
                continue
            window = Window(previous, knot_at(knots, stop), left, load_qr(rights, stop))
            is_merge = move.min_multiplicity == 3
            if is_merge and not _are_close(knots, head, stop, window):
                continue

            knot = knot_at(knots, head)
            removed, saved = _repeats_and_cost(knots, head, stop, data.surcharge)
            up_to_knot = add_sites(left, knot.position, data, previous.site, knot.site)
            rss = combine(up_to_knot, load_qr(rights, head)).rss
            cost = rss + saved + (bonus if is_merge else 0.0)
            must_go = number == 0 and _is_unstable(window, data, knot, up_to_knot)
            to_beat = np.inf if must_go else cost - _LEAST_GAIN

            guess = _guess_site(knots, head, move, window)
            proposal = _propose(move, window, data, guess, to_beat, work)
            added = proposal.first.multiplicity + proposal.second.multiplicity - removed
            if is_merge and data.surcharge > 0 and proposal.first.multiplicity == 4:
                cost, to_beat = cost - bonus, to_beat - bonus
            if proposal.cost < to_beat and added <= max(spare, 0):
                head = _put_before(knots, stop, proposal)
                fill_from_right(rights, data, knots, stop, head)
                gain += max(cost - proposal.cost, _LEAST_GAIN)
                spare -= added
        knot = knot_at(knots, head)
        left = cross_knot(left, data, previous, knot)
        put_knot(done, n_done, knot)
        previous, head, n_done = knot, head + 1, n_done + 1
    return n_done, gain


@inlined
def _propose(
    move: Move, window: Window, data: SearchData, guess: int, to_beat: float, work: Workspace
) -> Proposal:
    """The best that `move` can put in the window, which may be no knot at all."""
    if move.n_in == 2:
        return best_pair(window, data, guess, move.min_multiplicity, work)
    start, stop, left, right = window
    cost = np.inf
    if move.n_out > 0 and move.min_multiplicity == 1:
        one_piece = add_sites(left, start.position, data, start.site, stop.site)
        cost = combine(one_piece, right).rss
    if move.n_in == 0:
        return Proposal(cost, NO_KNOT, NO_KNOT)
    return best_knot(window, data, move.min_multiplicity, min(cost, to_beat), work)


@inlined
def _is_unstable(window: Window, data: SearchData, knot: Knot, up_to_knot: CubicQR) -> bool:
    """Is a piece next to `knot`, the only one in the window, too unstable to keep?"""
    from_knot = add_sites(window.right, knot.position, data, knot.site, window.stop.site)
    _, worst = evaluate_knot(up_to_knot, from_knot, data, window.start, knot, window.stop)
    return not worst <= TOLERATED_INSTABILITY


@inner_kernel
def _are_close(knots: KnotTable, head: int, stop: int, window: Window) -> bool:
    span: int = knots[stop - 1].site - knots[head].site
    return span <= max(_CLOSE, (window.stop.site - window.start.site) / _CLOSE)


@inner_kernel
def _repeats_and_cost(
    knots: KnotTable, head: int, stop: int, surcharge: float
) -> tuple[int, float]:
    repeats, cost = 0, 0.0
    for i in range(head, stop):
        repeats += knots[i].multiplicity
        cost += knot_cost(knot_at(knots, i), surcharge)
    return repeats, cost


@inner_kernel
def _guess_site(knots: KnotTable, head: int, move: Move, window: Window) -> int:
    """Where the first of a new pair starts: halfway between two knots, or a third of the way."""
    if move.n_out == 0:
        return (2 * window.start.site + window.stop.site) // 3
    neighbour = window.start if move.n_out == 1 else knot_at(knots, head + 1)
    return (neighbour.site + knot_at(knots, head).site) // 2


@inner_kernel
def _put_before(knots: KnotTable, stop: int, proposal: Proposal) -> int:
    """Write the proposal's knots just before `stop`. Returns the new head of the queue."""
    head = stop
    for knot in (proposal.second, proposal.first):
        if knot.multiplicity > 0:
            head -= 1
            put_knot(knots, head, knot)
    return head
