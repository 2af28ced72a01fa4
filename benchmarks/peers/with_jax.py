"""The solvers that are written in JAX, under jit and vmap. Their bounds must be the same in every problem."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers.forms import TOL, Full, Run, full
from benchmarks.workloads import Arguments, varying


def mapped(arguments: Arguments, solve_one: Callable[[Arguments], Any]) -> functools.partial[Any]:
    """`solve_one` under jit and vmap, with the arrays that vary as its inputs."""
    inputs = {name: jax.tree.map(jnp.asarray, arguments[name]) for name in varying(arguments)}
    return functools.partial(jax.jit(jax.vmap(lambda own: solve_one(arguments | own))), inputs)


def _inequalities(p: Full, lower: bool = True) -> tuple[jax.Array, jax.Array]:
    """The rows of A_ub, followed by the finite bounds as rows."""
    low, high, eye = np.isfinite(p.lb) & lower, np.isfinite(p.ub), np.eye(len(p.lb))
    return jnp.concatenate([p.A_ub, -eye[low], eye[high]]), jnp.concatenate([p.b_ub, -p.lb[low], p.ub[high]])


def qpax_arguments(one: Arguments) -> tuple[jax.Array, ...]:
    """One problem as the quadratic program that qpax takes."""
    p = full(one)
    P = jnp.zeros((len(p.lb), len(p.lb))) if p.P is None else p.P
    return (*map(jnp.asarray, (P, p.c, p.A_eq, p.b_eq)), *_inequalities(p))


def qpax(arguments: Arguments) -> functools.partial[Any]:
    import qpax

    def solve(one: Arguments) -> jax.Array:
        x, *_ = qpax.solve_qp(*qpax_arguments(one), solver_tol=TOL)
        return x @ one["c"] + (x @ one["P"] @ x / 2 if "P" in one else 0)

    return mapped(arguments, solve)


def linrax(arguments: Arguments) -> Run:
    import linrax

    def solve(one: Arguments) -> jax.Array:
        p = full(one)
        # Its variables are all free or all non-negative. Any other lower bounds become rows.
        free = bool(p.lb.any())
        G, h = _inequalities(p, lower=free)
        rows = {"A_ub": G, "b_ub": h} if len(h) else {}
        rows |= {"A_eq": jnp.asarray(p.A_eq), "b_eq": jnp.asarray(p.b_eq)} if len(p.b_eq) else {}
        solution, _ = linrax.linprog(jnp.asarray(p.c), **rows, unbounded=free)
        return solution.x @ p.c

    return mapped(arguments, solve)
