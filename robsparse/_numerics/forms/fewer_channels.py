"""Taking out the channels of a fractional form that no input reaches, with nothing lost unseen.

Kalman's reduction, with a subspace for each parameter, only proposes coordinates for the channels.
Any choice of them leaves the matrix as it is. A channel then goes if it is fed by exact zeros,
or if its whole effect is proved to be as small as round-off; that effect joins the radii.
"""

from __future__ import annotations

from collections import deque
from fractions import Fraction
from math import log2
from typing import NamedTuple

import numpy as np

from ..matrices.balls import exact
from ..matrices.rationals import MOST_WORK, Rational, Row, add_multiple, from_entries
from ..matrices.scaling import EPS
from ..matrices.state_space import reached, solved
from ..support.arrays import Array

_ZERO = 64 * EPS  # a sum this small beside its terms may be a zero that round-off has blurred
# What may be left out, in order of preference: up to this factor on the ranges, or this share of
# the way to a pole, it adds at most this much to an entry's radius, beside the entry's terms.
_ALLOWANCES = ((4096.0, 0.999, 2.0**-36), (256.0, 0.99, 2.0**-33), (16.0, 0.9, 2.0**-27))
_SLIGHT = 2.0**-30  # the same within the ranges, beside what the parameters do to the entry
_SHORT = 500  # entries, up to which exact elimination needs no trial in floating point first

_Mixing = dict[tuple[int, int], Fraction]  # channel i carries this multiple of channel j


class Blocks(NamedTuple):
    """The numbers of ``M + L Delta inv(I - F Delta) R``."""

    M: Rational
    L: Rational
    R: Rational
    F: Rational

    @property
    def T(self) -> Blocks:
        return Blocks(self.M.T, self.R.T, self.L.T, self.F.T)

    def only(self, kept: Array) -> Blocks:
        return Blocks(self.M, self.L[:, kept], self.R[kept], self.F[np.ix_(kept, kept)])


class Reduction(NamedTuple):
    """A form on its way to fewer channels. The arrays have an item for each channel."""

    blocks: Blocks
    owner: Array  # a number; negative for a matrix block, whose channels cannot be mixed
    ends: Array  # of its delta's range
    reach: float = np.inf  # the factor on the ranges up to which the radii hold

    @property
    def T(self) -> Reduction:
        return self._replace(blocks=self.blocks.T)

    def only(self, kept: Array) -> Reduction:
        if kept.all():
            return self
        return Reduction(self.blocks.only(kept), self.owner[kept], self.ends[kept], self.reach)


def reduced(form: Reduction) -> Reduction:
    """Without the channels that no input reaches or no output sees."""
    for step in (_exactly, _nearly):
        form = step(_pruned(step(_pruned(form)).T)).T
    return _pruned(form)


def _pruned(form: Reduction) -> Reduction:
    """Without the channels that no chain of entries leads to."""
    links = form.blocks.F.pattern
    fed = form.blocks.R.pattern.any(axis=1)
    if fed.all():
        return form
    if form.owner.min() < 0:
        links = links | ((form.owner[:, None] == form.owner) & (form.owner < 0))
    return form.only(reached(links, np.asarray(fed)))


def _is_repeated(owner: Array) -> Array:
    counts = np.bincount(np.maximum(owner + 1, 0))
    return (owner >= 0) & (counts[np.maximum(owner + 1, 0)] > 1)


def _exactly(form: Reduction) -> Reduction:
    """Reduced as far as exact arithmetic allows."""
    while _is_repeated(form.owner).any():
        mixing = _exact_mixing(form)
        if not mixing:
            break
        smaller = _pruned(_mixed(form, mixing))
        if len(smaller.owner) == len(form.owner):
            break
        form = smaller
    return form


def _nearly(form: Reduction) -> Reduction:
    """Reduced where rounded numbers, as in ``k * (u @ u.T)``, miss a lower rank by round-off."""
    if not _is_repeated(form.owner).any():
        return form
    mixing, spare = _rough_mixing(form)
    if not spare.any():
        return form
    mixed = _mixed(form, mixing)
    pruned = _pruned(mixed)
    if len(pruned.owner) < len(form.owner):
        return _nearly(pruned)
    smaller = _absorbed(mixed, spare)
    if smaller is not None:
        return smaller
    owners = np.unique(form.owner[spare])
    for owner in owners if len(owners) > 1 else ():
        smaller = _absorbed(mixed, spare & (form.owner == owner))
        if smaller is not None:
            return _nearly(smaller)
    return form


def _mixed(form: Reduction, mixing: _Mixing) -> Reduction:
    """In the coordinates ``inv(I + N) v``. No channel both gives and takes, so ``N N = 0``."""
    M, L, R, F = form.blocks
    N = from_entries(mixing, F.shape)
    F = F + F @ N
    return form._replace(blocks=Blocks(M, L + L @ N, R - N @ R, F - N @ F))


def _feeds(form: Reduction, repeated: Array) -> tuple[Rational, Rational]:
    """What enters the repeated channels: from the inputs, and from all other channels."""
    return form.blocks.R[repeated], form.blocks.F[np.ix_(repeated, ~repeated)]


def _signal_sizes(form: Reduction) -> Array:
    """Pivots are chosen in units in which each channel's signal is of order one."""
    size = abs(form.blocks.R.mid).max(axis=1, initial=0)
    F = abs(form.blocks.F.mid)
    for _ in range(len(size)):
        if size.all():
            break
        size = np.where(size > 0, size, F @ size)
    return np.where(size > 0, size, 1.0)


def _exact_mixing(form: Reduction) -> _Mixing | None:
    """The reachable subspaces of the centres, in echelon form; None if that is too much work."""
    repeated = _is_repeated(form.owner)
    channels = np.flatnonzero(repeated).tolist()
    owner = form.owner[repeated].tolist()
    inner = form.blocks.F[np.ix_(repeated, repeated)]
    feeds = _feeds(form, repeated)
    entries = sum(np.count_nonzero(M.mid) for M in (inner, *feeds))
    if entries > MOST_WORK or (entries > _SHORT and not _rough_mixing(form)[1].any()):
        return None
    size = _signal_sizes(form)[repeated]
    room = np.bincount(owner)
    columns = inner.T.rows()
    pending = deque(row for M in feeds for row in M.T.rows())
    bases: dict[int, dict[int, Row]] = {own: {} for own in owner}  # each vector by its pivot
    work = 0
    while pending and work <= MOST_WORK:
        pieces: dict[int, Row] = {}
        for i, value in pending.popleft().items():
            if len(bases[owner[i]]) < room[owner[i]]:
                pieces.setdefault(owner[i], {})[i] = value
        for own, x in pieces.items():
            basis = bases[own]
            work += sum(add_multiple(x, -x[i], basis[i]) for i in list(x) if i in basis)
            if not x:
                continue
            pivot = max(sorted(x), key=lambda i: round(_log_size(x[i]) - log2(size[i]), 9))
            new = {i: value / x[pivot] for i, value in x.items()}
            work += sum(add_multiple(b, -b[pivot], new) for b in basis.values() if pivot in b)
            basis[pivot] = new
            pending.append({})
            work += sum(add_multiple(pending[-1], value, columns[i]) for i, value in new.items())
    if pending:
        return None
    return {
        (channels[i], channels[pivot]): value
        for basis in bases.values()
        for pivot, vector in basis.items()
        for i, value in vector.items()
        if i != pivot
    }


def _log_size(value: Fraction) -> float:
    return log2(abs(value.numerator)) - log2(value.denominator)


def _rough_mixing(form: Reduction) -> tuple[_Mixing, Array]:
    """The same in floating point, and the channels that it finds no use for.

    Elimination judges each entry beside its own terms. A singular value would judge it beside the
    largest entry, which depends on the units.
    """
    repeated = _is_repeated(form.owner)
    size = _signal_sizes(form)
    F = form.blocks.F.mid
    spans = {own: _Span(np.flatnonzero(form.owner == own)) for own in set(form.owner[repeated])}
    feeds = np.hstack([form.blocks.R.mid, F[:, ~repeated]])
    pending = [(column, abs(column)) for column in feeds.T[feeds[repeated].any(axis=0)]]
    for vector, terms in pending:
        for own in np.unique(form.owner[repeated & (vector != 0)]):
            new = spans[own].admit(vector, terms, size)
            if new is not None:
                columns = F[:, spans[own].channels]
                pending.append((columns @ new, abs(columns) @ abs(new)))
    mixing = {}
    spare = repeated.copy()
    for span in spans.values():
        pivots = span.channels[span.pivots]
        spare[pivots] = False
        for i, j in np.argwhere(span.basis * spare[span.channels, None]):
            mixing[int(span.channels[i]), int(pivots[j])] = Fraction(span.basis[i, j])
    return mixing, spare


class _Span:
    """A subspace of one parameter's channels, in reduced echelon form."""

    def __init__(self, channels: Array) -> None:
        self.channels = channels
        self.pivots: list[int] = []
        self.basis = np.zeros((len(channels), 0))

    def admit(self, vector: Array, terms: Array, size: Array) -> Array | None:
        """Take in a vector; return its new direction, if it has one."""
        x = vector[self.channels]
        terms = terms[self.channels]
        if len(self.pivots) == len(x):
            return None
        terms = terms + abs(self.basis) @ terms[self.pivots]
        x = _cleaned(x - self.basis @ x[self.pivots], terms)
        if not x.any():
            return None
        pivot = int((abs(x) / size[self.channels]).argmax())
        x = x / x[pivot]
        update = np.outer(x, self.basis[pivot])
        self.basis = np.column_stack([_cleaned(self.basis - update, abs(update)), x])
        self.pivots.append(pivot)
        return x


def _cleaned(value: Array, terms: Array) -> Array:
    return np.where(abs(value) <= _ZERO * terms, 0.0, value)


def _absorbed(form: Reduction, spare: Array) -> Reduction | None:
    """The form with the spare channels' effect in its radii; None if that effect is not slight.

    Closing them adds ``[L2; F12] Delta2 inv(I - F22 Delta2) [R2, F21]`` to ``[M, L1; R1, F11]``.
    """
    M, L, R, F = form.blocks
    kept = ~spare
    smaller = form.only(kept)
    p, m = M.shape
    seen = np.vstack([L[:, spare].size, F[np.ix_(kept, spare)].size])
    fed = np.hstack([R[spare].size, F[np.ix_(spare, kept)].size])
    inner = F[np.ix_(spare, spare)]
    ends = form.ends[spare]
    whole = abs(np.block([[M.mid, smaller.blocks.L.mid], [R.mid[kept], smaller.blocks.F.mid]]))

    def effect(scale: float) -> Array:
        gains = _gains(inner, scale * ends)
        if gains is None:
            return np.full(whole.shape, np.inf)
        return (exact(seen) @ gains @ fed).size

    def terms(scale: float) -> Array:
        """The size of what the kept channels do to each entry, to third order."""
        width = scale * abs(smaller.ends).max(axis=1)
        links = whole[p:, m:]
        paths = whole[p:]
        for _ in range(2):
            paths = whole[p:] + links * width @ paths
        return whole[:, m:] * width @ paths

    others = whole.copy()
    others[:p, :m] = 0  # a large constant must not hide a small dependence
    if not (effect(1) <= _SLIGHT * (others + terms(1))).all():
        return None
    sizes = whole + terms(1)
    nearest = (np.diagonal(inner.mid)[:, None] * ends).max()  # one over the scale of a pole
    for factor, share, allowed in _ALLOWANCES:
        reach = float(min(factor, form.reach, max(share / max(nearest, EPS), 1)))
        error = effect(reach)
        if (error <= allowed * sizes).all():
            errors = error[:p, :m], error[:p, m:], error[p:, :m], error[p:, m:]
            blocks = Blocks(*map(Rational.widened, smaller.blocks, errors))
            return smaller._replace(blocks=blocks, reach=reach)
    return None


def _gains(F: Rational, ends: Array) -> Array | None:
    """A bound on each entry of ``Delta inv(I - F Delta)`` between these ends, if one is found.

    With ``g = delta / (1 - f delta)`` for F's diagonal, it is ``inv(I - |g| |rest of F|) |g|``.
    """
    ends = ends + 32 * EPS * abs(ends).max(axis=1, keepdims=True) * [-1, 1]
    channels = np.arange(len(ends))
    below = 1 - F.ball[channels, channels].reshape(-1, 1) * ends
    least = (below.mid - below.rad) * (1 - 2 * EPS)
    if not (least > 0).all():
        return None
    g = (abs(ends) / least).max(axis=1) * (1 + 2 * EPS)
    one = np.eye(len(g))
    links = g[:, None] * F.size * (1 - one) * (1 + 2 * EPS)
    if not links.any():
        return np.diag(g)
    with np.errstate(all="ignore"):
        series = solved(one - exact(links), exact(one))
    # The series converges only if the inverse takes some positive vector to a positive one.
    total = series @ np.ones((len(g), 1))
    return (series * g).size if (total.mid > total.rad).all() else None
