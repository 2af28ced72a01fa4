"""Other solvers, each set up to do its best. `prepare(arguments)` returns a call that gives every objective."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

from benchmarks.workloads import Arguments, select, size, varying

TOL = 1e-8
Run = Callable[[], Any]


class Full(NamedTuple):
    """One problem with nothing left out."""

    c: Any
    A_ub: Any
    b_ub: Any
    A_eq: Any
    b_eq: Any
    lb: np.ndarray
    ub: np.ndarray


def _full(one: Arguments) -> Full:
    n = one["c"].shape[-1]
    bounds = one.get("bounds", (0, None))
    lb, ub = bounds.T if isinstance(bounds, np.ndarray) else bounds
    empty = {"A_ub": np.zeros((0, n)), "b_ub": np.zeros(0), "A_eq": np.zeros((0, n)), "b_eq": np.zeros(0)}
    sides = np.full(n, -np.inf if lb is None else lb, float), np.full(n, np.inf if ub is None else ub, float)
    return Full(one["c"], *(one.get(name, default) for name, default in empty.items()), *sides)


def _problems(arguments: Arguments) -> list[Full]:
    return [_full(select(arguments, i)) for i in range(size(arguments))]


def _inequalities(p: Full, xp: Any, lower: bool = True) -> tuple[Any, Any]:
    """The rows of A_ub, followed by the finite bounds as rows."""
    low, high, eye = np.isfinite(p.lb) & lower, np.isfinite(p.ub), np.eye(len(p.lb))
    return xp.concatenate([p.A_ub, -eye[low], eye[high]]), xp.concatenate([p.b_ub, -p.lb[low], p.ub[high]])


def mapped(arguments: Arguments, solve_one: Callable[[Arguments], Any]) -> functools.partial[Any]:
    """`solve_one` under jit and vmap, with the arrays that vary as its inputs."""
    inputs = {name: jax.tree.map(jnp.asarray, arguments[name]) for name in varying(arguments)}
    return functools.partial(jax.jit(jax.vmap(lambda own: solve_one(arguments | own))), inputs)


def highs(arguments: Arguments) -> Run:
    """One solver object without presolve, kept warm wherever the matrix is shared."""
    import highspy

    solver = highspy.Highs()
    for option, value in {"output_flag": False, "presolve": "off", "threads": 1}.items():
        solver.setOptionValue(option, value)
    for option in ("primal_feasibility_tolerance", "dual_feasibility_tolerance"):
        solver.setOptionValue(option, TOL)

    def model(p: Full) -> Any:
        lp, A = highspy.HighsLp(), sparse.csc_array(np.concatenate([p.A_ub, p.A_eq]))
        lp.num_row_, lp.num_col_ = A.shape
        lp.col_cost_, lp.col_lower_, lp.col_upper_ = p.c, p.lb, p.ub
        lp.row_lower_ = np.concatenate([np.full(len(p.b_ub), -np.inf), p.b_eq])
        lp.row_upper_ = np.concatenate([p.b_ub, p.b_eq])
        lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
        return lp

    problems, changing = _problems(arguments), set(varying(arguments))
    columns = np.arange(len(problems[0].c), dtype=np.int32)
    equalities = len(problems[0].b_ub) + np.arange(len(problems[0].b_eq), dtype=np.int32)

    def change(p: Full) -> None:
        if "c" in changing:
            solver.changeColsCost(len(columns), columns, p.c)
        if "b_eq" in changing:
            solver.changeRowsBounds(len(equalities), equalities, p.b_eq, p.b_eq)

    if changing <= {"c", "b_eq"}:
        solver.passModel(model(problems[0]))
        load, items = change, problems
    else:
        load, items = solver.passModel, [model(p) for p in problems]

    def solve(item: Any) -> float:
        load(item)
        solver.run()
        return solver.getObjectiveValue()

    return lambda: np.array([solve(item) for item in items])


def _at_tolerance(solver: Any) -> Any:
    for setting in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, setting, TOL)
    return solver


def sparse_piqp(arguments: Arguments) -> Run:
    """The sparse back end, set up once and then updated."""
    import piqp

    def inputs(p: Full) -> dict[str, Any]:
        rows = {"A": sparse.csc_matrix(p.A_eq), "b": p.b_eq} if len(p.b_eq) else {}
        return {"c": p.c} | rows | ({"G": sparse.csc_matrix(p.A_ub), "h_u": p.b_ub} if len(p.b_ub) else {})

    solver, problems = _at_tolerance(piqp.SparseSolver()), _problems(arguments)
    first, theirs = problems[0], {"c": "c", "A_eq": "A", "b_eq": "b", "A_ub": "G", "b_ub": "h_u"}
    solver.setup(sparse.csc_matrix((len(first.c), len(first.c))), **inputs(first), x_l=first.lb, x_u=first.ub)
    changing = [theirs[name] for name in varying(arguments)]
    items = [{name: given[name] for name in changing} for given in map(inputs, problems)]

    def solve(item: dict[str, Any]) -> float:
        solver.update(**item)
        solver.solve()
        return solver.result.info.primal_obj

    return lambda: np.array([solve(item) for item in items])


def piqp(arguments: Arguments) -> Run:
    """The dense back end, with its inputs already in column order."""
    import piqp

    solver = _at_tolerance(piqp.DenseSolver())

    def inputs(p: Full) -> tuple[Any, ...]:
        eq = (np.asfortranarray(p.A_eq), p.b_eq) if len(p.b_eq) else (None, None)
        ub = (np.asfortranarray(p.A_ub), None, p.b_ub) if len(p.b_ub) else (None, None, None)
        return (np.zeros((len(p.c), len(p.c)), order="F"), p.c, *eq, *ub, p.lb, p.ub)

    def solve(item: tuple[Any, ...]) -> float:
        solver.setup(*item)
        solver.solve()
        return solver.result.info.primal_obj

    items = [inputs(p) for p in _problems(arguments)]
    return lambda: np.array([solve(item) for item in items])


def moreau(arguments: Arguments) -> Run:
    """One compiled solver for the whole batch."""
    import moreau

    problems = _problems(arguments)
    blocks = [(p, *_inequalities(p, np)) for p in problems]
    A = np.stack([np.concatenate([p.A_eq, G]) for p, G, _ in blocks])
    b = np.stack([np.concatenate([p.b_eq, h]) for p, _, h in blocks])
    c = np.stack([p.c for p in problems])
    used = (A != 0).any(axis=0)
    pattern, (m, n), equalities = sparse.csr_array(used), used.shape, len(problems[0].b_eq)
    cones = moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=m - equalities)
    settings = moreau.Settings(solver="ipm", device="cpu", batch_size=len(problems))
    solver = moreau.CompiledSolver(n, m, np.zeros(n + 1, int), [], pattern.indptr, pattern.indices, cones, settings)
    values = A[:, used]

    def run() -> np.ndarray:
        solver.setup(np.zeros((len(problems), 0)), values)
        return (solver.solve(c, b).x * c).sum(-1)

    return run


def qpax_arguments(one: Arguments) -> tuple[Any, ...]:
    """One LP as the quadratic program that qpax takes."""
    p = _full(one)
    return (jnp.zeros((len(p.lb), len(p.lb))), *map(jnp.asarray, (p.c, p.A_eq, p.b_eq)), *_inequalities(p, jnp))


def qpax(arguments: Arguments) -> functools.partial[Any]:
    """Under jit and vmap."""
    import qpax

    return mapped(arguments, lambda one: qpax.solve_qp(*qpax_arguments(one), solver_tol=TOL)[0] @ one["c"])


def linrax(arguments: Arguments) -> Run:
    """Under jit and vmap."""
    import linrax

    def solve(one: Arguments) -> Any:
        p = _full(one)
        G, h = _inequalities(p, jnp, lower=False)
        rows = {"A_ub": G, "b_ub": h} if len(h) else {}
        rows |= {"A_eq": jnp.asarray(p.A_eq), "b_eq": jnp.asarray(p.b_eq)} if len(p.b_eq) else {}
        return linrax.linprog(jnp.asarray(p.c), **rows, unbounded=bool(np.isinf(p.lb).any()))[0].x @ p.c

    return mapped(arguments, solve)


def scipy(arguments: Arguments) -> Run:
    """A Python loop over `scipy.optimize.linprog`, for orientation only."""
    return lambda: np.array([optimize.linprog(**select(arguments, i)).fun for i in range(size(arguments))], float)


PEERS = {"highs": highs, "piqp": piqp, "moreau": moreau, "qpax": qpax, "linrax": linrax}
SPARSE_PEERS = {"highs": highs, "piqp": sparse_piqp, "moreau": moreau}
