"""Value function iteration: continuous controls chosen by comparing values."""

from ddsl_xp.solvers.search.concavity import Concavity
from ddsl_xp.solvers.search.maximum import Maximum
from ddsl_xp.solvers.search.solver import Search

__all__ = ["Concavity", "Maximum", "Search"]
