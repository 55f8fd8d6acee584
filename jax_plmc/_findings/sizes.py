"""The sizes that the checks, the adaptation and the search for modes have in common."""

PROBES = 32
"""The points, directions or entries that one measurement looks at."""

LARGE = 256
"""Above this dimension a measurement takes fewer probes, or leaves out what costs d² or more."""

VAST = 1024
"""Above this dimension the entries far outnumber the draws, and the worst is mostly noise."""

MAX_ROUNDS = 40
"""Of an iteration that should end by itself. It is enough to cross thirty orders of magnitude."""

STRIDE = 0.1
"""A short move, in standard deviations."""

NEGLIGIBLE = 1e-3
"""A share of the mass."""

WALL = 1000.0
"""A rise of U, beyond what its gradient explains, that ends the support."""

MAX_WIDTH = 1e14
"""A target that is wider than this counts as flat."""

_ENTRIES = 2**22  # In the points of one measurement.


def affordable(count: int, dim: int, points_each: int = 1, least: int = 2) -> int:
    """Return so many probes or, of a very large position, as many as take little memory."""
    return min(count, max(_ENTRIES // (points_each * dim), least))
