"""PyTorch on any device, with gradients."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import array_api_compat.torch as xp
import numpy as np
import torch
from torch.autograd.function import once_differentiable

from ddsl_xp.backends.base import Array, Shape
from ddsl_xp.backends.keyed_search import KeyedSearch
from ddsl_xp.errors import BackendError


class _FiniteGradient(torch.autograd.Function):
    """The identity, which turns an infinite or undefined gradient into 0 before it is summed with others.

    Such gradients are `0 * inf` from points that nothing uses: infeasible options, or no consumption.
    """

    @staticmethod
    def forward(ctx: Any, x: Array) -> Array:
        return x.view_as(x)

    @staticmethod
    def backward(ctx: Any, gradient: Array) -> Array:
        return torch.nan_to_num(gradient, nan=0.0, posinf=0.0, neginf=0.0)


class _FixedPoint(torch.autograd.Function):
    """Gives `point`, and carries a gradient back through the fixed point to one recorded step."""

    @staticmethod
    def forward(ctx: Any, stepped: Array, point: Array, carry_back: Callable[[Array], Array]) -> Array:
        ctx.carry_back = carry_back
        return point.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Array) -> tuple[Array, None, None]:
        return ctx.carry_back(gradient), None, None


class TorchBackend(KeyedSearch):
    def __init__(self, device: Any, dtype: Any, compiled: bool) -> None:
        try:
            device = torch.zeros(1, dtype=dtype, device=device or "cpu").device
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            raise BackendError(
                f"torch cannot hold {dtype} on device {device!r}: {str(error).splitlines()[0]}. "
                "Choose another device or dtype, or install a build of torch for that device."
            ) from error
        super().__init__("torch", xp, device, dtype)
        if device.type == "cpu":
            self.block_size = 2**20
        if compiled:
            self.cubic = torch.compile(self.cubic, dynamic=True)  # type: ignore[method-assign]
            self.linear = torch.compile(self.linear, dynamic=True)  # type: ignore[method-assign]

    @property
    def key_dtype(self) -> Any:
        return torch.float32 if self.device.type == "mps" else torch.float64

    def asarray(self, x: Any) -> Array:
        if isinstance(x, torch.Tensor):
            return x.to(device=self.device, dtype=self.dtype)
        if isinstance(x, list | tuple) and any(isinstance(item, torch.Tensor | list | tuple) for item in x):
            return torch.stack([self.asarray(item) for item in x])
        return torch.tensor(np.array(x, dtype=float), dtype=self.dtype, device=self.device)

    def to_host(self, x: Array) -> np.ndarray:
        return x.detach().cpu().numpy()

    def all_finite(self, x: Array) -> bool:
        return bool(torch.isfinite(x.sum())) or super().all_finite(x)

    def flat(self, x: Array, shape: Shape | None = None) -> Array:
        return (x if shape is None else x.expand(shape)).reshape(-1)

    def _guarded(self, operation: Callable[..., Array], *arrays: Array) -> Array:
        if not self.tracks(*arrays):
            return operation(*arrays)
        spread = torch.broadcast_tensors(*arrays)
        return operation(*(_FiniteGradient.apply(x) if x.requires_grad else x for x in spread))

    def multiply(self, a: Array, b: Array) -> Array:
        return self._guarded(torch.mul, a, b)

    def divide(self, a: Array, b: Array) -> Array:
        return self._guarded(torch.div, a, b)

    def power(self, base: Array, exponent: Array) -> Array:
        if exponent.ndim == 0 and self.device.type == "cpu" and not self.tracks(exponent):
            return self._guarded(lambda x: x ** exponent.item(), base)
        return self._guarded(torch.pow, base, exponent)

    def log(self, x: Array) -> Array:
        return self._guarded(torch.log, x)

    def erf(self, x: Array) -> Array:
        return torch.erf(x)

    def clip(self, x: Array, low: Array, high: Array) -> Array:
        return x.clamp(min=low).clamp(max=high)

    def gather(self, source: Array, index: Array) -> Array:
        return source.index_select(0, index.reshape(-1)).reshape((*index.shape, *source.shape[1:]))

    def put(self, target: Array, index: Array, values: Array) -> Array:
        if target.requires_grad or values.requires_grad:
            return target.index_copy(0, index, values)
        return target.index_copy_(0, index, values)

    def scatter_add(self, index: Array, values: Array, size: int) -> Array:
        return self.full((size,), 0.0).index_add(0, index, values)

    def scatter_max(self, index: Array, values: Array, size: int) -> Array:
        return self.full((size,), -np.inf).scatter_reduce(0, index, values, "amax")

    def running_max(self, x: Array) -> Array:
        return torch.cummax(x, dim=-1).values

    def best(self, x: Array) -> tuple[Array, Array]:
        top = x.max(dim=0)
        return top.values, top.indices

    def sparse_matrix(self, rows: Array, columns: Array, weights: Array, shape: Shape) -> Any:
        return torch.sparse_coo_tensor(torch.stack([rows, columns]), weights, shape, check_invariants=False).coalesce()

    def tracks(self, *arrays: Array) -> bool:
        return torch.is_grad_enabled() and any(x.requires_grad for x in arrays)

    def detach(self, x: Array) -> Array:
        return x.detach()

    def gradients(self, record: bool) -> AbstractContextManager:
        return torch.set_grad_enabled(record)

    def implicit(
        self, step: Callable[[Array], Array], point: Array, solve: Callable[[Callable[[Array], Array], Array], Array]
    ) -> Array:
        leaf = point.detach().requires_grad_()
        stepped = step(leaf)

        def carry_back(gradient: Array) -> Array:
            def once(adjoint: Array) -> Array:
                (pulled,) = torch.autograd.grad(stepped, leaf, adjoint, retain_graph=True, allow_unused=True)
                return gradient if pulled is None else gradient + pulled

            return solve(once, gradient)

        return _FixedPoint.apply(stepped, point.detach(), carry_back) if stepped.requires_grad else point
