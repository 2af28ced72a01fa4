"""Compile a function as a few CPU kernels of moderate size.

XLA dispatches a kernel per operation, which costs more than a tile's arithmetic. A single kernel removes that, but the
time to compile one grows faster than its size. So the function is traced and cut: an outermost loop that is too large
stays outside, and each run of other operations, in it or around it, becomes one kernel. Inner loops are never cut,
since their steps can be as short as a dispatch.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jax.extend.core.primitives import dynamic_update_slice_p, while_p

from jaxipm.backend import fusion

# The most operations, as traced, in one kernel, and in a constant that each kernel makes for itself so as to fold it.
LARGEST, LARGEST_CONSTANT = 1200, 8


class _Piece(NamedTuple):
    eqns: list[JaxprEqn]
    results: list[Any]


def in_kernels(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, compiled in this way. It may use only what `fusion.one_kernel` allows."""

    def call(*arguments: Any) -> Any:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = _Scope(traced.jaxpr, {}, {}).run(traced, [], jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call if fusion.ONE_KERNEL else function


def _size(eqn: JaxprEqn) -> int:
    return sum(_size(inner) for param in eqn.params.values() for inner in getattr(param, "eqns", ())) or 1


def _variables(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _shape(atom: Any) -> tuple[int, ...]:
    return atom.aval.shape


def _cut(eqns: Sequence[JaxprEqn], outputs: Sequence[Any]) -> list[_Piece]:
    """Runs of the operations that the outputs need, each with the results that are read after it."""
    pieces: list[_Piece] = []
    read, read_later, room = set(_variables(outputs)), set(), 0
    for eqn in reversed(eqns):
        if read.isdisjoint(eqn.outvars):
            continue
        size = _size(eqn)
        if size > room:
            pieces.append(_Piece([], []))
            read_later, room = set(read), LARGEST
        room -= size
        pieces[-1].eqns.append(eqn)
        pieces[-1].results.extend(v for v in eqn.outvars if v in read_later)
        read.update(_variables(eqn.invars))
    return [_Piece(eqns[::-1], results) for eqns, results in reversed(pieces)]


def _updated(piece: _Piece) -> set[Any]:
    """The arrays that become a result of the piece by changes in place."""
    arrays = set(piece.results)
    for eqn in reversed(piece.eqns):
        partial = eqn.primitive is dynamic_update_slice_p and _shape(eqn.invars[0]) != _shape(eqn.invars[1])
        if partial or eqn.primitive is while_p:
            old = eqn.invars[:1] if partial else eqn.invars[-len(eqn.outvars) :]
            arrays.update(_variables(a for a, b in zip(old, eqn.outvars, strict=True) if b in arrays))
    return arrays


@dataclasses.dataclass
class _Scope:
    """The values of a traced function's variables, or for its constants, the operations that make them."""

    jaxpr: Any
    values: dict[Any, Any]
    constants: dict[Any, JaxprEqn]

    def run(self, traced: Any, outer: Sequence[Any], arguments: Sequence[Any]) -> list[Any]:
        """The outputs of a jaxpr, whose inputs are some variables from outside it and then the arguments."""
        jaxpr, eqns = traced.jaxpr, []
        names = dict(zip(jaxpr.invars, outer, strict=False))
        given = [*jaxpr.constvars, *jaxpr.invars[len(outer) :]]
        self.values.update(zip(given, [*traced.consts, *arguments], strict=True))

        def renamed(atoms: Iterable[Any]) -> list[Any]:
            return [atom if isinstance(atom, Literal) else names.get(atom, atom) for atom in atoms]

        for eqn in (eqn.replace(invars=renamed(eqn.invars)) for eqn in jaxpr.eqns):
            if all(v in self.constants for v in _variables(eqn.invars)) and _size(eqn) <= LARGEST_CONSTANT:
                self.constants.update(dict.fromkeys(eqn.outvars, eqn))
            else:
                eqns.append(eqn)
        for piece in _cut(eqns, renamed(jaxpr.outvars)):
            if jaxpr is self.jaxpr and piece.eqns[0].primitive is while_p and _size(piece.eqns[0]) > LARGEST:
                self.values.update(zip(piece.eqns[0].outvars, self._loop(piece.eqns[0]), strict=True))
            else:
                function, inputs = self._function(piece)
                updated = _updated(piece)
                kernel = fusion.one_kernel(function, [v in updated for v in inputs])
                self.values.update(zip(piece.results, kernel(*(self.values[v] for v in inputs)), strict=True))
        return self._read(renamed(jaxpr.outvars))

    def _loop(self, eqn: JaxprEqn) -> list[Any]:
        body = eqn.params["cond_nconsts"]
        carry = body + eqn.params["body_nconsts"]

        def inside(name: str, outer: Sequence[Any], state: list[Any]) -> list[Any]:
            return _Scope(self.jaxpr, {**self.values}, {**self.constants}).run(eqn.params[name], outer, state)

        return lax.while_loop(
            lambda state: inside("cond_jaxpr", eqn.invars[:body], state)[0],
            lambda state: inside("body_jaxpr", eqn.invars[body:carry], state),
            self._read(eqn.invars[carry:]),
        )

    def _read(self, atoms: Sequence[Any]) -> list[Any]:
        function, inputs = self._function(_Piece([], list(atoms)))
        return function(*(self.values[v] for v in inputs))

    def _function(self, piece: _Piece) -> tuple[Callable[..., list[Any]], list[Any]]:
        """A function for the piece's results, and the variables that it takes."""
        eqns, inputs, known = [], [], set()

        def include(eqn: JaxprEqn) -> None:
            require(eqn.invars)
            eqns.append(eqn)
            known.update(eqn.outvars)

        def require(atoms: Iterable[Any]) -> None:
            for v in _variables(atoms):
                if v in self.constants and v not in known:
                    include(self.constants[v])
                elif v not in known:
                    inputs.append(v)
                    known.add(v)

        for eqn in piece.eqns:
            include(eqn)
        require(piece.results)
        jaxpr = self.jaxpr.replace(constvars=[], invars=inputs, outvars=piece.results, eqns=eqns)
        return lambda *arguments: jax.core.eval_jaxpr(jaxpr, [], *arguments), inputs
