"""Cross-sections taken together: the ages of a cohort, or the members of a batch as permanent types."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ddsl_xp.backends import FloatArray
from ddsl_xp.population.cross_section import CrossSection, Sample
from ddsl_xp.population.outcomes import Stages, chosen_stages


class Mixture:
    """Each part has a weight, of shape (members, 1) or (1, 1). If `merged`, the members make one population."""

    def __init__(self, parts: Sequence[tuple[CrossSection, FloatArray | None]], merged: bool = False) -> None:
        self.parts, self.merged, self.backend = parts, merged, parts[0][0].backend

    @property
    def tracking(self) -> bool:
        return any(part.tracking for part, _ in self.parts)

    def has(self, stages: Stages, text: str = "") -> bool:
        return any(chosen_stages(part.period, stages, text) for part, _ in self.parts)

    def sample(self, stages: Stages, texts: Sequence[str], where: str | None, weight: str | None) -> Sample:
        """Expressions among those who pass through the stages and meet the condition, with their masses weighted."""
        factors = _factors(where, weight)
        if (stages is not None or texts or factors) and not self.has(stages, next(iter([*texts, *factors]), "")):
            raise KeyError(f"there is no stage `{stages}` in this period")
        found = self._pooled(lambda part: part.sample(stages, [*texts, *factors]), len(factors))
        assert found is not None
        return found

    def constrained(self, stages: Stages, where: str | None, weight: str | None) -> Sample:
        factors = _factors(where, weight)
        if (found := self._pooled(lambda part: part.constrained(stages, factors), len(factors))) is None:
            raise KeyError("households face no borrowing limit there")
        return found

    def _pooled(self, take: Callable[[CrossSection], Sample | None], factors: int) -> Sample | None:
        """The last few values of each sample are `factors` of its masses."""
        backend, xp, rows = self.backend, self.backend.xp, []
        for part, share in self.parts:
            if (sample := take(part)) is not None:
                rows.append([*sample.values, sample.masses if share is None else sample.masses * share])
        if not rows:
            return None
        columns = [each[0] if len(each) == 1 else xp.concat(each, axis=1) for each in zip(*rows, strict=True)]
        *values, masses = (xp.reshape(x, (1, -1)) if self.merged else x for x in columns)
        for _ in range(factors):
            factor = xp.where(masses == 0, 0.0, values.pop())
            if backend.any(~(factor >= 0)):
                raise ValueError("a `weight` must be a number that is not negative, for every household")
            masses = masses * factor
        return Sample([xp.where(xp.isfinite(x) | (masses > 0), x, 0.0) for x in values] if factors else values, masses)


def _factors(where: str | None, weight: str | None) -> list[str]:
    """The condition comes last, so that it is applied first."""
    for text in (where, weight):
        if not isinstance(text, str | None):
            raise TypeError(f'`where` and `weight` take the text of an expression, such as "a > 0", not {text!r:.40}')
    return [*([] if weight is None else [weight]), *([] if where is None else [f"({where}) != 0"])]
