"""`jaxipm benchmark` knows the right answers, and notices wrong ones."""

import numpy as np
import pytest
from scipy import optimize

from jaxipm.cli import benchmark, main


@pytest.mark.parametrize("name", benchmark.FAMILIES)
def test_the_known_values_are_optimal(name):
    own, shared, optimum = benchmark.FAMILIES[name](3, np.random.default_rng(0))
    found = [optimize.linprog(**shared, **{key: array[k] for key, array in own.items()}).fun for k in range(3)]
    np.testing.assert_allclose(found, optimum, atol=1e-9)


@pytest.mark.slow
def test_a_wrong_answer_is_counted_and_fails_the_command(monkeypatch, capsys):
    family = benchmark.FAMILIES["paths"](8, np.random.default_rng(0))
    family.optimum[3] += 0.1
    monkeypatch.setattr(benchmark, "FAMILIES", {"paths": lambda batch, rng: family})
    monkeypatch.setattr(benchmark, "AGREEMENT", {"float64": 1e-6})
    assert main(["benchmark", "--batch", "8"]) == 1
    assert "| 100.00% | 1 |" in capsys.readouterr().out
