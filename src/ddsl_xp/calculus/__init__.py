"""Symbolic analysis of a model's equations, and their evaluation on arrays."""
