"""A model as a `torch.nn.Module`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from typing_extensions import override

from ddsl_xp.errors import ModelError, suggestion
from ddsl_xp.extras import optional
from ddsl_xp.model.model import Model
from ddsl_xp.model.syntax import normal
from ddsl_xp.results.solution import Solution
from ddsl_xp.solving import solve

__all__ = ["ModelLayer"]
if TYPE_CHECKING:
    import torch
else:
    torch = optional("torch", "torch")


class ModelLayer(torch.nn.Module):
    """Solves `model` when called. The parameters named in `learn` are trained, inside their declared domains.

    Keyword arguments of the call set other parameters, from an upstream network for instance. The solve runs on
    the layer's device and in its precision, which start as the CPU and float64.
    """

    def __init__(self, model: Model, learn: Iterable[str] = ()) -> None:
        super().__init__()
        self.model, self.free = model, torch.nn.ParameterDict()
        self.register_buffer("anchor", torch.zeros((), dtype=torch.float64), persistent=False)
        self._last: Solution | None = None
        for name in map(normal, [learn] if isinstance(learn, str) else learn):
            if name not in model.parameters:
                raise ModelError(f"the model has no parameter `{name}`{suggestion(name, model.parameters)}")
            free = self._transform(name).inv(torch.tensor(model.parameters[name], dtype=torch.float64))
            low, high = model.domain(name)
            if not torch.isfinite(free).all() or any(
                (torch.as_tensor(model.parameters[name] == end)).any() for end in (low, high)
            ):
                raise ModelError(f"`{name}` starts on the edge of its domain; start it inside to learn it")
            self.free[f"of_{name}"] = torch.nn.Parameter(free)

    def _transform(self, name: str) -> Any:
        """From the whole line onto a parameter's domain."""
        (low, high), constraints = self.model.domain(name), torch.distributions.constraints
        if math.isinf(low):
            return torch.distributions.biject_to(constraints.real if math.isinf(high) else constraints.less_than(high))
        return torch.distributions.biject_to(
            constraints.greater_than(low) if math.isinf(high) else constraints.interval(low, high)
        )

    def values(self) -> dict[str, Any]:
        """The learnt parameters.

        Returns:
            A tensor for each, in the model's own units.

        Example:
            >>> from ddsl_xp.nn import ModelLayer
            >>> layer = ModelLayer(dx.load("buffer_stock"), learn=["beta"])
            >>> round(layer.values()["beta"].item(), 2)
            0.96
        """
        return {key[3:]: self._transform(key[3:])(free) for key, free in self.free.items()}

    def forward(self, batch: Mapping[str, Any] | None = None, **supplied: Any) -> Solution:
        """Solve the model at the learnt parameters.

        Args:
            batch: As `solve` takes it.
            **supplied: Other parameters, from an upstream network for instance.

        Returns:
            A solution whose results carry gradients.

        Example:
            >>> from ddsl_xp.nn import ModelLayer
            >>> layer = ModelLayer(dx.load("buffer_stock"), learn=["beta"])
            >>> layer(R=1.01).policy("household", "c")(m=2.0).requires_grad
            True
        """
        if both := self.values().keys() & {*map(normal, supplied), *map(normal, batch or ())}:
            raise ModelError(f"`{min(both)}` is learnt by this layer, so it cannot be supplied too")
        model = self.model.with_parameters(**self.values(), **supplied)
        solution = solve(
            model, "torch", device=self.anchor.device, dtype=self.anchor.dtype, batch=batch, start=self._last
        )
        if model.horizon is None:
            self._last = solution
        return solution

    @override
    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_last": None}

    def extra_repr(self) -> str:
        return self.model.name
