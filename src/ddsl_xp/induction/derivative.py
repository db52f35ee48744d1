"""The derivative of the backward step, and the linear systems that it poses."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TypeAlias

from ddsl_xp.backends import FloatArray, Shape
from ddsl_xp.induction.unknowns import Unknowns, joined, pieces
from ddsl_xp.kernels.differential import Differential, Source
from ddsl_xp.kernels.krylov import gmres
from ddsl_xp.kernels.operator import Operator, Wiring, sweeps
from ddsl_xp.solvers.base import GridSolver, Role

Group: TypeAlias = tuple[int, ...]
"""Blocks of unknowns, by position."""

MOST_PRODUCTS = 200


def _scaled(change: Differential, factor: Callable[[], FloatArray], shape: Shape = (-1,)) -> Differential:
    """The change times a flat factor, which is worked out only if the change is needed."""
    return Differential.later(change.backend, lambda: change * change.backend.reshape(factor(), shape))


class StepDerivative:
    """`J`: how the unknowns `after` a backward step change with those `before` it, each in its own units.

    `period` is the solved period, in which any solver can now be differentiated with respect to `inputs`.
    """

    def __init__(self, before: Unknowns, after: Unknowns, weights: Callable[[int], FloatArray] | None = None) -> None:
        """`weights` gives, for a block, what takes the place of one over the unit of its result."""
        self.before, self.after, self.backend = before, after, after.backend
        self._wiring = Wiring(self.backend)
        backend, self.period, following = self.backend, copy.copy(after.period), copy.copy(before.period)
        self.period.next, self.period.differentials, following.differentials = following, {}, {}
        self.inputs = [Source(x.array.shape, kind=x.role is Role.VALUE) for x in before.blocks]
        self.outputs: list[Source] = []
        for solver in following.states:
            own = self._of(solver)
            following.differentials[solver] = [
                _scaled(Differential.of(backend, self.inputs[i]), partial(getattr, before.blocks[i], "unit"))
                for i in own
            ]
        for solver, stored in self.period.states.items():
            shape, own = solver.node_shape(self.period.scope, stored), self._of(solver)
            changes = dict(zip(own, solver.differentiate_step(self.period), strict=True))
            held = {i: change.held(shape, self.inputs[i].kind) for i, change in changes.items()}
            self.period.differentials[solver] = [Differential.of(backend, held[i]) for i in own]
            for i in own:
                weight = partial(weights, i) if weights else partial(getattr, before.blocks[i], "weight")
                self.outputs.append(_scaled(changes[i], weight, shape).held(shape))

    def _of(self, solver: GridSolver) -> list[int]:
        return [i for i, block in enumerate(self.before.blocks) if block.solver is solver]

    def needed_by(self, sources: Sequence[Source]) -> Group:
        """The blocks on which the sources depend, in this step or through earlier ones."""
        needed: set[int] = set()
        while sources:
            read = set().union(*map(self._wiring.inputs, sources))
            new = [i for i, source in enumerate(self.inputs) if source in read and i not in needed]
            needed.update(new)
            sources = [self.outputs[i] for i in new]
        return tuple(sorted(needed))

    @cached_property
    def policy_blocks(self) -> Group:
        """The marginal values, if they depend on no value. They can then be solved for first."""
        blocks = self.before.blocks
        needed = self.needed_by(
            [x for x, block in zip(self.outputs, blocks, strict=True) if block.role is Role.MARGINAL]
        )
        return () if any(blocks[i].role is Role.VALUE for i in needed) else needed

    @cached_property
    def other_blocks(self) -> Group:
        """The rest of those that the period before looks up."""
        return tuple(i for i in self.needed_by(self.outputs) if i not in self.policy_blocks)

    def operator(self, inputs: Group, outputs: Sequence[Source]) -> Operator:
        return Operator(self._wiring, [self.inputs[i] for i in inputs], outputs)

    def between(self, inputs: Group, outputs: Group) -> Operator:
        return self.operator(inputs, [self.outputs[i] for i in outputs])

    def solver(
        self, group: Group, damping: float = 1.0, transposed: bool = False
    ) -> Callable[[FloatArray, float], FloatArray]:
        """Takes `b`, and the share of it that may be left, to the `x = b + damping * J x` within a group."""
        backend, operator, blocks = self.backend, self.between(group, group), [self.before.blocks[i] for i in group]
        apply = operator.transposed if transposed else operator
        each = [
            None if block.role is Role.SLOPE else sweeps(backend, self.inputs[i], self.outputs[i], damping, transposed)
            for i, block in zip(group, blocks, strict=True)
        ]

        def precondition(b: FloatArray) -> FloatArray:
            if len(each) == 1 and each[0]:
                return each[0](b)
            return joined(backend, [f(x) if f else x for f, x in zip(each, pieces(b, blocks), strict=True)])

        def product(x: FloatArray) -> FloatArray:
            return x - (apply(x) if damping == 1 else damping * apply(x))

        return lambda b, reduction: gmres(backend, product, precondition, b, reduction, MOST_PRODUCTS)[0]

    @cached_property
    def discount(self) -> float:
        """The rate at which a constant added to all values dies away: 1 if it does not, or nothing is feasible."""
        backend, xp, blocks = self.backend, self.backend.xp, self.before.blocks
        group = tuple(i for i in self.needed_by(self.outputs) if blocks[i].role is Role.VALUE)
        if not any(backend.any(block.unit > 0) for block in blocks if block.role is Role.VALUE):
            return float(bool(blocks))
        if not group:
            return 0.0
        operator, change = self.between(group, group), joined(backend, [blocks[i].weight for i in group])
        unit = joined(backend, [blocks[i].unit for i in group])
        for steps in range(1, 200):
            level = operator(change) * unit
            if (left := float(xp.max(level))) < 1 - max(1e-5, 100 * backend.eps):
                return max(left, 0.0) ** (1 / steps)
            change = level * joined(backend, [blocks[i].weight for i in group])
        return 1.0
