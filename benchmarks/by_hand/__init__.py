"""Solvers written for one model each, as a skilled user would write them. They are the speed to beat."""
