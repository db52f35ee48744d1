"""Equations as array functions, with a model's parameters, grids and bounds on a backend."""
