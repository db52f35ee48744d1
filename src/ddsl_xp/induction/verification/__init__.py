"""Holding a solution against the Bellman lines as the user wrote them, whatever method made it."""

from ddsl_xp.induction.verification.checks import verify
from ddsl_xp.induction.verification.report import Failure, Problem, Verification
from ddsl_xp.induction.verification.smoothing import policy_gap

__all__ = ["Failure", "Problem", "Verification", "policy_gap", "verify"]
