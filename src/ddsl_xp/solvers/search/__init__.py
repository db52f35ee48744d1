"""Value function iteration: continuous controls chosen by comparing values."""

from ddsl_xp.solvers.search.solver import Limits, Search

__all__ = ["Limits", "Search"]
