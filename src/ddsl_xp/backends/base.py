"""A namespace, a device and a precision, with portable forms of the operations that the Array API lacks."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any


class Backend:
    def __init__(self, name: str, xp: Any, device: Any, dtype: Any) -> None:
        self.name, self.xp, self.device, self.dtype = name, xp, device, dtype

    def asarray(self, x: Any) -> Array:
        """Real numbers on this backend's device, in its precision, with any gradient kept."""
        return self.xp.asarray(x, dtype=self.dtype, device=self.device)

    def indices(self, x: Any) -> Array:
        return self.xp.asarray(x, dtype=self.xp.int64, device=self.device)

    def arange(self, n: int) -> Array:
        return self.xp.arange(n, dtype=self.xp.int64, device=self.device)

    def full(self, shape: tuple[int, ...], value: float) -> Array:
        return self.xp.full(shape, value, dtype=self.dtype, device=self.device)

    def erf(self, x: Array) -> Array:
        raise NotImplementedError

    def to_host(self, x: Array) -> np.ndarray:
        return np.asarray(x)
