"""The steps of a pass over partitions, and how they depend on each other.

Nothing here needs dask. `mergeable.dask` makes the steps into a dask graph, and the command can run
the same ones on threads, with the same result.
"""
