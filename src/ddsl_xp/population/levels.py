"""The distribution of an amount in levels, in a model that is divided through by permanent income.

Weights by permanent income give its totals, but not who holds them. That takes the number of households at each
state *and* each level of permanent income. No choice depends on the level, so a period moves those numbers by a few
sparse matrices: one for each number of steps by which income shifts along a grid in logs. They are small, and are
applied on the host.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from ddsl_xp.backends import to_host
from ddsl_xp.errors import warn
from ddsl_xp.evaluation.scope import MEMBER
from ddsl_xp.kernels.linear_maps import Reweighting
from ddsl_xp.population.cross_section import CrossSection, Sample
from ddsl_xp.population.law import entry_grids, newborn_mass
from ddsl_xp.population.mixture import Mixture
from ddsl_xp.population.outcomes import Stages, kept_by, outcome_of, outcomes_in
from ddsl_xp.population.push_forward import Merger, PushForward

STEP = 0.0125
"""Of the grid of log income. Sharing a household between two levels adds a sixth of its square to the variance, which
is about 1% of that of a shock whose standard deviation is 0.05."""
REACH = 12.8
"""A stationary population is followed so far up and down in log income. What lies above is held at the top."""
SMALLEST_AMOUNT = 1e-7
"""As a share of the greatest. Amounts nearer 0 are shared between 0 and this."""
NEGLIGIBLE = 1e-12
"""The share of the households, and of their income, that is dropped at the ends of the grid."""

Shifts: TypeAlias = dict[int, Any]
"""Sparse matrices from the entrants to some points, by the number of steps by which income grows on the way."""


class Incomes(NamedTuple):
    """The number of households at each of a period's entry points, in a row, and each level of income."""

    counts: np.ndarray
    lowest: float
    """The log of the level in the first column."""

    @property
    def levels(self) -> np.ndarray:
        return np.exp(self.lowest + STEP * np.arange(self.counts.shape[1]))


_INCOMES: WeakKeyDictionary[CrossSection, Incomes] = WeakKeyDictionary()


def in_levels(mixture: Mixture, stages: Stages, text: str, where: str | None, weight: str | None) -> Sample:
    """An expression times permanent income, with the number of households who have each amount."""
    backend, scope = mixture.backend, mixture.parts[0][0].period.scope
    if mixture.permanent is None:
        raise ValueError('`levels` needs a population that was made with `permanent="G*psi"` or the like')
    mixture.first(stages, text)
    if mixture.tracking and backend.recording():
        warn("a statistic in levels has no gradient; use differences of solves")
    texts = [text, f"(({where or 1}) != 0)*({weight or 1})"]
    with backend.gradients(False):
        found = [(_amounts(part, stages, texts), 1.0 if x is None else to_host(x)) for part, x in mixture.parts]
    amounts = np.concatenate([x for pieces, _ in found for x, _ in pieces])
    counts = np.concatenate([x * share for pieces, share in found for _, x in pieces], axis=1)
    counts = counts.sum(axis=0, keepdims=True) if mixture.merged or scope.size is None else counts
    amounts, counts = _on_one_grid(amounts, counts)
    return Sample([backend.expand(backend.asarray(amounts[None, :]), counts.shape)], backend.asarray(counts))


def _amounts(part: CrossSection, stages: Stages, texts: Sequence[str]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Amounts in levels, each set with the number of each member's households who have them."""
    from scipy import sparse

    period, backend, members = part.period, part.backend, part.period.scope.size or 1
    # A constant is taken with the stage's states, and so after the growth that comes on arrival.
    outcomes = [
        x if x.needed else outcome_of(x.stage, (*texts, *x.stage.states)) for x in outcomes_in(period, stages, texts)
    ]
    push, incomes, found = part.pushed(kept=kept_by(outcomes)), _incomes(part), []
    routes, drift = _routes(push, part)
    for outcome in outcomes:
        for record, known in outcome.known_at(push):
            shape, shifts = push.shapes[record.distribution], routes[record.distribution]
            arrays = (*outcome.values(period, known)[:2], record.points.get(MEMBER, backend.indices(0)))
            x, counted, member = (np.broadcast_to(to_host(each), shape).reshape(-1) for each in arrays)
            counted = np.where(np.isfinite(x) & (counted > 0), counted, 0.0)
            nodes, sharing = _sharing(np.where(counted > 0, x, 0.0))
            rows = sparse.coo_array(sharing @ sparse.diags_array(counted))
            by_member = sparse.csr_array(
                (rows.data, (member[rows.col] * nodes.size + rows.row, rows.col)), shape=(members * nodes.size, x.size)
            )
            joint = _moved({shift: by_member @ matrix for shift, matrix in shifts.items()}, incomes, drift)
            amounts, counts = np.outer(nodes, joint.levels).reshape(-1), joint.counts.reshape(members, -1)
            held = counts.any(axis=0)
            found.append(_on_one_grid(amounts[held], counts[:, held]))
    return found or [(np.zeros(1), np.zeros((members, 1)))]


def _sharing(x: np.ndarray) -> tuple[np.ndarray, Any]:
    """Nodes that are even in logs on each side of 0, and the matrix that shares each `x` between two of them."""
    from scipy import sparse

    largest = float(np.abs(x).max(initial=0.0)) or 1.0
    typical = float(np.median(np.abs(x[x != 0]))) if x.any() else 1.0
    count = math.ceil(math.log(largest / (SMALLEST_AMOUNT * typical)) / STEP) + 1
    sizes = largest * np.exp(-STEP * np.arange(count))
    nodes = np.concatenate([-sizes if (x < 0).any() else [], [0.0], sizes[::-1]])
    cell = np.clip(np.searchsorted(nodes, x, side="right") - 1, 0, nodes.size - 2)
    along, columns = (x - nodes[cell]) / (nodes[cell + 1] - nodes[cell]), np.tile(np.arange(x.size), 2)
    entries = np.concatenate([1 - along, along]), (np.concatenate([cell, cell + 1]), columns)
    return nodes, sparse.csr_array(entries, shape=(nodes.size, x.size))


def _on_one_grid(amounts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    nodes, sharing = _sharing(amounts)
    return nodes, (sharing @ counts.T).T


def _routes(push: PushForward, part: CrossSection) -> tuple[list[Shifts], float]:
    """Where the entrants of a period are in each of its distributions, and the growth in logs that all have beside.

    The period's mean growth is kept out of the shifts, so that growth which is certain spreads nobody.
    """
    from scipy import sparse

    sizes = [math.prod(shape) for shape in push.shapes[: push.starts]]
    drift = 0.0 if part.is_stationary else float(np.log(to_host(part.after_growth).sum() / to_host(part.entered).sum()))
    routes: list[Shifts] = [
        {0: sparse.eye_array(size, sum(sizes), k=sum(sizes[:i]), format="csr")} for i, size in enumerate(sizes)
    ]
    for number, (source, step) in enumerate(push.steps, push.starts):
        if isinstance(step, Merger):
            routes.append(_sum([routes[i] for i in (source, *step.others)]))
            continue
        rows, columns, weights = step.entries()
        shape, parts = (math.prod(step.after), math.prod(step.before)), {0: weights}
        if number in push.growths and isinstance(step, Reweighting):
            every = np.broadcast_shapes(step.after, step.before, step.weights.shape)
            growth = np.broadcast_to(to_host(push.growths[number]), every).reshape(-1)
            parts = _by_shift(weights / np.maximum(growth, 1e-300), growth / math.exp(drift))
        matrices = {shift: sparse.csr_array((x, (rows, columns)), shape=shape) for shift, x in parts.items()}
        for matrix in matrices.values():
            matrix.eliminate_zeros()
        products = [
            {shift + own: matrix @ x for own, x in routes[source].items()} for shift, matrix in matrices.items()
        ]
        routes.append(_sum(products))
    # Those who have not drawn the growth, or who pass it by, do not have its mean either.
    lag = _by_shift(np.ones(1), np.exp([-drift]))
    return [
        route
        if grown
        else _sum([{shift + own: x * share[0] for own, x in route.items()} for shift, share in lag.items()])
        for route, grown in zip(routes, push.grown, strict=True)
    ], drift


def _by_shift(weights: np.ndarray, factors: np.ndarray) -> dict[int, np.ndarray]:
    """The weights, shared between the two shifts around each factor so that mean income is kept."""
    factors = np.maximum(factors, math.exp(-REACH))
    below = np.floor(np.log(factors) / STEP + 1e-9).astype(int)
    along = np.clip(np.expm1(np.log(factors) - below * STEP) / math.expm1(STEP), 0.0, 1.0)
    shares = {int(k): (below == k) * (1 - along) + (below + 1 == k) * along for k in np.union1d(below, below + 1)}
    return {shift: weights * share for shift, share in shares.items() if share.any()}


def _sum(routes: Sequence[Shifts]) -> Shifts:
    total: Shifts = {}
    for shift, matrix in (pair for route in routes for pair in route.items()):
        total[shift] = total[shift] + matrix if shift in total else matrix
    return total


def _moved(shifts: Shifts, incomes: Incomes, drift: float) -> Incomes:
    least, width = min(shifts), incomes.counts.shape[1]
    counts = np.zeros((shifts[least].shape[0], width + max(shifts) - least))
    for shift, matrix in shifts.items():
        counts[:, shift - least : shift - least + width] += matrix @ incomes.counts
    return Incomes(counts, incomes.lowest + drift + least * STEP)


def _incomes(part: CrossSection) -> Incomes:
    """Those of the entrants. A cohort's are worked out from its first period on, and kept."""
    lineage = [*part.earlier, part]
    for before, now in zip([None, *lineage], lineage, strict=False):
        if now in _INCOMES:
            continue
        if now.is_stationary:
            found = _stationary(now)
        elif before is None:
            found = Incomes(np.concatenate([to_host(x.mass).reshape(-1, 1) for x in now.entrants]), 0.0)
        elif before.is_stationary:
            found = _INCOMES[before]
        else:
            found = _stepped(before, _INCOMES[before], now)
        size = sum(math.prod(x.mass.shape) for x in now.entrants)
        if found.counts.shape[0] != size:
            raise ValueError("`levels` needs a batch's population to have been a batch from its start")
        _INCOMES[now] = found
    return _INCOMES[part]


def _leaving(part: CrossSection) -> tuple[Shifts, float, np.ndarray | None, np.ndarray]:
    """The shifts onto the next period's grids, their drift, a newborn's place there, and the member of each node."""
    from scipy import sparse

    period, push = part.period, part.pushed()
    grids, (routes, drift) = entry_grids(period.following, period.onward), _routes(push, part)
    sizes = {name: math.prod(shape) for name, shape in grids.shapes.items()}
    starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
    places = {
        name: sparse.eye_array(sum(sizes.values()), n, k=-starts[name], format="csr") for name, n in sizes.items()
    }
    shifts = _sum([{shift: places[name] @ x for shift, x in routes[k].items()} for name, k in push.exits])
    born = newborn_mass(period, grids)
    born = None if born is None else np.concatenate([to_host(x).reshape(-1) for x in grids.split(born).values()])
    return shifts, drift, born, np.concatenate([np.arange(n) * grids.members // n for n in sizes.values()])


def _stepped(before: CrossSection, incomes: Incomes, now: CrossSection) -> Incomes:
    shifts, drift, born, member = _leaving(before)
    moved = _moved(shifts, incomes, drift)
    if born is not None:
        dead = to_host(before.people)[:, 0] - np.bincount(member, moved.counts.sum(axis=1))
        moved = _with_newborns(moved, born * np.maximum(dead, 0.0)[member])
    # A large cohort keeps only the part of each grid at which somebody is.
    grids, rows, first = entry_grids(before.period.following, before.period.onward), [], 0
    for entrants, shape in zip(now.entrants, grids.shapes.values(), strict=True):
        whole = first + np.arange(math.prod(shape)).reshape(shape)
        rows.append((whole[..., : entrants.mass.shape[-1]] if shape else whole).reshape(-1))
        first += whole.size
    counts = moved.counts[np.concatenate(rows)]
    people, income = counts.sum(axis=0), counts.sum(axis=0) * moved.levels
    held = np.flatnonzero((people >= NEGLIGIBLE * people.sum()) | (income >= NEGLIGIBLE * income.sum()))
    return Incomes(counts[:, held[0] : held[-1] + 1], moved.lowest + held[0] * STEP)


def _with_newborns(incomes: Incomes, born: np.ndarray) -> Incomes:
    shares = _by_shift(np.ones(1), np.exp([-incomes.lowest]))
    below, above = max(-min(shares), 0), max(max(shares) + 1 - incomes.counts.shape[1], 0)
    counts = np.pad(incomes.counts, ((0, 0), (below, above)))
    for column, share in shares.items():
        counts[:, column + below] += born * share
    return Incomes(counts, incomes.lowest - below * STEP)


def _stationary(part: CrossSection) -> Incomes:
    """The sum over all ages. A shift is a product in the Fourier transform, so each frequency is one linear system."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    assert part.trend is not None
    shifts, _, born, member = _leaving(part)
    if born is None or (to_host(part.trend) != 1).any():
        raise ValueError(
            "permanent income spreads out for ever unless households die and newborns replace them, so this "
            "population has no stationary distribution in levels; follow a cohort, or declare a `population`"
        )
    count, identity = 2 * round(REACH / STEP), sparse.eye_array(born.size, format="csc")
    entries = [(shift, matrix.tocoo()) for shift, matrix in shifts.items()]
    rows, columns, weights = (np.concatenate([getattr(x, name) for _, x in entries]) for name in ("row", "col", "data"))
    logs = np.concatenate([np.full(x.nnz, shift * STEP) for shift, x in entries])

    def moment(power: complex) -> np.ndarray:
        """The sum of income to that power at each node, for each newborn of a period."""
        moved = sparse.csc_array((weights * np.exp(power * logs), (rows, columns)), shape=identity.shape)
        return spsolve(identity - moved, born.astype(moved.dtype), permc_spec="NATURAL")

    # Weighted by the root of income, both tails fade, so that neither wraps round into the other.
    frequencies = 2 * np.pi * np.fft.rfftfreq(count, STEP)
    transform = np.stack([moment(0.5 - 1j * each) for each in frequencies], axis=1)
    incomes = Incomes(np.zeros((born.size, count)), -REACH)
    counts = np.maximum(np.fft.fftshift(np.fft.irfft(transform, count, axis=1), axes=1), 0.0) / np.sqrt(incomes.levels)
    counts[:, -1] += np.maximum(moment(1.0) - counts @ incomes.levels, 0.0) / incomes.levels[-1]
    return incomes._replace(counts=counts / np.bincount(member, moment(0.0))[member, None])
