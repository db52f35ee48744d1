"""What a verification found."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum

from typing_extensions import override


class Failure(StrEnum):
    INFEASIBLE = "the policy is infeasible"
    OVERLOOKED = "the value is -inf although a choice is feasible"
    NO_CHOICE = "no choice is feasible, nor is one at any other state that was tried"
    SUBOPTIMAL = "another choice is better than the policy"
    VALUE = "the value differs from its Bellman line"
    SHORT_GRID = "the answer rests on extrapolation, which is inaccurate"
    FEW_NODES = "the expectation changes with more shock nodes"


@dataclass(frozen=True)
class Problem:
    """The worst case of one kind in one stage. `size` is a share of `unit`."""

    stage: str
    period: int
    state: str
    kind: Failure
    size: float
    unit: str
    remedy: str
    where: str
    grid: str = ""
    """The grid that is at fault, if the error has been traced to one."""
    end: str = ""
    """`min` or `max`, if that grid is too short."""

    @override
    def __str__(self) -> str:
        size = (
            ""
            if self.kind in (Failure.INFEASIBLE, Failure.OVERLOOKED, Failure.NO_CHOICE)
            else f", by {self.size:.1%} of {self.unit}"
        )
        place = f"in stage `{self.stage}`, period {self.period}, at {self.state}"
        return f"{self.where}: {place}, {self.kind}{size}; {self.remedy}"


@dataclass(frozen=True)
class Verification:
    """`ok` says whether there are no `problems`. The largest errors are shares of the control, as theirs are."""

    problems: tuple[Problem, ...]
    states: int
    """How many were tried, over all stages and periods."""
    policy_error: float
    value_error: float
    doubts: tuple[Problem, ...] = ()
    """Errors that pass but come near their limits. They are mended where that costs next to nothing."""

    @property
    def ok(self) -> bool:
        return not self.problems

    @override
    def __str__(self) -> str:
        if self.problems:
            return "\n".join([f"Verification failed, on a sample of {self.states:,} states:", *map(str, self.problems)])
        if not self.states:
            return "Verified: nothing is interpolated, and every option is valued"
        return (
            f"Verified at {self.states:,} states: the largest errors are {self.policy_error:.2%} of the control in "
            f"the policy, and {self.value_error:.2%} in the value"
        )
