"""Array libraries. Nothing outside this package names one."""

from ddsl_xp.backends.arrays import Array, BoolArray, FloatArray, IndexArray, SameArray, Shape, Shaped
from ddsl_xp.backends.base import Backend, joint_shape
from ddsl_xp.backends.registry import (
    BACKENDS,
    adopt,
    backend_for_solve,
    backend_of,
    copied,
    get_backend,
    require_plain,
    to_host,
)
from ddsl_xp.backends.sorted_rows import (
    Curves,
    EvenCubics,
    Place,
    RationalCells,
    Rivals,
    Segments,
    SortedRows,
    Spline,
    Winners,
)

__all__ = [
    "BACKENDS",
    "Array",
    "Backend",
    "BoolArray",
    "Curves",
    "EvenCubics",
    "FloatArray",
    "IndexArray",
    "Place",
    "RationalCells",
    "Rivals",
    "SameArray",
    "Segments",
    "Shape",
    "Shaped",
    "SortedRows",
    "Spline",
    "Winners",
    "adopt",
    "backend_for_solve",
    "backend_of",
    "copied",
    "get_backend",
    "joint_shape",
    "require_plain",
    "to_host",
]
