"""`jaxipm demo`: the quickest way across town on ten thousand mornings, each an LP."""

import time

import jax
import numpy as np

import jaxipm

MORNINGS = 10_000
SIDE = 5  # Crossings along each side of the town.
AGREEMENT = 1e-6  # The largest relative difference from the check that counts as right.


def streets() -> list[tuple[int, int]]:
    """One-way streets, east and south, as pairs of crossings. Those into a crossing come before those out of it."""
    east = [(i, i + 1) for i in range(SIDE * SIDE) if (i + 1) % SIDE]
    south = [(i, i + SIDE) for i in range(SIDE * (SIDE - 1))]
    return sorted(east + south)


def flow_balance() -> tuple[np.ndarray, np.ndarray]:
    """`A @ x == b`: one driver leaves the first crossing, reaches the last, and stops at no other."""
    A, b = np.zeros((SIDE * SIDE, len(streets()))), np.zeros(SIDE * SIDE)
    for street, (start, end) in enumerate(streets()):
        A[start, street], A[end, street] = 1, -1
    b[0], b[-1] = 1, -1
    return A, b


def quickest(minutes: np.ndarray) -> np.ndarray:
    """The time of the quickest route for each row of `minutes`, by dynamic programming."""
    arrival = np.full((SIDE * SIDE, len(minutes)), np.inf)
    arrival[0] = 0
    for street, (start, end) in enumerate(streets()):
        arrival[end] = np.minimum(arrival[end], arrival[start] + minutes[:, street])
    return arrival[-1]


def run(mornings: int = MORNINGS) -> bool:
    """Solve, check and report. Returns whether every answer was right."""
    A, b = flow_balance()
    rng = np.random.default_rng(0)
    clear = rng.uniform(2, 4, A.shape[1])
    minutes = clear * (1 + rng.exponential(0.6, (mornings, A.shape[1])))
    print(
        f"You drive to work across a town of {SIDE} by {SIDE} crossings, and the traffic differs every morning.\n"
        "How much time does it save to check the traffic before you leave?\n\n"
        f"Each of {mornings:,} mornings is a shortest-path LP with {A.shape[1]} variables and {len(b)} equalities.\n"
        "One call solves them all:\n\n"
        "    jaxipm.linprog(minutes, A_eq=A, b_eq=b)\n",
        flush=True,
    )

    costs = jax.device_put(minutes)
    started = time.perf_counter()
    solve = jax.jit(lambda c: jaxipm.linprog(c, A_eq=A, b_eq=b)).lower(costs).compile()
    compile_time = time.perf_counter() - started
    print(f"Compile time  {compile_time:.2f} s, once for this shape", flush=True)

    started = time.perf_counter()
    result = jax.block_until_ready(solve(costs))
    solve_time = time.perf_counter() - started
    print(f"Solve time    {solve_time:.2f} s on {jax.default_backend().upper()}, in {result.x.dtype}")
    print(f"Throughput    {mornings / solve_time:,.0f} LPs per second")

    best, expected = np.asarray(result.fun), quickest(minutes)
    errors = np.abs(best - expected) / expected
    right = np.count_nonzero(np.asarray(result.success) & (errors <= AGREEMENT))
    print(f"Check         {right:,} of {mornings:,} agree with dynamic programming (worst error {errors.max():.0e})")
    if right < mornings:
        return False

    habit = quickest(minutes.mean(axis=0, keepdims=True))[0]
    print(
        f"\nThe best fixed route takes {habit:.1f} minutes on average, and each morning's best takes {best.mean():.1f}."
        f"\nChecking the traffic saves {habit - best.mean():.1f} minutes a day."
    )
    return True
