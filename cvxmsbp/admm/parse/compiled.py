"""Build a program with CVXPY's compiler. Every use of that compiler's internals is here."""

from __future__ import annotations

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxmsbp._types import Floats, Indices
from cvxmsbp.admm.parse.split import Split, attributes, check_finite
from cvxmsbp.admm.parse.values import holding
from cvxmsbp.admm.program import Formulation, Program, Values


class InternalsChangedError(Exception):
    """The installed CVXPY does not hand over its compiled problem in the known way."""


def convex_part(split: Split) -> tuple[cp.Problem, list[tuple[cp.Variable, Indices]]]:
    """Return the convex problem, and a plain variable in it for each leaf of the outcomes.

    A concave leaf only bounds its variable. The bound is tight at a solution, since utility
    rises with every outcome.
    """
    constraints = list(split.problem.constraints)
    present = {v.id for item in (split.remainder, *constraints) for v in item.variables()}
    used = np.concatenate([np.empty(0, np.intp), *(term.columns for term in split.terms)])
    stand_ins = []
    for leaf, columns in split.reader.leaves(used):
        is_variable = isinstance(leaf, cp.Variable)
        if is_variable and leaf.id in present and not attributes(leaf):
            stand_ins.append((leaf, columns))
            continue
        variable = cp.Variable(leaf.shape)
        if leaf.is_affine():
            constraints.append(variable == leaf)
        else:
            constraints.append(variable <= leaf if leaf.is_concave() else leaf <= variable)
        stand_ins.append((variable, columns))
    # A variable seen only in an atom of weight zero must still get a value.
    present.update(v.id for constraint in constraints for v in constraint.variables())
    idle = [0 * cp.sum(v) for v in split.problem.variables() if v.id not in present]
    return cp.Problem(cp.Minimize(sum(idle, split.remainder)), constraints), stand_ins


def compile_program(split: Split) -> Formulation:
    """Compile the convex part once. Raises `InternalsChangedError` if it cannot be read."""
    problem, stand_ins = convex_part(split)
    try:
        # Some atoms compile differently, or not at all, once their variables have values.
        with holding(split.problem, {}):
            formulation = _read_compiled(problem, stand_ins, split.reader.width)
        height, width = formulation.program.rows.shape
        formulation.restore(np.zeros(width), np.zeros(height))
    except (AttributeError, ImportError, IndexError, KeyError, TypeError) as error:
        raise InternalsChangedError(f"{type(error).__name__}: {error}") from error
    program = formulation.program
    check_finite("The problem", program.linear, program.rows.data, program.offset)
    return formulation


def _read_compiled(
    problem: cp.Problem, stand_ins: list[tuple[cp.Variable, Indices]], leaf_width: int
) -> Formulation:
    from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, ignore_dpp=True, solver_opts={})
    position = np.full(leaf_width, -1)
    for variable, columns in stand_ins:
        position[columns] = data["param_prob"].var_id_to_col[variable.id] + np.arange(columns.size)

    def invert(x: Floats, multipliers: Floats) -> cp.reductions.Solution:
        raw = SimpleNamespace(
            status="Solved", x=x, z=multipliers, obj_val=0.0, solve_time=0.0, iterations=0
        )
        return chain.invert(raw, inverse)

    def restore(x: Floats, multipliers: Floats) -> Values:
        solution = invert(x, multipliers)
        return solution.primal_vars, solution.dual_vars

    dims, (height, width) = data["dims"], data["A"].shape
    flat_rows = dims.zero + dims.nonneg
    lower = np.full(height, -np.inf)
    lower[dims.zero : flat_rows] = 0.0
    offset = -np.asarray(data["b"], dtype=float)
    rows = sp.csr_matrix(data["A"])
    # An infinite variable bound becomes the empty inequality 0 <= 0.
    unbounded = np.isneginf(offset) & (lower == 0)
    rows.data[np.repeat(unbounded, np.diff(rows.indptr))] = offset[unbounded] = 0.0
    rows.eliminate_zeros()
    quadratic = sp.csr_matrix(data.get("P", (width, width)))
    program = Program(
        quadratic=(quadratic + quadratic.T) / 2,
        linear=np.asarray(data["c"], dtype=float),
        constant=float(invert(np.zeros(width), np.zeros(height)).opt_val),
        rows=rows,
        offset=offset,
        lower=lower,
        upper=np.full(height, np.inf),
        conic=slice(flat_rows, height),
        cones=dims_to_solver_cones(dims)[(dims.zero > 0) + (dims.nonneg > 0) :],
    )
    return Formulation(program, position, restore)
