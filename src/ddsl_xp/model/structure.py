"""What a model is, apart from its numbers and from the syntax it was written in.

A `Structure` is shared by every model derived with new parameters or settings, so it is analysed once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import sympy as sp

from ddsl_xp.errors import Where
from ddsl_xp.model.symbols import Parameter


@dataclass(frozen=True)
class Interval:
    """A continuous space. A missing end is infinite.

    The ends are in parameters and `t`. Those of a control or a poststate may also use the stage's states and its
    other controls, and those of a poststate the branch's other poststates.
    """

    low: sp.Expr | None = None
    high: sp.Expr | None = None
    low_open: bool = False
    high_open: bool = False


@dataclass(frozen=True)
class FiniteSet:
    """A finite space. Its members are `Numbers.sets[key]`; spaces with the same definition share a key."""

    key: str
    labels: tuple[str, ...] = ()
    """The members' names, for a set such as `{work, retire}`, whose values are 0, 1, ..."""


@dataclass(eq=False)
class Variable:
    """One variable at one perch. Its space and grid are settled once the stages are connected."""

    name: str
    symbol: sp.Symbol
    space: Interval | FiniteSet
    where: Where
    grid: str | None = None
    """For a continuous variable, the key in `Numbers.grids` of its own grid or the nearest connected one."""

    @property
    def labels(self) -> tuple[str, ...]:
        """The names of its members, if it is finite and they have any."""
        return self.space.labels if isinstance(self.space, FiniteSet) else ()

    @property
    def set_key(self) -> str:
        """The key in `Numbers.sets` of a finite variable's set."""
        if not isinstance(self.space, FiniteSet):
            raise TypeError(f"`{self.name}` is continuous, so it has no set")
        return self.space.key


def sets_of(variables: Iterable[Variable]) -> dict[str, str]:
    return {v.symbol.name: v.space.key for v in variables if isinstance(v.space, FiniteSet)}


@dataclass(frozen=True, eq=False)
class Shock:
    """One independent draw, of one variable or of several jointly. `Numbers.draws` gives its nodes."""

    key: str
    variables: tuple[Variable, ...]
    where: Where
    given: Variable | None = None
    """For a Markov chain, the finite variable whose position picks the row of the matrix."""
    probability: sp.Expr | None = None
    """That of each node, where it depends on variables that are known by then. `Numbers.draws` then gives even ones."""
    known: tuple[Variable, ...] = ()
    """The variables that this expression may use."""

    @property
    def reads(self) -> set[sp.Symbol]:
        """The variables on which its probabilities depend."""
        symbols = self.probability.free_symbols if self.probability is not None else set()
        own = {v.symbol for v in self.variables}
        return {x for x in symbols if not isinstance(x, Parameter)} - own | (
            {self.given.symbol} if self.given else set()
        )


@dataclass(frozen=True, eq=False)
class Branch:
    poststates: Mapping[str, Variable]
    transition: Mapping[str, sp.Expr]
    """Every poststate, in states, controls and the decision's shocks."""
    where: Where
    probability: sp.Expr | None = None
    """Where nature picks the branch, its probability, in states, controls and the decision's shocks."""
    picked: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    """Where the agent picks it: the control that does so, with its value on this branch."""


@dataclass(frozen=True, eq=False)
class Declared:
    """A line that follows from the Bellman equation. It is checked, and never used."""

    label: str
    where: Where
    left: sp.Expr
    right: sp.Expr
    arrival: bool = False
    branch: str | None = None
    identity: bool = False
    """Whether it holds everywhere, as a function's derivative does, and not only at an optimum."""
    fault: str = ""
    """Why the line cannot be read, if it cannot. Its two sides then mean nothing."""


@dataclass(frozen=True, eq=False)
class Quantity:
    """A recursive quantity beside the value, such as a bond price. It is taken at the choices that are made."""

    arrival: sp.Expr
    """As `Stage.arrival_value` is. It may also hold the keys of `outcomes`."""
    lines: tuple[sp.Expr, ...]
    """What it is at the decision perch, in the form of `Stage.objectives`."""
    outcomes: Mapping[sp.Symbol, tuple[sp.Expr, ...]] = field(default_factory=dict)
    """The parts of the arrival's line that depend on the choice, in that form too."""

    def equations(self) -> list[sp.Expr]:
        return [self.arrival, *self.lines, *(x for lines in self.outcomes.values() for x in lines)]


@dataclass(frozen=True, eq=False)
class Wording:
    """A stage in its author's words, for showing it and for reading expressions in its terms."""

    variables: Sequence[tuple[str, str, str]]
    """The role, the name and the declaration of each."""
    equations: Sequence[tuple[str, str]]
    """Each line, with the step to which it belongs."""
    shocks: Sequence[str]
    local: Sequence[str]
    """The names of its local definitions."""
    raised: Callable[[str, sp.Expr], Sequence[sp.Expr]]
    """Takes a control or a local definition and a factor, to the value's lines with so many times as much of it."""
    read: Callable[[str], sp.Expr]
    """Takes the text of an expression in all of those. It raises `KeyError` if it cannot."""


@dataclass(frozen=True, eq=False)
class Stage:
    key: str
    where: Where
    """The decision's Bellman line."""
    prestates: Mapping[str, Variable]
    states: Mapping[str, Variable]
    controls: Mapping[str, Variable]
    """Without the control that picks a branch."""
    arrival_shocks: tuple[Shock, ...]
    arrival: Mapping[str, sp.Expr]
    """Every state, in prestates and the arrival's shocks."""
    arrival_value: sp.Expr
    """`V[<]`, in `DECISION_VALUE`, prestates and, inside `Expect`, the arrival's shocks."""
    decision_shocks: tuple[Shock, ...]
    branches: Mapping[str, Branch]
    """One branch `""` if the stage does not branch; none if nothing follows it."""
    objectives: tuple[sp.Expr, ...]
    """What is maximised over the controls: one for each branch if the agent picks it, else one.

    In states, controls, poststates, `continuation(branch)` and, inside `Expect`, the decision's shocks.
    """
    branch_control: str | None = None
    """The name of the control by which the agent picks a branch."""
    method: str | None = None
    """`"egm"` or `"vfi"`, if the model asks for one."""
    taste_scale: sp.Expr | None = None
    declared: tuple[Declared, ...] = ()
    value_lines: tuple[sp.Expr, ...] = ()
    """Where the choice is valued by other lines than the objectives that make it, those lines."""
    quantities: Mapping[str, Quantity] = field(default_factory=dict)
    """Each of the model's recursive quantities beside the value."""
    wording: Wording | None = None
    minimises: bool = False
    """Whether its author's `V` is a cost. The value here, and the terminal value, are then the negative of that."""

    @property
    def words(self) -> Wording:
        """Every stage has its wording once it is read."""
        assert self.wording is not None
        return self.wording

    def read(self, text: str) -> sp.Expr:
        """An expression in the stage's variables at any perch."""
        return self.words.read(text)

    def variables(self) -> list[Variable]:
        drawn = [v for shock in (*self.arrival_shocks, *self.decision_shocks) for v in shock.variables]
        after = [v for branch in self.branches.values() for v in branch.poststates.values()]
        return [*self.prestates.values(), *self.states.values(), *self.controls.values(), *drawn, *after]

    def finite(self) -> dict[str, str]:
        """The set of each finite variable, by symbol name."""
        return sets_of(self.variables())

    def policies(self) -> list[str]:
        """The controls, and the poststates that follow from them for certain."""
        random = {v.symbol for shock in self.decision_shocks for v in shock.variables}
        moves = [pair for branch in self.branches.values() for pair in branch.transition.items()]
        certain = [name for name, x in moves if not x.free_symbols & random]
        return list(dict.fromkeys([*filter(None, [self.branch_control]), *self.controls, *certain]))

    def equations(self) -> list[sp.Expr]:
        moves = [x for branch in self.branches.values() for x in branch.transition.values()]
        others = [*self.value_lines, *(x for quantity in self.quantities.values() for x in quantity.equations())]
        return [*self.arrival.values(), self.arrival_value, *moves, *self.objectives, *others]


@dataclass(frozen=True)
class Link:
    """Where a branch leads."""

    stage: str
    """Empty where the branch ends the problem."""
    sources: Mapping[str, str]
    """Each prestate of that stage → the poststate that feeds it."""
    next_period: bool


@dataclass(frozen=True, eq=False)
class Phase:
    """A run of periods with the same stages. `Numbers.lengths` says how many."""

    stages: tuple[str, ...]
    """In order: a link within the period points to a later one."""
    entries: tuple[str, ...]
    """The stages at which a period may begin. The first is `stages[0]`."""
    links: Mapping[tuple[str, str], Link]
    """(stage, branch) → its link, when the next period is of this phase too, or is the terminal value."""
    last_links: Mapping[tuple[str, str], Link]
    """The same for the phase's last period, whose exits lead to the next phase."""


@dataclass(frozen=True, eq=False)
class Demography:
    """Who dies between periods, and who replaces them. It moves populations, never values."""

    where: Where
    survival: Mapping[str, sp.Expr] = field(default_factory=dict)
    """Entry stage → the probability of living to arrive there, in its prestates; `t` is the period just ended."""
    newborn_stage: str | None = None
    """Where newborns enter, with `Numbers.newborns`. With none, the dead are not replaced."""


@dataclass(frozen=True, eq=False)
class Structure:
    name: str
    where: Where
    stages: Mapping[str, Stage]
    phases: tuple[Phase, ...]
    terminal: Mapping[str, sp.Expr]
    """Each stage that the last period leads to → the value there, in its prestates."""
    demography: Demography | None = None
    description: str = ""
    functions: Mapping[str, str] = field(default_factory=dict)
    """As they are written."""
