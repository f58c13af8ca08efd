"""Our own engine, which users know as ``"CHOLESKY"``.

It takes quadratic programs, with second-order and exponential cones. Its four methods (`sweeps`,
`newton`, `interior_point` and `multipliers`) solve one kind of linear system (`system`,
`cone_terms`) with one factorisation (`factor`, in the order of `layout`).
"""
