"""PyTorch on any device, with gradients."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import array_api_compat.torch as xp
import numpy as np
import torch
from typing_extensions import override

from ddsl_xp.backends.arrays import FloatArray, IndexArray, Native, Shape
from ddsl_xp.backends.keyed_search import KeyedSearch
from ddsl_xp.errors import BackendError


class _FiniteGradient(torch.autograd.Function):
    """The identity, which turns an infinite or undefined gradient into 0 before it is summed with others.

    Such gradients are `0 * inf` from points that nothing uses: infeasible options, or no consumption.
    """

    @staticmethod
    def forward(ctx: Any, x: Native) -> Native:
        return x.view_as(x)

    @staticmethod
    def backward(ctx: Any, gradient: Native) -> Native:
        return torch.nan_to_num(gradient, nan=0.0, posinf=0.0, neginf=0.0)


class _Refusal(torch.autograd.Function):
    """Zero, which raises an error if a derivative is taken through it."""

    @staticmethod
    def forward(ctx: Any, x: Native) -> Native:
        return x.new_zeros(())

    @staticmethod
    def backward(ctx: Any, gradient: Native) -> Native:
        raise BackendError(
            "an infinite horizon or a numerical root has first derivatives in reverse mode only, so `hessian`, and "
            "`jvp` through an infinite horizon, are refused; use `jacobian`, or differences of gradients"
        )


def _final(gradient: Native, *sources: Native) -> Native:
    """A gradient that may be recorded, but whose own derivative in the `sources` would lack a term."""
    for source in sources if torch.is_grad_enabled() else ():
        gradient = gradient + _Refusal.apply(source) if source.requires_grad else gradient
    return gradient


class _FirstOrder(torch.autograd.Function):
    """The identity, for a quantity whose recorded steps give only its first derivative."""

    @staticmethod
    def forward(ctx: Any, x: Native) -> Native:
        ctx.save_for_backward(x)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Native) -> Native:
        return _final(gradient, *ctx.saved_tensors)


def refuse_transforms(x: Native) -> None:
    """The solvers branch on their numbers and detach them, which would lose a tangent without a word."""
    if torch.func.debug_unwrap(x, recurse=False) is not x:
        raise BackendError(
            "the transforms of torch.func cannot pass through a solve; use `backward()`, `torch.autograd.grad` or "
            "`torch.autograd.functional.jacobian`, and `batch=` in place of vmap"
        )
    if torch.autograd.forward_ad.unpack_dual(x).tangent is not None:
        raise BackendError(
            "forward-mode derivatives (forward_ad) cannot pass through a solve; use `torch.autograd.grad`"
        )


class _FixedPoint(torch.autograd.Function):
    """Gives `point`, and carries a gradient back through the fixed point to one recorded step."""

    @staticmethod
    def forward(ctx: Any, stepped: Native, point: Native, carry_back: Callable[[Native], Native]) -> Native:
        ctx.carry_back = carry_back
        ctx.save_for_backward(stepped)
        return point.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Native) -> tuple[Native, None, None]:
        with torch.no_grad():
            carried = ctx.carry_back(gradient)
        return _final(carried, gradient, *ctx.saved_tensors), None, None


class TorchBackend(KeyedSearch):
    def __init__(self, device: Any, dtype: Any) -> None:
        try:
            device = torch.zeros(1, dtype=dtype, device=device or "cpu").device
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            raise BackendError(
                f"torch cannot hold {dtype} on device {device!r}: {str(error).splitlines()[0]}. "
                "Choose another device or dtype, or install a build of torch for that device."
            ) from error
        super().__init__("torch", xp, device, dtype)
        if device.type == "cpu":
            self.block_size, self.sparing = 2**20, True

    @property
    @override
    def key_dtype(self) -> Any:
        return torch.float32 if self.device.type == "mps" else torch.float64

    @override
    def asarray(self, x: Any) -> FloatArray:
        if isinstance(x, torch.Tensor):
            return x.to(device=self.device, dtype=self.dtype)
        if isinstance(x, list | tuple) and any(isinstance(item, torch.Tensor | list | tuple) for item in x):
            return torch.stack([self.asarray(item) for item in x])
        return torch.tensor(np.array(x, dtype=float), dtype=self.dtype, device=self.device)

    @override
    def to_host(self, x: Native) -> np.ndarray:
        return x.detach().cpu().numpy()

    @override
    def all_finite(self, *arrays: Native) -> bool:
        return bool(torch.isfinite(sum(x.sum() for x in arrays))) or super().all_finite(*arrays)

    @override
    def flat(self, x: Native, shape: Shape | None = None) -> Native:
        return (x if shape is None else x.expand(shape)).reshape(-1)

    def _guarded(self, operation: Callable[..., Native], *arrays: Native) -> Native:
        if not self.tracks(*arrays):
            return operation(*arrays)
        spread = torch.broadcast_tensors(*arrays)
        return operation(*(_FiniteGradient.apply(x) if x.requires_grad else x for x in spread))

    @override
    def multiply(self, a: FloatArray, b: FloatArray) -> FloatArray:
        return self._guarded(torch.mul, a, b)

    @override
    def divide(self, a: FloatArray, b: FloatArray) -> FloatArray:
        return self._guarded(torch.div, a, b)

    @override
    def power(self, base: FloatArray, exponent: Native) -> FloatArray:
        if exponent.ndim == 0 and self.device.type == "cpu" and not self.tracks(exponent):
            return self._guarded(lambda x: x ** exponent.item(), base)
        return self._guarded(torch.pow, base, exponent)

    @override
    def log(self, x: FloatArray) -> FloatArray:
        return self._guarded(torch.log, x)

    @override
    def erf(self, x: FloatArray) -> FloatArray:
        return torch.erf(x)

    @override
    def clip(self, x: Native, low: Native, high: Native) -> Native:
        return x.clamp(min=low).clamp(max=high)

    @override
    def gather(self, source: Native, index: Native) -> Native:
        return source.index_select(0, index.reshape(-1)).reshape((*index.shape, *source.shape[1:]))

    @override
    def put(self, target: Native, index: IndexArray, values: Native) -> Native:
        if target.requires_grad or values.requires_grad:
            return target.index_copy(0, index, values)
        return target.index_copy_(0, index, values)

    @override
    def insert(self, target: Native, before: Native, values: Native) -> Native:
        added = torch.zeros(target.shape[0] + before.shape[0], dtype=torch.bool, device=self.device)
        added[before + self.arange(before.shape[0])] = True
        return target.new_empty(added.shape).masked_scatter(added, values).masked_scatter(~added, target)

    @override
    def scatter_add(self, index: IndexArray, values: FloatArray, size: int) -> FloatArray:
        return torch.index_add(self.full((size,), 0.0), 0, index, values)

    @override
    def scatter_max(self, index: IndexArray, values: FloatArray, size: int) -> FloatArray:
        return torch.scatter_reduce(self.full((size,), -np.inf), 0, index, values, "amax")

    @override
    def running_max(self, x: FloatArray) -> FloatArray:
        return torch.cummax(x, dim=-1).values

    @override
    def best(self, x: Native) -> tuple[FloatArray, IndexArray]:
        top = x.max(dim=0)
        return top.values, top.indices

    @override
    def sparse_matrix(self, rows: IndexArray, columns: IndexArray, weights: FloatArray, shape: Shape) -> Any:
        return torch.sparse_coo_tensor(torch.stack([rows, columns]), weights, shape, check_invariants=False).coalesce()

    @override
    def tracks(self, *arrays: Native) -> bool:
        return torch.is_grad_enabled() and any(x.requires_grad for x in arrays)

    @override
    def recording(self) -> bool:
        return torch.is_grad_enabled()

    @override
    def detach(self, x: Native) -> Native:
        return x.detach()

    @override
    def gradients(self, record: bool) -> AbstractContextManager:
        return torch.set_grad_enabled(record)

    @override
    def jacobian(self, function: Callable[[Native], Native], x: Native) -> Native:
        return torch.autograd.functional.jacobian(function, x)

    @override
    def first_order(self, x: Native) -> Native:
        return _FirstOrder.apply(x) if self.tracks(x) else x

    @override
    def memory(self) -> int:
        return (
            torch.cuda.get_device_properties(self.device).total_memory
            if self.device.type == "cuda"
            else super().memory()
        )

    @contextmanager
    @override
    def quiet(self) -> Iterator[None]:
        """Also turns autocast off, which would take expectations in half precision."""
        with super().quiet(), torch.autocast(self.device.type, enabled=False):
            yield

    @override
    def implicit(
        self,
        step: Callable[[Native], Native],
        point: Native,
        solve: Callable[[Callable[[Native], Native], Native], Native],
    ) -> Native:
        leaf = point.detach().requires_grad_()
        stepped = step(leaf)

        def carry_back(gradient: Native) -> Native:
            def pull_back(adjoint: Native) -> Native:
                (pulled,) = torch.autograd.grad(stepped, leaf, adjoint, retain_graph=True, allow_unused=True)
                return torch.zeros_like(adjoint) if pulled is None else pulled

            return solve(pull_back, gradient)

        return _FixedPoint.apply(stepped, point.detach(), carry_back) if stepped.requires_grad else point


class CompiledTorchBackend(TorchBackend):
    """PyTorch with its interpolants fused by `torch.compile`."""

    def __init__(self, device: Any, dtype: Any) -> None:
        super().__init__(device, dtype)
        self._cubic = torch.compile(super()._cubic_and_share, dynamic=True)
        self._linear = torch.compile(super().linear, dynamic=True)

    @override
    def _cubic_and_share(
        self, knots: FloatArray, values: FloatArray, slopes: FloatArray, left: IndexArray, x: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        return self._cubic(knots, values, slopes, left, x)

    @override
    def linear(self, knots: FloatArray, values: FloatArray, left: IndexArray, x: FloatArray) -> FloatArray:
        return self._linear(knots, values, left, x)
