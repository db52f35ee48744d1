"""NumPy with its look-ups compiled."""

from ddsl_xp.backends.numpy_backend import NumpyBackend


class NumbaBackend(NumpyBackend):
    pass
