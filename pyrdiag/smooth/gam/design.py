"""The columns of an additive model: the parametric ones, then each smooth's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from pyrdiag.errors import InputError
from pyrdiag.formula import Model
from pyrdiag.formula.syntax import Node
from pyrdiag.formula.values import Value
from pyrdiag.numerics.block_design import Band, BlockDesign
from pyrdiag.numerics.least_squares import LeastSquares, least_squares
from pyrdiag.numerics.penalised import identifiable
from pyrdiag.numerics.types import Floats, Ints
from pyrdiag.smooth.gam.terms import SmoothBasis, learn_smooth

MAX_COEFFICIENTS = 2_000


@dataclass(frozen=True, eq=False)
class Smooth:
    """One row of the table of smooths. `columns` are ours; `reported` are its places in `coef`."""

    label: str
    basis: SmoothBasis
    level: int | None
    columns: slice
    reported: slice


@dataclass(frozen=True, eq=False)
class GamDesign:
    """Our columns are chosen for stable arithmetic; `to_reported` leads to mgcv's.

    The parametric ones are orthonormal, by `linear`. Of all our columns only `kept` can be
    identified. `rows` and `gram`, its X'WX, are for the fitted data.
    """

    linear: LeastSquares
    bases: tuple[SmoothBasis, ...]
    parametric_names: tuple[str, ...]
    kept: Ints
    rows: BlockDesign
    gram: Floats

    @cached_property
    def smooths(self) -> tuple[Smooth, ...]:
        smooths, start, aliased = (
            [],
            self.linear.rank,
            len(self.parametric_names) - self.linear.rank,
        )
        for basis in self.bases:
            for copy, label in enumerate(basis.labels):
                stop = start + len(basis.penalty)
                columns = slice(*np.searchsorted(self.kept, [start, stop]).tolist())
                level = copy + basis.skipped if basis.levels else None
                reported = slice(start + aliased, stop + aliased)
                smooths.append(Smooth(label, basis, level, columns, reported))
                start = stop
        return tuple(smooths)

    @cached_property
    def penalised(self) -> tuple[Smooth, ...]:
        """The smooths that have a smoothing parameter."""
        return tuple(smooth for smooth in self.smooths if not smooth.basis.is_fixed)

    @property
    def sp_units(self) -> Floats:
        return np.array([smooth.basis.sp_unit for smooth in self.penalised])

    @cached_property
    def names(self) -> list[str]:
        numbered = (
            f"{smooth.label}.{place + 1}"
            for smooth in self.smooths
            for place in range(len(smooth.basis.penalty))
        )
        return [*self.parametric_names, *numbered]

    def own_kept(self, smooth: Smooth) -> Ints:
        """Which columns of its basis a smooth has kept."""
        aliased = len(self.parametric_names) - self.linear.rank
        return self.kept[smooth.columns] - (smooth.reported.start - aliased)

    @cached_property
    def penalties(self) -> Floats:
        penalties = np.zeros((len(self.penalised), len(self.kept)))
        for row, smooth in zip(penalties, self.penalised, strict=True):
            row[smooth.columns] = smooth.basis.penalty[self.own_kept(smooth)]
        return penalties

    @cached_property
    def to_reported(self) -> Floats:
        matrix = np.zeros((len(self.names), len(self.kept)))
        matrix[self.linear.kept, : self.linear.rank] = self.linear.inverse_triangle()
        for smooth in self.smooths:
            own = smooth.basis.to_reported[:, self.own_kept(smooth)]
            matrix[smooth.reported, smooth.columns] = own
        return matrix

    @cached_property
    def from_reported(self) -> Floats:
        """Our columns times this are mgcv's, but for those that could not be identified."""
        matrix, linear = np.zeros((len(self.kept), len(self.names))), self.linear
        unmoved = linear.triangle + linear.triangle[:, :1] * linear.shift
        matrix[: linear.rank, linear.kept] = unmoved
        for smooth in self.smooths:
            own = linalg.inv(smooth.basis.to_reported, check_finite=False)
            matrix[smooth.columns, smooth.reported] = own[self.own_kept(smooth)]
        return matrix

    @property
    def parametric(self) -> Floats:
        """The orthonormal parametric columns of the fitted rows."""
        return self.rows.bands[0].values[:, : self.linear.rank]

    @property
    def log_stretch(self) -> Floats:
        parametric = -np.log(np.abs(self.linear.triangle.diagonal()))
        return np.concatenate([parametric, *(s.basis.log_stretch for s in self.smooths)])[self.kept]

    def rows_for(self, x: Floats, values: Mapping[Node, Value]) -> BlockDesign:
        """The design of new rows, with the parametric columns `x`."""
        blocks = [basis.block(values) for basis in self.bases]
        return _assemble(self.linear.whiten(x), blocks).keeping(self.kept)


def build_design(model: Model, weights: Floats, notes: list[str]) -> GamDesign:
    terms = model.spec.terms.smooths
    learnt = [learn_smooth(term, terms, model.values, notes) for term in terms]
    bases = tuple(basis for basis, _ in learnt)
    _check_terms(model, bases)
    linear = least_squares(model.x, np.zeros(model.n), weights, refine=False)
    blocks = [basis.block(model.values, band) for basis, band in learnt]
    rows = _assemble(linear.whiten(model.x), blocks)
    gram = rows.gram(weights)
    return GamDesign(linear, bases, model.spec.columns, np.arange(len(gram)), rows, gram)


def drop_unidentifiable(design: GamDesign, sp: Floats) -> GamDesign:
    """Leave out the unpenalised columns that earlier ones span, as the line in x + s(x)."""
    kept = identifiable(design.gram, (sp != 0) @ design.penalties)
    if len(kept) == len(design.kept):
        return design
    gram = design.gram[np.ix_(kept, kept)]
    return replace(design, kept=kept, rows=design.rows.keeping(kept), gram=gram)


def _assemble(parametric: Floats, blocks: Sequence[tuple[Band, Floats]]) -> BlockDesign:
    return BlockDesign.of([(Band.of_dense(parametric), np.eye(parametric.shape[1])), *blocks])


def _check_terms(model: Model, bases: Sequence[SmoothBasis]) -> None:
    seen = set()
    for term in (basis.term for basis in bases):
        if (key := (frozenset(term.variables), term.by)) in seen:
            raise InputError(f"The formula has two smooths {term.label}. Keep one of them.")
        seen.add(key)
    width = model.x.shape[1] + sum(len(basis.labels) * len(basis.penalty) for basis in bases)
    if width == 0:
        raise InputError(f'The formula "{model.formula}" has no terms to fit.')
    if width > min(model.n, MAX_COEFFICIENTS):
        limit = f"only {model.n:,} rows"
        if width <= model.n:
            limit = f"the limit is {MAX_COEFFICIENTS:,}"
        raise InputError(
            f"The model has {width:,} coefficients, but {limit}. Lower k, as in s(x, k = 5), "
            "or use fewer terms."
        )
