"""Cross-sections taken together: the ages of a cohort, or the members of a batch as permanent types."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ddsl_xp.backends import FloatArray
from ddsl_xp.model.structure import Stage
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

    def first(self, stages: Stages, text: str) -> Stage:
        """The first of the stages that any part has."""
        for part, _ in self.parts:
            for found in chosen_stages(part.period, stages, text):
                return found
        raise KeyError(f"there is no stage `{stages}` in this period")

    def sample(self, stages: Stages, texts: Sequence[str], where: str | None, weight: str | None) -> Sample:
        """Expressions among those who pass through the stages and meet the condition, with their masses weighted."""
        factors = _factors(where, weight)
        if stages is not None or texts or factors:
            self.first(stages, next(iter([*texts, *factors]), ""))
        found = self._pooled(lambda part: part.sample(stages, [*texts, *factors]), where, weight)
        assert found is not None
        return found

    def constrained(self, stages: Stages, where: str | None, weight: str | None) -> Sample:
        factors = _factors(where, weight)
        if (found := self._pooled(lambda part: part.constrained(stages, factors), where, weight)) is None:
            raise KeyError("households face no borrowing limit there")
        return found

    def _pooled(
        self, take: Callable[[CrossSection], Sample | None], where: str | None, weight: str | None
    ) -> Sample | None:
        """The last values of each sample are those of the weight and of the condition, if there are any."""
        backend, xp, rows = self.backend, self.backend.xp, []
        for part, share in self.parts:
            if (sample := take(part)) is not None:
                rows.append([*sample.values, sample.masses if share is None else sample.masses * share])
        if not rows:
            return None
        columns = [each[0] if len(each) == 1 else xp.concat(each, axis=1) for each in zip(*rows, strict=True)]
        *values, masses = (xp.reshape(x, (1, -1)) if self.merged else x for x in columns)
        if where is not None:
            masses = xp.where(values.pop() != 0, masses, 0.0)
        if weight is not None:
            factor = xp.where(masses == 0, 0.0, values.pop())
            if backend.any(~(factor >= 0)):
                raise ValueError("a `weight` must be a number that is not negative, for every household")
            masses = masses * factor
        return Sample(
            [xp.where(xp.isfinite(x) | (masses > 0), x, 0.0) for x in values] if where or weight else values, masses
        )


def _factors(where: str | None, weight: str | None) -> list[str]:
    return [text for text in (weight, where) if text is not None]
