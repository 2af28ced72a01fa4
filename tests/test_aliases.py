"""No kernel may overwrite an array that it still reads through `materialised`. See that function for the cause."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxipm
from jaxipm.backend.fusion import materialised

NAME = r"%[\w.-]+"
INSTRUCTION = re.compile(rf"^  (?:ROOT )?({NAME}) = (\S+) ([a-z-]+)\((.*?)\)(.*)$", re.MULTILINE)
MOVES_ENTRIES = {"gather", "slice", "dynamic-slice", "concatenate", "pad", "broadcast", "transpose", "reduce"}


def moved_parameters(computation):
    """The numbers of the parameters that some entry of the result reads at another place than its own."""
    sources, moved = {}, set()
    for name, _, operation, operands, _ in INSTRUCTION.findall(computation):
        inherited = [sources.get(each, set()) for each in re.findall(NAME, operands)]
        sources[name] = {int(operands)} if operation == "parameter" else set().union(*inherited)
        moved |= sources[name] if operation in MOVES_ENTRIES else set()
    return moved


def hazards(program):
    """The fusions that read an array of their own shape in place, and elsewhere through a second name."""
    computations = dict(re.findall(rf"^({NAME}) (.*?)^}}", program, re.DOTALL | re.MULTILINE))
    originals = dict(re.findall(rf"({NAME}) = \S+ call\(({NAME})\), to_apply=%materialised", program))
    shapes, found = dict(re.findall(rf"({NAME}) = (\S+)", program)), []
    for name, shape, operation, operands, rest in INSTRUCTION.findall(program):
        names = re.findall(NAME, operands)
        for number, alias in enumerate(names if operation == "fusion" else []):
            original = originals.get(alias)
            while original in originals:
                original = originals[original]
            if original in names and shapes[original] == shape:
                moved = moved_parameters(computations[re.search(f"calls=({NAME})", rest)[1]])
                found += [name] * (number in moved and names.index(original) not in moved)
    return found


def test_the_hazard_is_seen():
    def risky(v):
        w = jnp.sort(v)
        return w + materialised(w)[np.array([3, 0, 1, 7, 2, 6, 4, 5])]

    assert hazards(jax.jit(risky).lower(np.ones(8)).compile().as_text())


@pytest.mark.slow
def test_a_badly_scaled_qp_with_a_short_sparse_hessian():
    """Its careful stage takes the diagonal's product with x and the coupling's in one expression."""
    n, rng = 30, np.random.default_rng(0)
    P, A = 3 * np.eye(n) + np.eye(n, k=1) + np.eye(n, k=-1), np.eye(n - 1, n) - np.eye(n - 1, n, k=1)
    c, b = rng.normal(size=n), np.full(n - 1, 0.1)

    def sparse(values, pattern):
        return jaxipm.Sparse(values[pattern != 0], *np.nonzero(pattern), pattern.shape)

    def objective(unit):
        scaled_P, scaled_A = sparse(P * unit[None] * unit[:, None], P), sparse(A * unit[None], A)
        return jaxipm.quadprog(scaled_P, c * unit, A_ub=scaled_A, b_ub=b).fun

    compiled = jax.jit(objective).lower(np.ones(n)).compile()
    assert not hazards(compiled.as_text())
    found = [compiled(10 ** rng.uniform(-5, 5, n)) for _ in range(20)]
    np.testing.assert_allclose(found, compiled(np.ones(n)), rtol=1e-6)
