"""Read and rebuild traced programs, whose classes JAX changes between releases. Tested on 0.7.2, 0.10 and 0.12."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.extend.core.primitives import dot_general_p, jit_p

Atom: TypeAlias = Var | Literal


def opened(traced: ClosedJaxpr) -> Jaxpr:
    """The program without its constants' values. JAX 0.12 merges the two classes, and is to drop `.jaxpr`."""
    return traced if isinstance(traced, Jaxpr) else traced.jaxpr


def evaluate(jaxpr: Jaxpr, constants: Sequence[Array], *arguments: Array) -> list[Array]:
    """Run a program, or add it to the trace in progress. Only `jax.core` takes one whose constants are apart."""
    return jax.core.eval_jaxpr(jaxpr, constants, *arguments)


def variables(atoms: Iterable[Atom]) -> list[Var]:
    """Those that are not literal numbers."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def size(eqn: JaxprEqn) -> int:
    """The number of operations, counting those inside a loop or a call."""
    return sum(map(size, _inside(eqn))) or 1


def multiplies(eqn: JaxprEqn) -> bool:
    """Whether it is a matrix product, or has one inside."""
    return eqn.primitive is dot_general_p or any(map(multiplies, _inside(eqn)))


def _inside(eqn: JaxprEqn) -> Iterable[JaxprEqn]:
    return (inner for param in eqn.params.values() for inner in getattr(param, "eqns", ()))


class Spliced(NamedTuple):
    """A program's operations, ready to stand inside another."""

    eqns: list[JaxprEqn]
    outputs: list[Atom]
    constants: dict[Var, Array]


def spliced(traced: ClosedJaxpr, inputs: Sequence[Atom]) -> Spliced:
    """The program applied to `inputs`, with new variables, and with each call of a `jit(inline=True)` written out.

    Up to JAX 0.10, tracing writes such calls out. JAX 0.12 leaves that to lowering, which is too late to cut them.
    """
    jaxpr = opened(traced)
    names: dict[Var, Atom] = dict(zip(jaxpr.invars, inputs, strict=True))
    eqns: list[JaxprEqn] = []
    constants = dict(zip(jaxpr.constvars, traced.consts, strict=True))

    def renamed(atoms: Iterable[Atom]) -> list[Atom]:
        return [atom if isinstance(atom, Literal) else names.get(atom, atom) for atom in atoms]

    for eqn in jaxpr.eqns:
        if _is_inlined_late(eqn):
            inner = spliced(eqn.params["jaxpr"], renamed(eqn.invars))
            eqns += inner.eqns
            constants |= inner.constants
            names.update(zip(eqn.outvars, inner.outputs, strict=True))
        else:
            results = [Var(v.aval) for v in eqn.outvars]
            eqns.append(eqn.replace(invars=renamed(eqn.invars), outvars=results))
            names.update(zip(eqn.outvars, results, strict=True))
    return Spliced(eqns, renamed(jaxpr.outvars), constants)


def _is_inlined_late(eqn: JaxprEqn) -> bool:
    return eqn.primitive is jit_p and getattr(eqn.params["inline"], "name", None) == "JAX_LATE"
