"""Pictures of solutions and populations. Each function draws on `ax`, or on a new figure, and returns the axes."""

from ddsl_xp.plot.chances import probabilities
from ddsl_xp.plot.envelopes import envelope
from ddsl_xp.plot.populations import distribution, lorenz, profile
from ddsl_xp.plot.regions import choices
from ddsl_xp.plot.solutions import policy, value
from ddsl_xp.plot.wiring import stages

__all__ = ["choices", "distribution", "envelope", "lorenz", "policy", "probabilities", "profile", "stages", "value"]
