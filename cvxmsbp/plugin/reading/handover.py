"""Hand CVXPY the atoms and cones that the reader does not know.

Each is handed over one level deep: its arguments are replaced by fresh plain variables, the
*stand-ins*. CVXPY turns those small pieces into cones, and the stand-ins are then replaced by the
forms that they stood for. So CVXPY's compiler never sees the user's own variables or Parameters,
whose copies and caches it can misread. Every use of that compiler is here.
"""

from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats, Indices
from cvxmsbp.convex.program import Cone
from cvxmsbp.errors import ProblemError
from cvxmsbp.plugin.evaluation import (
    OPAQUE,
    attributes,
    check_not_deep_copied,
    describe,
    holding,
    kind,
)
from cvxmsbp.plugin.reading.forms import Form, selection, stack
from cvxmsbp.plugin.reading.quadratics import curvature_of
from cvxmsbp.plugin.reading.reader import Leaf, Reader


class Compiled(NamedTuple):
    """What was handed over, in the reader's columns. It costs ``z'Pz / 2 + q'z + constant``."""

    z: Form
    quadratic: sp.csr_matrix
    linear: Floats
    constant: float
    rows: Form
    """Equalities, then inequalities, then the rows of the cones."""
    lower: Floats
    cones: tuple[Cone, ...]
    new_columns: Indices
    duals: Callable[[Floats], dict[int, Any]]
    """From the rows' multipliers to the dual values of the constraints, by their ids."""


class Handover:
    """Collects the pieces, and compiles them in one call.

    `read` returns an expression's form, and sees to the leaves in it.

    Attributes
    ----------
    items : list
        The user's atoms and constraints that were handed over.
    domains : list of Form
        Entries that must be at most zero for those atoms to have a value.
    """

    def __init__(self, reader: Reader, read: Callable[[cp.Expression], Form]) -> None:
        self._reader = reader
        self._read = read
        self._stand_ins: list[tuple[cp.Variable, Form]] = []
        self._originals: dict[int, cp.Variable] = {}
        self._costs: list[cp.Expression] = []
        self._constraints: list[cp.Constraint] = []
        self._copies: dict[int, int] = {}
        self.items: list[Any] = []
        self.domains: list[Form] = []

    def add_cost(self, leaf: Leaf, costs: Floats) -> None:
        """Add a leaf to the objective."""
        copy = self._copy(leaf)
        for side in (costs > 0, costs < 0, costs == 0):
            if side.any():
                entries = copy if side.all() else copy[np.flatnonzero(side)]
                self._costs.append(costs[side] @ entries)

    def define(self, leaf: Leaf) -> None:
        """Bound a leaf's columns by its atom, on the side that its curvature allows."""
        copy = self._copy(leaf)
        bound = self._stand_in(selection(leaf.columns), copy.shape)
        if copy.is_affine():
            self._constraints.append(copy == bound)
        else:
            self._constraints.append(copy <= bound if copy.is_convex() else bound <= copy)

    def constrain(self, constraint: cp.Constraint) -> None:
        """Add a cone constraint."""
        self.items.append(constraint)
        args = [self._stand_in(self._read(arg), arg.shape) for arg in constraint.args]
        # The last item of a constraint's data is its id, which the copy must not share.
        copy = type(constraint)(*args, *constraint.get_data()[:-1])
        self._copies[constraint.id] = copy.id
        self._constraints.append(copy)

    def compile(self) -> Compiled:
        """Compile all the pieces for Clarabel, and read the result."""
        problem = cp.Problem(cp.Minimize(sum(self._costs)), self._constraints)
        if not problem.is_dcp():
            listed = ", ".join(map(describe, self.items))
            raise ProblemError(f"One of {listed} is not convex as it is used. Check its sign.")
        # Some atoms compile differently, or not at all, once their variables have values.
        with holding(list(self._originals.values()), {}):
            data, chain, inverse = problem.get_problem_data(
                cp.CLARABEL, ignore_dpp=True, solver_opts={}
            )
        height, width = data["A"].shape

        def invert(x: Floats, multipliers: Floats) -> Any:
            raw = SimpleNamespace(
                status="Solved", x=x, z=multipliers, obj_val=0.0, solve_time=0.0, iterations=0
            )
            return chain.invert(raw, inverse)

        def duals(multipliers: Floats) -> dict[int, Any]:
            if not self._copies:
                return {}
            found = invert(np.zeros(width), multipliers).dual_vars
            return {own: found[copy] for own, copy in self._copies.items() if copy in found}

        # Mapping the column numbers back shows where CVXPY put each stand-in.
        numbered = invert(np.arange(width, dtype=float), np.zeros(height))
        places = [
            np.ravel(numbered.primal_vars[variable.id], order="F").astype(np.intp)
            for variable, _ in self._stand_ins
        ]
        others = np.setdiff1d(np.arange(width), np.concatenate(places))
        new_columns = self._reader.new_columns(others.size)
        forms = [form for _, form in self._stand_ins] + [selection(new_columns)]
        z = stack(forms).take(np.concatenate([*places, others]).argsort())

        dims = data["dims"]
        lower = np.full(height, -np.inf)
        lower[dims.zero : dims.zero + dims.nonneg] = 0.0
        rows = z.then(sp.csr_matrix(data["A"]))
        quadratic = sp.csr_matrix(data.get("P", (width, width)))
        return Compiled(
            z=z,
            quadratic=(quadratic + quadratic.T) / 2,
            linear=np.asarray(data["c"], dtype=float),
            constant=float(numbered.opt_val),
            rows=rows._replace(offset=rows.offset - data["b"]),
            lower=lower,
            cones=_cones(dims),
            new_columns=new_columns,
            duals=duals,
        )

    def _stand_in(self, form: Form, shape: tuple[int, ...]) -> cp.Variable:
        self._stand_ins.append((cp.Variable(shape), form))
        return self._stand_ins[-1][0]

    def _copy(self, leaf: Leaf) -> cp.Expression:
        """Return the leaf's atom of stand-ins, as a vector."""
        node = leaf.node
        self.items.append(node)
        if leaf.whole or kind(node) in OPAQUE:
            copy = self._tied(node)
        elif kind(node) == "quadform" and node.args[1].is_constant():
            copy = self._as_squares(node)
        else:
            copy = self._of_stand_ins(node)
        return cp.reshape(copy, (node.size,), order="F")

    def _of_stand_ins(self, node: cp.Expression) -> cp.Expression:
        """Return the atom of stand-ins, unless it needs its arguments' sign or symmetry."""
        self._note_domain(node)
        arguments = [self._argument(arg) for arg in node.args]
        # CVXPY's perspective asserts the sign of its second argument.
        with suppress(ValueError, AssertionError):
            copy = node.copy(arguments)
            if copy.is_convex() or copy.is_concave():
                return copy
        unused = set(map(id, arguments))
        self._stand_ins = [pair for pair in self._stand_ins if id(pair[0]) not in unused]
        return self._tied(node)

    def _argument(self, arg: cp.Expression) -> cp.Expression:
        if arg.is_constant():
            return cp.Constant(self._reader.constant(arg))
        return self._stand_in(self._read(arg), arg.shape)

    def _tied(self, node: cp.Expression) -> cp.Expression:
        """Return `node` itself, with each of its variables tied to a stand-in.

        Clarabel takes no integer variable, so one of those gives way to a continuous twin.
        """
        check_not_deep_copied(node)
        twins = {}
        for variable in filter(self._reader.knows, node.variables()):
            if {"integer", "boolean"} & set(attributes(variable)):
                sign = {"nonneg": variable.is_nonneg(), "nonpos": variable.is_nonpos()}
                twins[id(variable)] = cp.Variable(variable.shape, **sign)
                self._constraints.append(self._argument(variable) == twins[id(variable)])
            elif variable.id not in self._originals:
                self._originals[variable.id] = variable
                self._constraints.append(self._argument(variable) == variable)
        try:
            return node.tree_copy(twins) if twins else node
        except ValueError as error:
            raise ProblemError(
                f"{describe(node)} has no meaning between whole values. Write it as linear "
                "constraints, such as 1 - z for Not(z), and z + y >= 1 for Or(z, y)."
            ) from error

    def _as_squares(self, node: cp.Expression) -> cp.Expression:
        argument, matrix = node.args
        curvature = curvature_of(self._reader.constant(matrix), argument.size)
        if not curvature.sign:
            raise ProblemError(
                f"The matrix in {describe(node)} is indefinite. Repair it, for instance with "
                "cvxmsbp.portfolio.risk."
            )
        form = self._read(argument)
        if curvature.root is None:
            wrapped = cp.psd_wrap(curvature.sign * curvature.matrix)
            return curvature.sign * cp.quad_form(self._stand_in(form, (form.size,)), wrapped)
        roots = form.then(curvature.root) if curvature.root.shape[0] else form.times(0.0)
        return curvature.sign * cp.sum_squares(self._stand_in(roots, (roots.size,)))

    def _note_domain(self, node: cp.Expression) -> None:
        if all(arg.is_affine() for arg in node.args):
            bounds = [rule.expr for rule in node._domain() if kind(rule) == "inequality"]
            self.domains += [self._read(bound) for bound in bounds if bound.is_affine()]


def _cones(dims: Any) -> tuple[Cone, ...]:
    """Return the cones in the order in which CVXPY gives them to Clarabel."""
    return (
        *(Cone("second-order", int(size)) for size in dims.soc),
        *(Cone("semidefinite", order * (order + 1) // 2, order) for order in dims.psd),
        *[Cone("exponential", 3)] * dims.exp,
        *(Cone("power", 3, (float(alpha), 1 - float(alpha))) for alpha in dims.p3d),
        *(Cone("general power", len(a) + 1, tuple(a)) for a in getattr(dims, "pnd", [])),
    )
