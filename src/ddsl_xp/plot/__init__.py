"""Pictures of solutions and populations. Each function draws on `ax`, or on a new figure, and returns the axes."""

from ddsl_xp.plot.populations import distribution, profile
from ddsl_xp.plot.solutions import choices, envelope, policy
from ddsl_xp.plot.wiring import stages

__all__ = ["choices", "distribution", "envelope", "policy", "profile", "stages"]
