"""Our own engine, which users know as ``"CHOLESKY"``.

It takes quadratic programs, with second-order and exponential cones. Its methods (`sweeps`,
`interior_point`, `active_set`, and with cones `primal_dual` and `multipliers`) solve one kind of
linear system (`system`, `cone_terms`) with one factorisation (`factor`, in the order of `layout`).
"""
