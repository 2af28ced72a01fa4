"""How a solve ended."""

import enum


class Status(enum.IntEnum):
    """The outcome of one problem. Codes 0 to 4 are SciPy's.

    >>> Status(2).name
    'INFEASIBLE'
    """

    OPTIMAL = 0
    ITERATION_LIMIT = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    NUMERICAL_ERROR = 4
    INVALID_INPUT = 5


# Codes that live only inside a solve. They are negative, so that none can pass for a Status.
RUNNING = -1  # Not decided yet.
RAY = -2  # The cost falls along a verified ray: the problem is unbounded if it is feasible.
CENTRE = -3  # The problem has an optimum, and its central point is still to be found.
VERTEX = -4  # The problem has an optimum, and a vertex is still to be found.
# This one is decided, and is shown as INVALID_INPUT.
NOT_CONVEX = 6
