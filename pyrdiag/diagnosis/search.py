"""From the user's model to a remedy: weigh the causes, mend the best, and weigh again."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyrdiag.core.fit import Fit
from pyrdiag.core.generalised import GeneralisedFit
from pyrdiag.diagnosis.causes import CLUSTER, FAMILY, SCALE
from pyrdiag.diagnosis.effects import changes_nothing
from pyrdiag.diagnosis.rival import Candidate, Cause, Remedy
from pyrdiag.diagnosis.weighing import Entry, Weighing
from pyrdiag.errors import ConvergenceError, InputError, collect_warnings
from pyrdiag.models.lm import LinearFit

# A step mends one cause. It may take several moves, such as a curve in each of five predictors.
_MOST_STEPS = 3
_MOST_MOVES = 12
_MOST_MOVES_ON_ONE_TOPIC = 3
LARGE_DATA = 2_000
# A cause that waits lets the next go first only if that has this share of its score.
_NEARLY_AS_STRONG = 0.5
# No move may spend more than half of the residual degrees of freedom.
_LEAST_DF_KEPT = 0.5


@dataclass(frozen=True, eq=False)
class Move:
    """A cause that was found in `before`, and the model that its `remedy` led to.

    `after` is None unless the remedy gave a fit. The search went on from a move that `is_taken`.
    """

    entry: Entry
    before: Weighing
    remedy: Remedy | None = None
    after: Weighing | None = None
    is_negligible: bool = False
    is_taken: bool = False

    @property
    def changes_the_model(self) -> bool:
        return self.remedy is not None and self.remedy.change is not None

    @property
    def topic(self) -> str:
        """Moves on one topic, such as a square and then a spline, are one finding."""
        cause, rival, _ = self.entry
        return rival.topic or f"{cause.name} {rival.term}"


def search(
    first: Weighing, n: int, is_warranted: bool, report: Callable[[str], None]
) -> list[Move]:
    """`n` counts all the rows, of which the weighings may have a sample.

    `is_warranted` says that a check has found the first model at fault.
    """
    moves: list[Move] = []
    here, settled = first, set[Cause]()
    while len(moves) < _MOST_MOVES:
        contenders = here.contenders(settled, is_warranted and here is first)
        if not contenders:
            break
        report(f"trying a remedy for {contenders[0].cause.name}")
        move = _next_move(contenders, here, moves)
        if _is_negligible(move, n):
            move = replace(move, is_negligible=True)
        elif simpler := _instead_of_the_last(moves, move):
            move = simpler
            moves.pop()
        elif move.after is not None and _has_room(moves, move):
            move = replace(move, is_taken=True)
        moves.append(move)
        if move.is_taken and move.after is not None:
            here = move.after
        elif move.entry.rival.is_fact:
            settled.add(move.entry.cause)
        else:
            # The other tests assume that this fault is absent, so only the facts still count.
            settled |= {each.cause for each in here.entries if not each.rival.is_fact}
    return moves


def merged(moves: list[Move]) -> list[Move]:
    """A move for each topic, from where it was first seen to the last model that mended it."""
    by_topic: dict[str, Move] = {}
    for move in moves:
        first = by_topic.setdefault(move.topic, move)
        if first is not move and move.is_taken and move.changes_the_model:
            # A later scale takes the place of an earlier one, whose words no longer hold.
            entry = move.entry if move.entry.cause is SCALE else first.entry
            by_topic[move.topic] = replace(first, entry=entry, remedy=move.remedy, after=move.after)
    return list(by_topic.values())


def _next_move(contenders: list[Entry], here: Weighing, moves: list[Move]) -> Move:
    """That of the best contender; or of the next, if the best has no model yet and can wait.

    Clusters go before all but the family: the other tests assume that the rows are independent.
    """
    if contenders[0].cause is not FAMILY and not contenders[0].rival.is_fact:
        contenders = sorted(contenders, key=lambda e: not (e.cause is CLUSTER and e.is_significant))
    if move := _remote_rows_instead(contenders, here, moves):
        return move
    best = _mended(contenders[0], here, moves)
    if best.after is None and best.entry.cause.can_wait:
        for entry in contenders[1:]:
            is_strong = entry.score > _NEARLY_AS_STRONG * best.entry.score
            if is_strong and (move := _mended(entry, here, moves)).changes_the_model:
                return move
    return best


def _remote_rows_instead(contenders: list[Entry], here: Weighing, moves: list[Move]) -> Move | None:
    """If the best contender vanishes without a remote cluster of rows, those rows are the cause.

    A plain transformation that explains them too is believed.
    """
    cause, rival, _ = contenders[0]
    if rival.is_fact or rival.is_plain or cause in (FAMILY, CLUSTER):
        return None
    for entry in contenders[1:]:
        if entry.rival.is_remote and entry.rival.head_start and entry.is_significant:
            move = _mended(entry, here, moves)
            return move if _is_gone(cause, move) else None
    return None


def _is_gone(cause: Cause, move: Move) -> bool:
    left = None if move.after is None else move.after.rival(cause)
    return left is not None and left.p_value > move.before.alpha


def _has_room(moves: list[Move], move: Move) -> bool:
    taken = merged([*(each for each in moves if each.is_taken), move])
    return len({each.entry.cause for each in taken if each.changes_the_model}) <= _MOST_STEPS


def _mended(entry: Entry, here: Weighing, moves: list[Move]) -> Move:
    """With the first of the rival's remedies that can be fitted, and serves."""
    unmended = Move(entry, here)
    is_spent = sum(each.topic == unmended.topic for each in moves) >= _MOST_MOVES_ON_ONE_TOPIC
    tried = {each.before.candidate.specification.code() for each in (*moves, unmended)}
    for remedy in entry.rival.remedies:
        try:
            if remedy.covariance is not None:
                if here.candidate.fit.linearisation.has_random_effects:
                    continue  # A sandwich would leave out their variance.
                with collect_warnings():
                    if np.isfinite(np.diag(remedy.covariance(here.candidate.fit))).any():
                        return Move(entry, here, remedy)
            elif not is_spent and (after := _applied(remedy, here.candidate, tried)) is not None:
                return Move(entry, here, remedy, Weighing(after, here.alpha))
        except (InputError, ConvergenceError):
            continue
    return unmended


def _applied(remedy: Remedy, before: Candidate, tried: set[str]) -> Candidate | None:
    spec, rows = before.specification, before.fit.model.rows
    if remedy.change is None:
        fit = spec.fit(rows[~np.isin(rows, remedy.without)])
    elif (spec := remedy.change(spec)).code() in tried:
        return None
    else:
        fit = spec.fit(rows if before.is_partial else None)
        if not np.array_equal(rows, fit.model.rows):
            return None
    if not (_is_usable(fit, before.fit) and remedy.serves(before.fit, fit)):
        return None
    return Candidate(fit, spec.informed_by(fit), before.is_partial or remedy.change is None)


def _is_usable(fit: Fit, before: Fit) -> bool:
    """Has it finite estimates, and rows to spare, and does it fit no worse?"""
    is_separated, was_separated = (getattr(each, "is_separated", False) for each in (fit, before))
    if is_separated and not (was_separated or before.family.is_linear):
        return False
    has_rows_to_spare = fit.df_residual / fit.n > _LEAST_DF_KEPT * before.df_residual / before.n
    is_worse = _are_comparable(fit, before) and fit.aic > before.aic
    return has_rows_to_spare and bool(np.isfinite(fit.fitted).all()) and not is_worse


def _are_comparable(fit: Fit, before: Fit) -> bool:
    """Do both maximise a likelihood of the same family, for the same responses?"""
    are_plain = all(isinstance(each, LinearFit | GeneralisedFit) for each in (fit, before))
    is_alike = fit.model.response_node == before.model.response_node and fit.n == before.n
    return are_plain and is_alike and fit.family.name == before.family.name


def _instead_of_the_last(moves: list[Move], move: Move) -> Move | None:
    """The same cause mended one move earlier, if the last move only treated a symptom of it."""
    if not moves or not (last := moves[-1]).is_taken or move.entry.cause is last.entry.cause:
        return None
    entry = last.before.of(move.entry.cause)
    if entry is None or entry.rival.p_value > last.before.alpha:
        return None
    if entry.rival.is_fact or last.entry.rival.is_fact or last.entry.rival.is_remote:
        return None
    if last.entry.cause is CLUSTER and last.before.candidate.whole is not None:
        return None  # A sample cannot show that the clusters have gone.
    earlier = _mended(entry, last.before, moves[:-1])
    is_enough = earlier.changes_the_model and _is_gone(last.entry.cause, earlier)
    return replace(earlier, is_taken=True) if is_enough and _has_room(moves[:-1], earlier) else None


def _is_negligible(move: Move, n: int) -> bool:
    (cause, rival, _), before = move.entry, move.before.candidate
    if n < LARGE_DATA or rival.is_fact:
        return False
    # A sample keeps all the outlying rows, so their gain is that of the whole data.
    rows = n if len(rival.rows) else before.regression.n
    harm = rival.gain / rows if rival.harm is None else rival.harm
    if harm > cause.slight:
        return False
    if move.after is not None:
        return changes_nothing(before.fit, move.after.candidate.fit)
    if move.remedy is None or move.remedy.covariance is None:
        return True
    with collect_warnings():
        return changes_nothing(before.fit, before.fit, move.remedy.covariance(before.fit))
