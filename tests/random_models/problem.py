"""A problem with one continuous state and two Markov states, and its solution by exhaustive comparison."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from random_models.case import Case, policy, value


@dataclass
class Problem:
    """The same problem as NumPy functions and as a model file. `k` is the prestate and `a` the poststate."""

    features: list[str]
    document: Callable
    """(units, stages, random generator or None to keep the order) → the model file's contents."""
    grid: np.ndarray
    """Of `k` and of `a`, with a node on each side of every threshold."""
    reward: Callable
    """(k, e, a, side) → the reward, NaN or -inf if that is infeasible. `side` is a second control."""
    beta: float
    Pi: np.ndarray
    horizon: int | None
    terminal: Callable
    compared: np.ndarray
    """The prestates at which answers are compared."""
    states: Callable
    """(k, e, units) → the decision's states."""
    value_unit: Callable
    """units → the factor by which the value changes, or None if it does not just scale."""
    sides: np.ndarray = field(default_factory=lambda: np.zeros(1))
    side: str | None = None
    side_is_money: bool = False
    corners: Callable = lambda k: []
    """k → poststates that are tried beside the grid's."""
    taste: float = 0.0
    recursive: tuple[float, float] | None = None
    """The exponents of an Epstein-Zin aggregator: over time, and over risk."""
    returns: Callable | None = None
    """(a, share) → next period's prestate in two equally likely cases, where a risky share is chosen."""

    def refined(self):
        """With more nodes, and more levels of a continuous second control, so that brute force errs less."""
        if self.sides.size <= 2:
            return replace(self, grid=_divided(self.grid, 4))
        return replace(self, grid=_divided(self.grid, 2), sides=_divided(self.sides, 2))

    def flow(self, k, e, a, side):
        with np.errstate(all="ignore"):
            reward = self.reward(k, e, a, side)
        return np.where(np.isnan(reward), -np.inf, reward)

    def total(self, flow, future):
        if self.recursive is None:
            return flow + self.beta * future
        power = self.recursive[0]
        with np.errstate(all="ignore"):
            value = ((1 - self.beta) * flow**power + self.beta * future**power) ** (1 / power)
        return np.where(flow > 0, value, -np.inf)

    def expected(self, value):
        """The arrival value, from the decision's value at each (e, k)."""
        risk = self.recursive[1] if self.recursive else 1
        with np.errstate(all="ignore"):
            return (self.Pi @ value**risk) ** (1 / risk)

    def between(self, values, x):
        """Linear interpolation, and extrapolation above the grid."""
        grid, values = self.grid, np.maximum(values, -1e200)
        slope = (values[-1] - values[-2]) / (grid[-1] - grid[-2])
        return np.interp(x, grid, values, left=-1e200) + slope * np.maximum(x - grid[-1], 0)

    def best_side(self, values, x):
        """The same, but allowing that an upward jump with no nodes of its own is placed up to three cells too high."""
        near = np.minimum(np.searchsorted(self.grid, x) + np.arange(4)[:, None], self.grid.size - 2)
        slopes = (values[near + 1] - values[near]) / (self.grid[near + 1] - self.grid[near])
        return np.fmax(self.between(values, x), (values[near] - slopes.min(axis=0) * (self.grid[near] - x)).max(axis=0))


def _divided(nodes, parts):
    wide = np.diff(nodes) > 1e-9
    return np.unique([*nodes, *np.linspace(nodes[:-1][wide], nodes[1:][wide], parts, endpoint=False).ravel()])


@dataclass
class BruteForce:
    next_arrival: np.ndarray
    decision: np.ndarray
    future: np.ndarray
    """The first period's continuation value. Each array has shape (Markov states, grid)."""


def brute_force(problem):
    k, options = problem.grid, problem.sides if problem.taste else [None]
    corners = np.array(problem.corners(k)).reshape(-1, k.size).T

    def flows(e, option):
        best = -np.inf
        for side in problem.sides if option is None else [option]:
            poststates = np.concatenate([np.broadcast_to(k, (k.size, k.size)), corners], axis=1)
            best = np.maximum(best, problem.flow(k[:, None], e, poststates, side))
        return best

    tables = [[flows(e, option) for option in options] for e in (0, 1)]
    arrival = np.tile(problem.terminal(k), (2, 1))
    for _ in range(problem.horizon or 400):
        future, decision = arrival, np.empty_like(arrival)
        if problem.returns:
            outcomes = problem.returns(k[:, None], np.linspace(0, 1, 41))
            future = np.array([sum(problem.between(x, y) for y in outcomes).max(axis=1) / 2 for x in arrival])
        for e in (0, 1):
            onward = np.concatenate(
                [np.broadcast_to(future[e], (k.size, k.size)), problem.between(future[e], corners)], 1
            )
            each = np.array([problem.total(table, onward).max(axis=1) for table in tables[e]])
            decision[e] = problem.taste * np.logaddexp.reduce(each / problem.taste) if problem.taste else each[0]
        before, arrival = arrival, problem.expected(decision)
        watched = k >= problem.compared[0]
        if problem.horizon is None and np.abs(arrival[:, watched] - before[:, watched]).max() < 1e-6:
            break
    return BruteForce(before, decision, future)


def error_of(problem, truth, solution, units):
    """The largest error in the value, or loss from the policy, in money."""
    k, errors = problem.grid[np.searchsorted(problem.grid, problem.compared)], []
    for e in (0, 1):
        best = np.interp(k, problem.grid, truth.decision[e])
        slopes = (np.interp(k + 0.05, problem.grid, truth.decision[e]) - best) / 0.05
        worth = np.maximum(np.abs(slopes), 0.3 * np.median(np.abs(slopes))) * (1 + 0.1 * k)
        states = {**problem.states(k, e, units), "e": e}
        if problem.value_unit(units):
            claimed = value(solution, states) / problem.value_unit(units)
            errors.append(np.abs(claimed - best) / worth)
        if problem.returns:
            a = (states["m"] - policy(solution, "c", states)) / units
            future = (
                sum(
                    problem.between(truth.next_arrival[e], x)
                    for x in problem.returns(a, policy(solution, "share", states))
                )
                / 2
            )
        else:
            a = policy(solution, "a", states) / units
            a = np.where(np.abs(a - 1.5) < 1e-9, 1.5, np.maximum(a, problem.grid[0]))
            # Where consuming nothing is bearable, a bonus makes further jumps in each earlier period.
            breeds = (
                "bonus" in problem.features
                and problem.flow(0.0, e, problem.states(0.0, e, 1)["m"], np.float64(0)) > -np.inf
            )
            future = (problem.best_side if breeds else problem.between)(truth.future[e], a)
        side = policy(solution, problem.side, states) / (units if problem.side_is_money else 1) if problem.side else 0.0
        attained = problem.total(problem.flow(k, e, a, side), future)
        errors.append((best - problem.taste * np.log(2) - attained) / worth)
    return float(np.max(np.nan_to_num(errors, nan=np.inf, posinf=np.inf)))


def as_case(problem):
    def oracle(fineness):
        fine = problem if fineness == 1 else problem.refined()
        return partial(error_of, fine, brute_force(fine))

    return Case(problem.features, problem.document, oracle)
