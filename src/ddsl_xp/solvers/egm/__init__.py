"""Consumption and saving by the endogenous grid method."""

from ddsl_xp.solvers.egm.solver import Egm

__all__ = ["Egm"]
