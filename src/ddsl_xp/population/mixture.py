"""Cross-sections taken together: the ages of a cohort, or the members of a batch as permanent types."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from typing_extensions import override

from ddsl_xp.backends import Backend, FloatArray
from ddsl_xp.model.structure import Stage
from ddsl_xp.population.cross_section import CrossSection, Question, Sample
from ddsl_xp.population.outcomes import Stages, chosen_stages


class Units(NamedTuple):
    """The mean permanent income before and after a period's growth, in which a weighted population is measured."""

    before: FloatArray
    after: FloatArray


class Mixture:
    """Each part has a share, of shape (members, 1) or (1, 1). If `merged`, the members make one population.

    Parts that are weighted by permanent income are measured in their own mean of it, unless other `units` are given.
    """

    def __init__(
        self, parts: Sequence[tuple[CrossSection, FloatArray | None]], merged: bool = False, units: Units | None = None
    ) -> None:
        self.parts, self.merged, self._units = parts, merged, units

    @override
    def __getstate__(self) -> dict[str, Any]:
        detach = self.backend.detach
        parts = [(part, share if share is None else detach(share)) for part, share in self.parts]
        return {"parts": parts, "merged": self.merged, "_units": self._units and Units(*map(detach, self._units))}

    @property
    def backend(self) -> Backend:
        return self.parts[0][0].backend

    @property
    def tracking(self) -> bool:
        return any(part.tracking for part, _ in self.parts)

    @property
    def permanent(self) -> str | None:
        return self.parts[0][0].permanent

    def total(self, amount: Callable[[CrossSection], FloatArray]) -> FloatArray:
        """The sum over the parts of an amount of shape (members, 1). If they are merged, over the members too."""
        amounts = [amount(part) if share is None else amount(part) * share for part, share in self.parts]
        total = sum(amounts[1:], amounts[0])
        return self.backend.xp.sum(total, axis=0, keepdims=True) if self.merged else total

    def mean_income(self) -> Units:
        xp, people = self.backend.xp, self.total(lambda part: part.people)
        amounts = self.total(lambda part: part.entered), self.total(lambda part: part.after_growth)
        return Units(*(xp.where(people > 0, x / xp.where(people > 0, people, 1.0), 1.0) for x in amounts))

    @property
    def units(self) -> Units:
        return self._units or self.mean_income()

    def with_shares(self, shares: FloatArray) -> Mixture:
        """The members as permanent types, with `shares` of shape (members, 1)."""
        parts = [(part, shares if own is None else own * shares) for part, own in self.parts]
        mean = self._units and Units(*(self.backend.xp.sum(x * shares, axis=0, keepdims=True) for x in self._units))
        return Mixture(parts, True, mean)

    def has(self, stages: Stages, text: str = "") -> bool:
        return any(chosen_stages(part.period, stages, text) for part, _ in self.parts)

    def first(self, stages: Stages, text: str) -> Stage:
        """The first of the stages that any part has."""
        for part, _ in self.parts:
            for found in chosen_stages(part.period, stages, text):
                return found
        raise KeyError(f"there is no stage `{stages}` in this period")

    def sample(
        self, stages: Stages, texts: Sequence[str], where: str | None, weight: str | None, **options: bool
    ) -> Sample:
        """Expressions among those who pass through the stages and meet the condition, with their masses weighted.

        The `options` are those of a `Question`.
        """
        backend, xp = self.backend, self.backend.xp
        question = Question(stages, [*texts, *(text for text in (weight, where) if text is not None)], **options)
        if (stages is not None or question.texts) and not question.at_limit:
            self.first(stages, next(iter(question.texts), ""))
        values, masses = self._pooled(question)
        if where is not None:
            masses = xp.where(values.pop() != 0, masses, 0.0)
        if weight is not None:
            factor = values.pop()
            if backend.any((masses > 0) & ~(factor >= 0)):
                raise ValueError("a `weight` must be a number that is not negative, for every household")
            masses = masses * xp.where((masses > 0) | xp.isfinite(factor), factor, 0.0)
        return Sample(
            [xp.where(xp.isfinite(x) | (masses > 0), x, 0.0) for x in values] if where or weight else values, masses
        )

    def _pooled(self, question: Question) -> Sample:
        xp, rows, grown = self.backend.xp, [], False
        for part, share in self.parts:
            if (found := part.sample(question)) is not None:
                (values, masses), grown = found[0], grown or found[1]
                rows.append([*values, masses if share is None else masses * share])
        if not rows:
            raise KeyError("households face no borrowing limit there")
        columns = [each[0] if len(each) == 1 else xp.concat(each, axis=1) for each in zip(*rows, strict=True)]
        *values, masses = (xp.reshape(x, (1, -1)) if self.merged else x for x in columns)
        return Sample(values, masses / self.units[grown] if self.permanent else masses)
