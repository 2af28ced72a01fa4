"""A sparse affine function of several arrays, as JAX evaluates it."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxipm.problem.arrays import AnyArray


class Term(NamedTuple):
    """What one argument adds: `weights * argument[sources]`, at the entries `targets`."""

    targets: np.ndarray
    sources: np.ndarray
    weights: np.ndarray


class Affine(NamedTuple):
    """A vector that is `constant` plus a term for each argument on which it depends, by the argument's position."""

    constant: np.ndarray
    terms: dict[int, Term]

    def __call__(self, arguments: Sequence[AnyArray], dtype: np.dtype) -> AnyArray:
        """The vector, with the batch axes of only those arguments that it uses: so what is shared stays shared."""
        with np.errstate(over="ignore"):
            constant = self.constant.astype(dtype)
            terms = [term._replace(weights=term.weights.astype(dtype)) for term in self.terms.values()]
        if not terms:
            return constant
        return _add_terms(constant, terms, [arguments[position] for position in self.terms])


def from_matrix(matrix: scipy.sparse.csr_array, sizes: Sequence[int]) -> Affine:
    """The function `matrix @ concatenate([*arguments, [1]])`, for flat arguments of these sizes."""
    entries = matrix.tocoo()
    terms, first = {}, 0
    for position, size in enumerate(sizes):
        own = (entries.col >= first) & (entries.col < first + size)
        if own.any():
            terms[position] = Term(entries.row[own], entries.col[own] - first, entries.data[own])
        first += size
    constant = np.zeros(matrix.shape[0])
    last = entries.col == first
    constant[entries.row[last]] = entries.data[last]
    return Affine(constant, terms)


def to_matrix(function: Affine, sizes: Sequence[int]) -> scipy.sparse.csr_array:
    """The matrix from which `from_matrix` makes this function."""
    blocks = [scipy.sparse.csr_array((len(function.constant), size)) for size in sizes]
    for position, term in function.terms.items():
        blocks[position] = scipy.sparse.csr_array((term.weights, (term.targets, term.sources)), blocks[position].shape)
    return scipy.sparse.hstack([*blocks, scipy.sparse.csr_array(function.constant[:, None])], format="csr")


@jax.jit
def _add_terms(constant: AnyArray, terms: list[Term], arguments: list[AnyArray]) -> jax.Array:
    batch = jnp.broadcast_shapes(*(argument.shape[:-1] for argument in arguments))
    total = jnp.broadcast_to(constant, batch + constant.shape)
    for term, argument in zip(terms, arguments, strict=True):
        shape = batch + term.weights.shape
        products = jnp.broadcast_to(argument[..., term.sources], shape) * jnp.broadcast_to(term.weights, shape)
        total = total.at[..., term.targets].add(products)
    return total
