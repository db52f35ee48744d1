"""Populations and panels: the forward side of the stage solvers."""
