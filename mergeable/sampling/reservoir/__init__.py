"""`Reservoir`: a sample of exactly k rows, uniform or weighted."""

from mergeable.sampling.reservoir.sketch import Reservoir

__all__ = ["Reservoir"]
