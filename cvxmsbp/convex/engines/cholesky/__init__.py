"""Our own engine for programs without cones, which users know as ``"CHOLESKY"``.

Its three methods (`sweeps`, `interior_point`, `active_set`) solve one kind of linear system
(`system`) with one factorisation (`factor`). Only `engine` is used from outside this package.
"""
