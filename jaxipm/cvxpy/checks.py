"""What a `Layer` asks of its problem."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

import cvxpy as cp

Leaf = TypeVar("Leaf", cp.Parameter, cp.Variable)


def check_problem(problem: cp.Problem) -> None:
    """Refuse a problem that CVXPY cannot reduce once for all values, or that is not real and continuous."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, got {type(problem).__name__}")
    if not problem.variables():
        raise ValueError("the problem has no variables")
    if problem.is_mixed_integer() or any(isinstance(each, cp.FiniteSet) for each in problem.constraints):
        raise ValueError("the problem has integer variables, and jaxipm solves continuous LPs only")
    for leaf in [*problem.variables(), *problem.parameters()]:
        if leaf.is_complex():
            raise ValueError(f"{leaf.name()!r} is complex: write its real and imaginary parts separately")
    if not problem.is_dcp():
        raise ValueError(
            f"the problem is not linear, nor convex by CVXPY's rules (DCP){_culprit(problem, dpp=False)}. "
            "If a parameter multiplies abs, max or a norm, declare its sign, as with nonneg=True"
        )
    if not problem.is_dpp():
        raise ValueError(
            f"the problem is not DPP{_culprit(problem, dpp=True)}. Its data must be affine in the parameters: "
            "make a product or quotient of parameters a parameter of its own, and compute its value in JAX"
        )


def leaves(given: Iterable[Leaf], name: str, kind: type[Leaf], known: Sequence[Leaf]) -> list[Leaf]:
    """The argument `name` as a list of the problem's own parameters or variables."""
    if isinstance(given, cp.Expression | set) or not isinstance(given, Iterable):
        raise TypeError(f"{name} must be a list of cvxpy.{kind.__name__}, got {type(given).__name__}")
    listed, ids = list(given), {leaf.id for leaf in known}
    for position, leaf in enumerate(listed):
        if not isinstance(leaf, kind):
            raise TypeError(f"{name}[{position}] must be a cvxpy.{kind.__name__}, got {type(leaf).__name__}")
        if leaf.id not in ids:
            raise ValueError(f"{name}[{position}], {leaf.name()!r}, does not occur in the problem")
    return listed


def check_complete(problem: cp.Problem, parameters: Sequence[cp.Parameter]) -> None:
    """Each of the problem's parameters must be listed exactly once."""
    ids = [parameter.id for parameter in parameters]
    for parameter in problem.parameters():
        if parameter.id not in ids:
            raise ValueError(
                f"the problem's parameter {parameter.name()!r} is missing from parameters: "
                "list it, or put a constant in its place"
            )
        if ids.count(parameter.id) > 1:
            raise ValueError(f"parameters lists {parameter.name()!r} more than once")


def needed_signs(problem: cp.Problem, parameters: Sequence[cp.Parameter]) -> list[int]:
    """For each parameter, the declared sign on which the problem's convexity rests: 1, -1, or 0 for none."""
    signs: list[int] = []
    unsigned: dict[int, cp.Parameter] = {}
    for parameter in parameters:
        sign = int(parameter.is_nonneg()) - int(parameter.is_nonpos())
        trial = unsigned | {id(parameter): cp.Parameter(parameter.shape)}
        parts = [problem.objective, *problem.constraints]
        if sign and all(part.tree_copy(trial).is_dcp(dpp=True) for part in parts):
            sign, unsigned = 0, trial
        signs.append(sign)
    return signs


def _culprit(problem: cp.Problem, dpp: bool) -> str:
    if not problem.objective.is_dcp(dpp=dpp):
        return ", because of its objective"
    for position, constraint in enumerate(problem.constraints):
        if not constraint.is_dcp(dpp=dpp):
            return f", because of constraints[{position}]"
    return ""
