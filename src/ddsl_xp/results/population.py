"""A population and its statistics."""

from __future__ import annotations

import html
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from typing_extensions import override

from ddsl_xp.backends import Array, Backend, FloatArray, adopt
from ddsl_xp.evaluation.grids import Axis, TensorGrid
from ddsl_xp.evaluation.scope import Scope
from ddsl_xp.induction.convergence import Convergence
from ddsl_xp.model.structure import FiniteSet, Stage
from ddsl_xp.population import statistics
from ddsl_xp.population.cells import reach
from ddsl_xp.population.cross_section import CrossSection, Sample
from ddsl_xp.population.levels import in_levels
from ddsl_xp.population.mixture import Mixture
from ddsl_xp.population.outcomes import Stages, by_label, labels_of, named_variable
from ddsl_xp.results.calls import on_own_device
from ddsl_xp.results.labelled import population_array

if TYPE_CHECKING:
    import xarray

_SHOWN = ("mean", "sd", "10%", "median", "90%")


class Population:
    """The households of one period, of all ages, or of several types.

    A statistic is that of an expression, among those who pass through a stage. In a batch it has a leading axis.
    It knows its age `t`, and the `permanent` income by which it is weighted, so calls that start from it need neither.
    A stationary population also has a `convergence`, and a `residual`: the total mass that one more period moves.
    """

    def __init__(
        self,
        cross_section: CrossSection | Mixture,
        convergence: Convergence | None = None,
        residual: float | None = None,
    ) -> None:
        self.mixture = cross_section if isinstance(cross_section, Mixture) else Mixture([(cross_section, None)])
        self.cross_section = self.mixture.parts[0][0]
        self.t, self.convergence, self.residual = self.cross_section.t, convergence, residual
        self.permanent = self.mixture.permanent

    @property
    def scope(self) -> Scope:
        return self.cross_section.period.scope

    @property
    def _backend(self) -> Backend:
        return self.cross_section.backend

    def _out(self, x: Array) -> Array:
        return x if self.scope.size and not self.mixture.merged else self._backend.constant(x[0, ...])

    def _shares(self, sample: Sample, ordered: bool = False) -> list[FloatArray]:
        """The values, then masses that sum to 1. If `ordered`, the first values rise."""
        xp, columns = self._backend.xp, [*sample.values, sample.masses]
        if ordered:
            order = xp.argsort(columns[0], axis=1)
            columns = [xp.take_along_axis(x, order, axis=1) for x in columns]
        return [*columns[:-1], columns[-1] / xp.sum(columns[-1], axis=1, keepdims=True)]

    def _of(
        self, stage: Stages, name: str, where: str | None, weight: str | None, summed: bool = False
    ) -> list[FloatArray]:
        return self._shares(self.mixture.sample(stage, [name], where, weight, summed=summed))

    def ranked(self, stage: Stages, name: str, where: str | None, weight: str | None, levels: bool) -> list[FloatArray]:
        """The values of an expression in rising order, and the share of households at each."""
        if levels:
            return self._shares(in_levels(self.mixture, stage, name, where, weight), ordered=True)
        return self._shares(self.mixture.sample(stage, [name], where, weight, summed=False), ordered=True)

    @on_own_device
    def permanent_income(self) -> Array:
        """The mean permanent income after this period's growth, where each household started with 1.

        A mean that is weighted by permanent income, times this, is the plain mean in levels.

        Returns:
            A number. In a batch it has a leading axis.

        Example:
            >>> path = dx.push_forward(dx.solve(dx.load("buffer_stock")), {"k": 1.0}, periods=10, permanent="G*psi")
            >>> round(float(path[9].permanent_income()), 3)
            1.105
        """
        if self.permanent is None:
            raise ValueError('this population has no permanent income; make it with `permanent="G*psi"` or the like')
        return self._out(self.mixture.mean_income().after[:, 0])

    @on_own_device
    def mass(self, stage: Stages = None, *, where: str | None = None, weight: str | None = None) -> Array:
        """The share of the population that passes through a stage.

        Args:
            stage: A stage's key or a list of keys. With none, it is the share that is alive.
            where: A condition that households must meet to count, such as `"a > 0"`.
            weight: An expression by which each household is weighted.

        Returns:
            A number. In a batch it has a leading axis.

        Example:
            >>> steady = dx.stationary(dx.solve(dx.load("buffer_stock")))
            >>> round(float(steady.mass("household", where="xi < 0.5")), 2)
            0.05
        """
        return self._out(self._backend.xp.sum(self.mixture.sample(stage, [], where, weight).masses, axis=1))

    @on_own_device
    def total(self, stage: Stages, name: str, *, where: str | None = None, weight: str | None = None) -> Array:
        """The sum of an expression over the households, which is its mean times their mass.

        Args:
            stage: A stage's key, a list of keys, or None for all stages at which the expression holds a control.
            name: An expression in the stage's variables, such as `"c/m"`.
            where: A condition that households must meet to count, such as `"a > 0"`.
            weight: An expression by which each household is weighted.

        Returns:
            A number. In a batch it has a leading axis.

        Example:
            >>> path = dx.push_forward(dx.solve(dx.load("life_cycle")), {"k": 1.0})
            >>> round(float(path[50].total("consumption", "c")), 2)
            0.59
        """
        (values,), masses = self.mixture.sample(stage, [name], where, weight)
        return self._out(self._backend.xp.sum(values * masses, axis=1))

    @on_own_device
    def mean(self, stage: Stages, name: str, *, where: str | None = None, weight: str | None = None) -> Array:
        """The mean of an expression among those who pass through a stage.

        Args:
            stage: A stage's key, a list of keys, or None for all stages at which the expression holds a control.
            name: An expression in the stage's variables, such as `"c/m"`.
            where: A condition that households must meet to count, such as `"a > 0"`.
            weight: An expression by which each household is weighted.

        Returns:
            A number, which is NaN if nobody does. In a batch it has a leading axis.

        Example:
            >>> steady = dx.stationary(dx.solve(dx.load("buffer_stock")))
            >>> round(float(steady.mean("household", "c/m")), 2)
            0.67
        """
        values, shares = self._of(stage, name, where, weight, summed=True)
        return self._out(self._backend.xp.sum(values * shares, axis=1))

    @on_own_device
    def variance(self, stage: Stages, name: str, *, where: str | None = None, weight: str | None = None) -> Array:
        """The variance of an expression.

        Args:
            stage: A stage's key, a list of keys, or None for all stages at which the expression holds a control.
            name: An expression in the stage's variables, such as `"c/m"`.
            where: A condition that households must meet to count, such as `"a > 0"`.
            weight: An expression by which each household is weighted.

        Returns:
            A number. In a batch it has a leading axis.

        Example:
            >>> steady = dx.stationary(dx.solve(dx.load("buffer_stock")))
            >>> round(float(steady.variance("household", "log(c)")), 3)
            0.01
        """
        values, shares = self._of(stage, name, where, weight)
        return self._out(statistics.covariance(self._backend, values, values, shares))

    @on_own_device
    def std(self, stage: Stages, name: str, *, where: str | None = None, weight: str | None = None) -> Array:
        """The standard deviation of an expression.

        Args:
            stage: A stage's key, a list of keys, or None for all stages at which the expression holds a control.
            name: An expression in the stage's variables, such as `"c/m"`.
            where: A condition that households must meet to count, such as `"a > 0"`.
            weight: An expression by which each household is weighted.

        Returns:
            A number. In a batch it has a leading axis.

        Example:
            >>> steady = dx.stationary(dx.solve(dx.load("buffer_stock")))
            >>> round(float(steady.std("household", "log(c)")), 1)
            0.1
        """
        variance = self.variance(stage, name, where=where, weight=weight)
        return self._backend.constant(self._backend.power(variance, self._backend.asarray(0.5)))

    @on_own_device
    def covariance(
        self, stage: Stages, name: str, other: str, *, where: str | None = None, weight: str | None = None
    ) -> Array:
        """The covariance of two expressions.

        Args:
            stage: A stage's key, a list of keys, or None for all stages at which the expression holds a control.
            name: An expression in the stage's variables, such as `"c/m"`.
            other: A second expression.
            where: A condition that households must meet to count, such as `"a > 0"`.
            weight: An expression by which each household is weighted.

        Returns:
            A number. In a batch it has a leading axis.

        Example:
            >>> steady = dx.stationary(dx.solve(dx.load("buffer_stock")))
            >>> round(float(steady.covariance("household", "c", "xi")), 3)
            0.011
        """
        sample = self.mixture.sample(stage, [name, other], where, weight, summed=False)
        return self._out(statistics.covariance(self._backend, *self._shares(sample)))

    @on_own_device
    def quantile(
        self,
        stage: Stages,
        name: str,
        q: Any,
        *,
        where: str | None = None,
        weight: str | None = None,
        levels: bool = False,
    ) -> Array:
        """The least value at or below which a share of the households lie.

        Those at a node of a grid count as spread over its cell, so a quantile of a continuous variable moves
        continuously with the parameters.

        Args:
            stage: A stage's key, a list of keys, or None for all stages at which the expression holds a control.
            name: An expression in the stage's variables, such as `"c/m"`.
            q: The share, or an array of shares.
            where: A condition that households must meet to count, such as `"a > 0"`.
            weight: An expression by which each household is weighted.
            levels: In a population that is weighted by permanent income, whether each household counts once, with the
                expression times its own permanent income.

        Returns:
            An array of the shape of `q`. In a batch it has a leading axis.

        Example:
            >>> steady = dx.stationary(dx.solve(dx.load("buffer_stock")))
            >>> steady.quantile("household", "m", [0.1, 0.9]).round(1).tolist()
            [1.2, 1.9]
        """
        backend, q = self._backend, self._share_argument(q)
        if levels:
            values, shares = self.ranked(stage, name, where, weight, levels)
            below, above = reach(backend, values, [-1])
        else:
            sample = self.mixture.sample(stage, [name], where, weight, spread=True, summed=False)
            below, above, values, shares = self._shares(sample)
        return self._out(statistics.quantiles(backend, values, shares, q, below, above))

    def median(
        self, stage: Stages, name: str, *, where: str | None = None, weight: str | None = None, levels: bool = False
    ) -> Array:
        """The value below which half of the households lie.

        Args:
            stage: A stage's key, a list of keys, or None for all stages at which the expression holds a control.
            name: An expression in the stage's variables, such as `"c/m"`.
            where: A condition that households must meet to count, such as `"a > 0"`.
            weight: An expression by which each household is weighted.
            levels: Whether to take the expression in levels, as `quantile` does.

        Returns:
            A number. In a batch it has a leading axis.

        Example:
            >>> steady = dx.stationary(dx.solve(dx.load("buffer_stock")))
            >>> round(float(steady.median("household", "m")), 1)
            1.6
        """
        return self.quantile(stage, name, 0.5, where=where, weight=weight, levels=levels)

    def _share_argument(self, q: Any) -> Array:
        q = adopt(self._backend, q)
        if self._backend.any(~((q >= 0) & (q <= 1))):
            raise ValueError("a share must lie in [0, 1]")
        return q

    @on_own_device
    def gini(
        self, stage: Stages, name: str, *, where: str | None = None, weight: str | None = None, levels: bool = False
    ) -> Array:
        """The Gini coefficient.

        Args:
            stage: A stage's key, a list of keys, or None for all stages at which the expression holds a control.
            name: An expression in the stage's variables, such as `"c/m"`.
            where: A condition that households must meet to count, such as `"a > 0"`.
            weight: An expression by which each household is weighted.
            levels: In a population that is weighted by permanent income, whether each household counts once, with the
                expression times its own permanent income.

        Returns:
            A number: 0 if all have the same, and near 1 if one household has everything. If the total is not positive
            it is NaN, with a warning. In a batch it has a leading axis.

        Example:
            >>> steady = dx.stationary(dx.solve(dx.load("buffer_stock")))
            >>> round(float(steady.gini("household", "a")), 2)
            0.24
        """
        return self._out(statistics.gini(self._backend, *self.ranked(stage, name, where, weight, levels)))

    @on_own_device
    def top_share(
        self,
        stage: Stages,
        name: str,
        top: float,
        *,
        where: str | None = None,
        weight: str | None = None,
        levels: bool = False,
    ) -> Array:
        """The share of a total that the richest households hold.

        Args:
            stage: A stage's key, a list of keys, or None for all stages at which the expression holds a control.
            name: An expression in the stage's variables, such as `"c/m"`.
            top: The share of households who count as the richest.
            where: A condition that households must meet to count, such as `"a > 0"`.
            weight: An expression by which each household is weighted.
            levels: In a population that is weighted by permanent income, whether each household counts once, with the
                expression times its own permanent income.

        Returns:
            A number. If the total is not positive it is NaN, with a warning. In a batch it has a leading axis.

        Example:
            >>> steady = dx.stationary(dx.solve(dx.load("buffer_stock")))
            >>> round(float(steady.top_share("household", "a", 0.1)), 2)
            0.18
        """
        values, shares = self.ranked(stage, name, where, weight, levels)
        return self._out(statistics.top_share(self._backend, values, shares, self._share_argument(top)))

    @on_own_device
    def share_constrained(self, stage: Stages = None, *, where: str | None = None, weight: str | None = None) -> Array:
        """The share of households who save the least that they may.

        Args:
            stage: A stage's key or a list of keys. With none, all the stages at which households save count.
            where: A condition that households must meet to count, such as `"a > 0"`.
            weight: An expression by which each household is weighted.

        Returns:
            A number. In a batch it has a leading axis.

        Example:
            >>> steady = dx.stationary(dx.solve(dx.load("buffer_stock")))
            >>> round(float(steady.share_constrained()), 2)
            0.02
        """
        bound, shares = self._shares(self.mixture.sample(stage, [], where, weight, at_limit=True))
        return self._out(self._backend.xp.sum(bound * shares, axis=1))

    @on_own_device
    def marginal(
        self, stage: Stages, name: str, points: Any = None, *, where: str | None = None, weight: str | None = None
    ) -> tuple[Array, Array]:
        """The distribution of an expression.

        A household between two points is shared between them, so that the mean is kept.

        Args:
            stage: A stage's key, a list of keys, or None for all stages at which the expression holds a control.
            name: An expression in the stage's variables, such as `"c/m"`.
            points: The points at which to give it. A variable's own members or grid, unless given.
            where: A condition that households must meet to count, such as `"a > 0"`.
            weight: An expression by which each household is weighted.

        Returns:
            The points, and the share of households at each.

        Example:
            >>> steady = dx.stationary(dx.solve(dx.load("buffer_stock")))
            >>> steady.marginal("household", "a", [0.0, 1.0, 60.0])[1].round(2).tolist()
            [0.45, 0.55, 0.0]
        """
        backend, (values, shares) = self._backend, self._of(stage, name, where, weight)
        variable, labels = named_variable(first := self.mixture.first(stage, name), name), labels_of(first, name)
        if points is not None:
            nodes = adopt(backend, points)
        elif labels:
            nodes = backend.as_real(backend.arange(len(labels)))
        elif variable is not None and (isinstance(variable.space, FiniteSet) or variable.grid):
            nodes = backend.asarray(TensorGrid([Axis(variable)]).coordinates(self.scope)[variable.name]) * 1
        else:
            held = backend.to_host(values)[backend.to_host(shares) > 0]
            low, high = (held.min(), held.max()) if held.size else (0.0, 1.0)
            nodes = low + ((high - low) or 1.0) * backend.as_real(backend.arange(201)) / 200
        return nodes, self._out(statistics.histogram(backend, values, shares, nodes))

    @on_own_device
    def choice_shares(
        self, stage: str, name: str, *, where: str | None = None, weight: str | None = None
    ) -> dict[Any, Array]:
        """The share of households who take each option of a discrete choice.

        Args:
            stage: The stage's key.
            name: The discrete control, or a discrete state.
            where: A condition that households must meet to count, such as `"a > 0"`.
            weight: An expression by which each household is weighted.

        Returns:
            A dictionary, by each option's label or value.

        Example:
            >>> steady = dx.stationary(dx.solve(dx.load("entry_exit")))
            >>> round(float(steady.choice_shares("firm", "d")["exit"]), 2)
            0.14
        """
        nodes, shares = self.marginal(stage, name, where=where, weight=weight)
        variable, labels = named_variable(first := self.mixture.first(stage, name), name), labels_of(first, name)
        if not labels and not (variable and isinstance(variable.space, FiniteSet)):
            raise KeyError(f"`{name}` is continuous; use `marginal`")
        options: Sequence[Any] = labels or self._backend.to_host(nodes).tolist()
        return {option: self._backend.constant(shares[..., i]) for i, option in enumerate(options)}

    @on_own_device
    def pooled(self, weights: Any = None) -> Population:
        """Merge the members of a batch, as permanent types of household.

        Args:
            weights: The share of each type. They are equal unless given.

        Returns:
            One population.

        Example:
            >>> types = dx.solve(dx.load("buffer_stock"), batch={"beta": [0.90, 0.96]})
            >>> round(float(dx.stationary(types).pooled([0.3, 0.7]).gini("household", "a")), 2)
            0.29
        """
        if self.scope.size is None or self.mixture.merged:
            raise ValueError("`pooled` merges the members of a batch; to merge ages, call it on the whole path")
        shares = as_shares(self._backend, weights, self.scope.size, "member of the batch")[:, None]
        pooled = Population(self.mixture.with_shares(shares), self.convergence, self.residual)
        pooled.t = self.t
        return pooled

    @on_own_device
    def to_xarray(self, stage: str) -> xarray.DataArray:
        """The mass that arrives at a stage, on the grids of its prestates.

        Args:
            stage: The stage's key.

        Returns:
            An xarray array.

        Example:
            >>> steady = dx.stationary(dx.solve(dx.load("buffer_stock")))
            >>> steady.to_xarray("household").dims
            ('k',)
        """
        return population_array(self.mixture, stage)

    def _stages(self) -> list[Stage]:
        return [x for key, x in self.cross_section.period.plan.stages.items() if self.mixture.has(key)]

    def _masses(self) -> dict[str, str]:
        host = self._backend.to_host
        return {x.key: ", ".join(f"{y:.4g}" for y in host(self.mass(x.key)).reshape(-1)[:4]) for x in self._stages()}

    @property
    def _title(self) -> str:
        if len(self.mixture.parts) > 1:
            return f"Population of {len(self.mixture.parts)} ages"
        return "Stationary population" if self.convergence else f"Population in period {self.t}"

    @property
    def _corner(self) -> str:
        return "first member" if self.scope.size and not self.mixture.merged else ""

    def _main_statistics(self) -> list[tuple[str, list[str]]]:
        """Of each stage's states and controls; in a batch, of its first member."""
        backend, rows, q = self._backend, [], self._backend.asarray([0.1, 0.5, 0.9])
        with backend.quiet(), backend.gradients(False):
            for stage in self._stages():
                names = (*stage.states, *filter(None, [stage.branch_control]), *stage.controls)
                for name in (text for each in names for text in by_label(stage, each)):
                    sample = self.mixture.sample(stage.key, [name], None, None, spread=True)
                    below, above, values, shares = (x[:1, :] for x in self._shares(sample))
                    found = (
                        backend.xp.sum(values * shares),
                        statistics.covariance(backend, values, values, shares) ** 0.5,
                        statistics.quantiles(backend, values, shares, q, below, above),
                    )
                    rows.append((f"{stage.key}.{name}", [f"{y:.4g}" for x in found for y in backend.to_host(x).flat]))
        return rows

    def summary(self) -> str:
        """Describe the population.

        Returns:
            Text that gives the mean, the standard deviation and three quantiles of each state and control.

        Example:
            >>> steady = dx.stationary(dx.solve(dx.load("buffer_stock")))
            >>> "household.c" in steady.summary()
            True
        """
        rows = [(self._corner, list(_SHOWN)), *self._main_statistics()]
        width = max(len(name) for name, _ in rows)
        return "\n".join(
            [repr(self)[1:-1], *(name.ljust(width) + "".join(x.rjust(11) for x in cells) for name, cells in rows)]
        )

    @override
    def __repr__(self) -> str:
        return f"<{self._title}; mass at {', '.join(f'{key} {x}' for key, x in self._masses().items())}>"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{html.escape(name)}</th>{''.join(f'<td>{x}</td>' for x in cells)}</tr>"
            for name, cells in self._main_statistics()
        )
        heading = "".join(f"<th>{x}</th>" for x in (self._corner, *_SHOWN))
        return f"<b>{html.escape(repr(self)[1:-1])}</b><table><tr>{heading}</tr>{rows}</table>"


def as_shares(backend: Backend, weights: Any, count: int, what: str) -> FloatArray:
    """Weights that sum to 1, equal unless they are given."""
    given = getattr(weights, "to_numpy", lambda: weights)()
    shares = backend.full((count,), 1.0) if weights is None else adopt(backend, given)
    if tuple(shares.shape) != (count,) or backend.any(~(shares >= 0)) or not backend.any(shares > 0):
        raise ValueError(f"give {count} weights, one for each {what}; they must not be negative, nor all 0")
    return shares / backend.xp.sum(shares)
