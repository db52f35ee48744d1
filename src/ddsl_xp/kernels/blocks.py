"""Work on broadcast arrays in blocks, which bounds temporaries and keeps them in cache."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence

from ddsl_xp.backends import Array, Backend, SameArray, joint_shape

Arrays = Mapping[str, Array]
SHORTEST_CUT = 250


def blockwise(
    backend: Backend,
    function: Callable[[Arrays], Sequence[Array]],
    arrays: Arrays,
    fan_out: int = 1,
    whole: Collection[str] = (),
    eager: bool = False,
) -> list[Array]:
    """The results of an elementwise `function` of `arrays`, each with the shape to which the arrays broadcast.

    `fan_out` is how many elements the function's temporaries hold for each one of its input.
    Axes on which only the arrays named in `whole` vary are never cut. An `eager` call is of a function that
    spends little time in Python, and so gains from threads even where one block would do.
    """
    shape = joint_shape(*arrays.values())
    most = backend.block_size // 8 if eager else backend.block_size
    if math.prod(shape) * fan_out <= most or not (cuts := _cuts(backend, arrays, whole, fan_out)):
        return [backend.expand(result, shape) for result in function(arrays)]

    def work(block: tuple[slice, ...]) -> list[Array]:
        part = {name: _part(x, block) for name, x in arrays.items()}
        size = tuple(cut.stop - cut.start for cut in block)
        return [backend.expand(result, size) for result in function(part)]

    blocks = list(itertools.product(*cuts))
    if backend.recording():
        results = backend.map(work, blocks)
        return [_join(backend, parts, [len(each) for each in cuts]) for parts in zip(*results, strict=True)]
    whole_results: dict[int, Array] = {}

    def write(block: tuple[slice, ...]) -> None:
        """Each thread copies its own results, while they are in its cache."""
        for i, x in enumerate(work(block)):
            if i not in whole_results:
                whole_results.setdefault(i, backend.xp.empty(shape, dtype=x.dtype, device=backend.device))
            whole_results[i][block] = x

    backend.map(write, blocks)
    return [whole_results[i] for i in range(len(whole_results))]


def even_slices(size: int, count: int) -> list[slice]:
    """At most `count` slices of nearly equal length that cover `size` items."""
    count = max(min(count, size), 1)
    return [slice(size * i // count, size * (i + 1) // count) for i in range(count)]


def _cuts(backend: Backend, arrays: Arrays, whole: Collection[str], fan_out: int) -> list[list[slice]] | None:
    """Slices for each axis, cutting the leading axes first; None if one block will do.

    Compiled loops would rather have a long last axis cut, since each block then reads only a stretch of each table.
    """
    shape, free = joint_shape(*arrays.values()), joint_shape(*(x for name, x in arrays.items() if name not in whole))
    cuts, size, free = [], math.prod(shape), (1,) * (len(shape) - len(free)) + free
    limit = max(backend.block_size // fan_out, 1)
    count = math.ceil(size / limit / backend.workers) * backend.workers
    if backend.has_loops and count > 1 and free and free[-1] >= count * SHORTEST_CUT:
        return [*([slice(0, length)] for length in shape[:-1]), even_slices(shape[-1], count)]
    if size <= limit:
        return None
    for length, varying in zip(shape, free, strict=True):
        fitting = max(limit * length // size, 1)
        cuts.append(even_slices(length, math.ceil(length / fitting) if varying > 1 else 1))
        size = size // length * math.ceil(length / len(cuts[-1]))
    return cuts


def _part(x: SameArray, block: tuple[slice, ...]) -> SameArray:
    own = block[len(block) - x.ndim :]
    return x[tuple(cut if length > 1 else slice(None) for cut, length in zip(own, x.shape, strict=True))]


def _join(backend: Backend, parts: Sequence[SameArray], counts: list[int]) -> SameArray:
    for axis, count in reversed(list(enumerate(counts))):
        if count > 1:
            parts = [backend.xp.concat(parts[i : i + count], axis=axis) for i in range(0, len(parts), count)]
    return parts[0]
