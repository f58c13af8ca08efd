"""Build the convex program and the utilities of a CVXPY problem.

Quadratic terms, l1 norms and linear constraints are read straight from the expressions. That keeps
l1 costs as rows that can be soft-thresholded, and low-rank terms factored. An l1 norm anywhere
else is the sum of its argument's positive and negative parts. All other atoms go to `handover`.

Each such leaf only bounds its columns, as in CVXPY's own compiler. The rules of DCP make the bound
tight at a solution, and so does a utility, which rises with every outcome.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxmsbp._types import Floats, Indices
from cvxmsbp.admm.terms import Floor, Term, Utilities
from cvxmsbp.convex.engines.base import NEVER, Deadline
from cvxmsbp.convex.maps import AffineMap, Stack
from cvxmsbp.convex.offsets import distant_origin
from cvxmsbp.convex.program import Program
from cvxmsbp.cpt.atom import CPTUtility
from cvxmsbp.cpt.parameters import current
from cvxmsbp.cpt.probabilities import possible
from cvxmsbp.cpt.utility import RankedUtility
from cvxmsbp.errors import ProblemError
from cvxmsbp.plugin.evaluation import attributes, describe, flat, kind, marked_entries
from cvxmsbp.plugin.reading.forms import Form, add, selection, stack
from cvxmsbp.plugin.reading.handover import Compiled, Handover
from cvxmsbp.plugin.reading.quadratics import Curvature, QuadraticCosts, curvature_of
from cvxmsbp.plugin.reading.reader import L1_ATOMS, Leaf, Reader, reduction_targets
from cvxmsbp.plugin.reading.split import (
    Lifted,
    Parted,
    check_finite,
    check_problem,
    holds_atom,
    lift,
    part_floor,
    part_objective,
)

# The sign that turns a constraint's expression into t, and the least multiplier of t.
_LINEAR_CONSTRAINTS = {
    "equality": (1.0, -np.inf),
    "zero": (1.0, -np.inf),
    "inequality": (1.0, 0.0),
    "nonpos": (1.0, 0.0),
    "nonneg": (-1.0, 0.0),
}


class Argument(NamedTuple):
    """The expression that some outcomes come from, and which of its entries they are."""

    expression: cp.Expression
    entries: Indices


@dataclass(frozen=True)
class Formulation:
    """A problem as arrays in the user's units, and the way back."""

    problem: cp.Problem
    """As the user wrote it."""
    lifted: Lifted
    """The problem that was read. It has the user's variables, and may have more."""
    program: Program
    utilities: Utilities
    arguments: list[Argument]
    """One for each of ``utilities.parts``."""
    floors: list[cp.Constraint]
    """One for each of ``utilities.floors``."""
    variables: dict[int, Form]
    """Each variable's entries in the program's columns, by its id."""
    integers: Indices
    """The columns that take whole values."""
    duals: Callable[[Floats], dict[int, Any]]
    """From the rows' multipliers to the dual values of the other constraints, by their ids."""
    domain: Form
    """Entries that must be at most zero for the atoms to have a value."""
    handed_over: list[Any]
    doubts: list[str]
    """Reasons why no answer can be called optimal."""

    def values(self, x: Floats) -> dict[int, Floats]:
        """Return each variable's value at the program's `x`, by its id."""
        return {
            variable.id: self.variables[variable.id].apply(x).reshape(variable.shape, order="F")
            for variable in self.lifted.problem.variables()
        }


def formulate(problem: cp.Problem, plain: bool = False, deadline: Deadline = NEVER) -> Formulation:
    """Read `problem`, or raise a `ProblemError`. The problem is only read.

    With `plain`, CVXPY compiles every expression, and only the atoms' weights are read here.
    At the `deadline`, a `SolveError` is raised.
    """
    check_problem(problem)
    lifted = lift(problem, deadline)
    found = _Builder(lifted, plain, deadline).build(problem)
    terms = [term for term, _ in found.utilities.placed]
    gains = [
        AffineMap(t.outcomes.columns, t.outcomes.matrix, t.outcomes.offset - t.reference)
        for t in terms
    ]
    origin = distant_origin(found.program, Stack(gains, found.program.width))
    return found if origin is None else _Builder(lifted, plain, deadline, origin).build(problem)


class _Builder:
    def __init__(
        self, lifted: Lifted, plain: bool, deadline: Deadline, origin: Floats | None = None
    ) -> None:
        self._lifted = lifted
        self._plain = plain
        self._reader = Reader(lifted.problem.variables(), deadline, origin)
        self._handover = Handover(self._reader, self._read)
        self._quadratics = QuadraticCosts()
        self._curvatures: dict[int, tuple[Any, Curvature]] = {}
        self._defined: dict[int, Indices] = {}
        self._rows: list[Form] = []
        self._lower = [np.empty(0)]
        self._upper = [np.empty(0)]
        self._height = 0
        self._first_rows: dict[int, int] = {}
        self._integers = [np.empty(0, np.intp)]
        self._doubts: list[str] = []

    def build(self, original: cp.Problem) -> Formulation:
        problem = self._lifted.problem
        reader = self._reader
        objective = part_objective(problem, reader)
        on_utility = [c for c in problem.constraints if not c.is_dcp() and holds_atom(c)]
        parted_rules = [(rule, part_floor(rule, reader)) for rule in on_utility]
        floors = [parted for _, parted in parted_rules if parted.atoms]
        if self._plain:
            reader.implied.clear()

        for constraint in problem.constraints:
            if constraint.is_dcp():
                self._add_constraint(constraint)
        for rule, parted in parted_rules:
            if not parted.atoms:
                self._add_linear(rule, self._require(self._convex_part(parted)), 0.0)
        for variable in problem.variables():
            self._add_attributes(variable)
        atoms = [atom for parted in (objective, *floors) for atom, _ in parted.atoms]
        outcomes = {id(atom): self._top(atom.args[0]) for atom in atoms}
        thresholds = [self._require(self._convex_part(parted)) for parted in floors]
        self._add_objective(self._convex_part(objective))
        while reader.implied:
            self._add_constraint(reader.implied.pop())
        first_handed = self._height
        compiled = self._compile()

        used = np.arange(reader.width) < reader.variable_width
        for columns in (*self._defined.values(), *([compiled.new_columns] if compiled else [])):
            used[columns] = True
        place = used.cumsum() - 1
        arguments: list[Argument] = []

        def terms(parted: Parted) -> tuple[Term, ...]:
            made = [_term(a, w, outcomes[id(a)].renumbered(place)) for a, w in parted.atoms]
            arguments.extend(argument for _, argument in made)
            return tuple(term for term, _ in made)

        in_objective = terms(objective)
        in_floors = []
        for parted, threshold in zip(floors, thresholds, strict=True):
            in_floors.append(Floor(terms(parted), threshold.renumbered(place).as_map()))
            arguments.append(Argument(parted.convex, np.arange(1)))

        def duals(multipliers: Floats) -> dict[int, Any]:
            found = compiled.duals(multipliers[first_handed:]) if compiled else {}
            for constraint in problem.constraints:
                if (first := self._first_rows.get(constraint.id)) is not None:
                    own = multipliers[first : first + constraint.size]
                    found[constraint.id] = own.reshape(constraint.shape, order="F")[()]
            return found

        return Formulation(
            problem=original,
            lifted=self._lifted,
            program=self._program(place, int(used.sum()), compiled),
            utilities=Utilities(in_objective, tuple(in_floors)),
            arguments=arguments,
            floors=[rule for rule, parted in parted_rules if parted.atoms],
            variables={variable.id: reader.read(variable) for variable in problem.variables()},
            integers=np.unique(np.concatenate(self._integers)),
            duals=duals,
            domain=stack(self._handover.domains).renumbered(place),
            handed_over=self._handover.items,
            doubts=self._doubts,
        )

    def _read(self, expression: cp.Expression) -> Form:
        return self._require(self._reader.read(expression))

    def _top(self, expression: cp.Expression) -> Form:
        """Read a whole constraint, or the whole argument of an atom."""
        reader = self._reader
        return self._require((reader.read_whole if self._plain else reader.read)(expression))

    def _convex_part(self, parted: Parted) -> Form:
        return self._reader.read_whole(parted.convex) if self._plain else parted.form

    def _require(self, form: Form) -> Form:
        """Tie the columns of each leaf in `form` to its atom."""
        for leaf in self._reader.leaves(form):
            if leaf.columns[0] in self._defined:
                continue
            self._defined[leaf.columns[0]] = leaf.columns
            if leaf.equals is not None:
                named = selection(leaf.columns).times(-1.0)
                self._add_rows(add([self._require(leaf.equals), named]), -np.inf)
            elif kind(leaf.node) in L1_ATOMS and not leaf.whole:
                above, below = map(selection, np.split(leaf.columns, 2))
                self._add_rows(selection(leaf.columns).times(-1.0), 0.0)
                argument = self._read(leaf.node.args[0])
                self._add_rows(add([argument, above.times(-1.0), below]), -np.inf)
            else:
                self._handover.define(leaf)
        return form

    def _add_rows(self, form: Form, lower: Any, upper: Any = np.inf) -> None:
        self._rows.append(form)
        self._lower.append(np.full(form.size, lower))
        self._upper.append(np.full(form.size, upper))
        self._height += form.size

    def _add_constraint(self, constraint: cp.Constraint) -> None:
        if kind(constraint) not in _LINEAR_CONSTRAINTS:
            self._handover.constrain(constraint)
            return
        sign, lower = _LINEAR_CONSTRAINTS[kind(constraint)]
        self._add_linear(constraint, self._top(constraint.expr).times(sign), lower)

    def _add_linear(self, constraint: cp.Constraint, form: Form, lower: float) -> None:
        self._first_rows[constraint.id] = self._height
        self._add_rows(form, lower)

    def _add_attributes(self, variable: cp.Variable) -> None:
        for name in attributes(variable):
            if name in ("nonneg", "pos"):
                self._add_bound(variable, 0.0, -1.0)
            elif name in ("nonpos", "neg"):
                self._add_bound(variable, 0.0, 1.0)
            elif name == "bounds":
                for bound, sign in zip(variable.bounds, (-1.0, 1.0), strict=True):
                    self._add_bound(variable, bound, sign)
            elif name in ("integer", "boolean"):
                chosen = marked_entries(variable, name)
                marked = self._reader.read(variable).take(np.flatnonzero(chosen))
                self._integers.append(marked.columns)
                if name == "boolean":
                    self._add_bound(variable, np.where(chosen, 0.0, -np.inf), -1.0)
                    self._add_bound(variable, np.where(chosen, 1.0, np.inf), 1.0)
            elif name in ("PSD", "NSD"):
                self._handover.constrain(cp.PSD(variable if name == "PSD" else -variable))

    def _add_bound(self, variable: cp.Variable, bound: Any, sign: float) -> None:
        if isinstance(bound, cp.Expression):
            bound = self._reader.constant(bound)
            if bound is None:
                raise ProblemError(f"A bound of {variable.name()} has no value. Set its .value.")
        bounds = flat(np.inf if bound is None else bound, variable.shape)
        form = self._reader.read(variable)
        form = form._replace(offset=form.offset - bounds)
        bounded = np.isfinite(bounds) & (form.lengths > 0)
        self._add_rows(form.take(np.flatnonzero(bounded)).times(sign), 0.0)

    def _add_objective(self, form: Form) -> None:
        costs = np.bincount(form.columns, form.values, self._reader.width).astype(float)
        for leaf in self._reader.leaves(form):
            # CVXPY 1.6 fails on a variable divisor in an objective, but not in a constraint.
            divides = kind(leaf.node) == "quad_over_lin" and not leaf.node.args[1].is_constant()
            if leaf.equals is not None or divides:
                self._require(selection(leaf.columns))
            elif leaf.columns[0] not in self._defined:
                self._add_cost(leaf, costs[leaf.columns])
                costs[leaf.columns] = 0.0
        costly = np.flatnonzero(costs)
        self._quadratics.linear.append((costly, costs[costly]))
        self._quadratics.constant += form.offset[0]

    def _add_cost(self, leaf: Leaf, costs: Floats) -> None:
        node = leaf.node
        name = "" if leaf.whole else kind(node)
        constant_rest = all(arg.is_constant() for arg in node.args[1:])
        if name in L1_ATOMS:
            prices = costs[: node.args[0].size]
            priced = np.flatnonzero(prices)
            self._add_rows(self._read(node.args[0]).take(priced), -prices[priced], prices[priced])
        elif name == "quadform" and constant_rest:
            self._add_quadratic_form(node, costs[0])
        elif name == "power" and getattr(node.p, "value", node.p) == 2:
            self._quadratics.add_squares(self._read(node.args[0]), costs)
        elif name == "quad_over_lin" and constant_rest and self._reader.constant(node.args[1]) > 0:
            weights = costs[reduction_targets(node)] / self._reader.constant(node.args[1])
            self._quadratics.add_squares(self._read(node.args[0]), weights)
        else:
            self._handover.add_cost(leaf, costs)

    def _add_quadratic_form(self, node: cp.Expression, weight: float) -> None:
        argument, matrix = node.args
        value = self._reader.constant(matrix)
        if id(value) not in self._curvatures:
            self._curvatures[id(value)] = value, curvature_of(value, argument.size)
        curvature = self._curvatures[id(value)][1]
        if curvature.sign * weight < 0 and abs(curvature.matrix).max() > 0:
            raise ProblemError(
                f"Apart from CPTUtility the objective must be DCP, and {describe(node)} has the "
                "wrong sign. CVXPY misses that where the matrix is tiny or wrapped."
            )
        if not curvature.sign and weight:
            self._doubts.append(
                f"the matrix in {describe(node)} is indefinite, so the risk term is not convex. "
                "Repair it, for instance with cvxmsbp.portfolio.risk."
            )
        self._quadratics.add_quadratic_form(self._read(argument), curvature, weight)

    def _compile(self) -> Compiled | None:
        """Add what was handed over. Its rows come last, because those of cones must."""
        if not self._handover.items:
            return None
        compiled = self._handover.compile()
        z = compiled.z
        self._add_rows(compiled.rows, compiled.lower)
        if compiled.quadratic.nnz:
            self._quadratics.add_product(z, compiled.quadratic / 2)
        self._quadratics.linear.append((z.columns, z.values * compiled.linear[z.owners]))
        self._quadratics.constant += compiled.constant + float(compiled.linear @ z.offset)
        return compiled

    def _program(self, place: Indices, width: int, compiled: Compiled | None) -> Program:
        costs = self._quadratics
        columns, slopes = map(np.concatenate, zip(*costs.linear, strict=True))
        rows = stack(self._rows).renumbered(place)
        program = Program(
            quadratic=costs.quadratic(place, width),
            squares=costs.squares(place, width),
            linear=np.bincount(place[columns], slopes, width).astype(float),
            constant=float(costs.constant),
            rows=rows.matrix(width),
            offset=rows.offset,
            lower=np.concatenate(self._lower),
            upper=np.concatenate(self._upper),
            cones=compiled.cones if compiled else (),
        )
        squares = [part.coefficients for part in program.squares.parts]
        data = program.quadratic.data, program.linear, rows.values, rows.offset
        check_finite("The problem", *data, *squares, program.squares.offset)
        return program


def _term(atom: CPTUtility, weight: float, form: Form) -> tuple[Term, Argument]:
    """Return an atom's term, without the outcomes that cannot happen."""
    check_finite("The argument of CPTUtility", form.values, form.offset)
    kept, chances = possible(atom.current_probabilities(), form.size)
    entries = np.arange(form.size)[kept]
    if entries.size < form.size:
        form = form.take(entries)
    utility = RankedUtility(current(atom.preferences), entries.size, chances)
    return Term(utility, weight, form.as_map()), Argument(atom.args[0], entries)
