"""How a traced call ended, since it cannot raise on values."""

import enum


class Status(enum.IntEnum):
    """How a JAX call ended, since it cannot raise on values. Below 0 it failed, and its answer is NaN.

    Attributes:
        OK: A fit was solved, or `minimize` ran all its generations.
        STALLED: `minimize` ran out of patience.
        MAX_EVALUATIONS: `minimize` spent its evaluations.
        INFEASIBLE: No partition is allowed, or no feasible point had a finite loss.
        NOT_FINITE: The data hold NaN or infinity, or a traced option is out of range.
        UNSORTED: x decreases somewhere.
        BAD_WEIGHTS: A weight is negative, or no row counts.
        BAD_BOUNDS: Traced bounds allow no point.
        BAD_COUNTS: y is one that the family cannot have, such as a negative count, or an exposure is 0 or less.
        IMPRECISE: The loss is so large that its rounding could pay for a break. Mask gross values, or use float64.

    Example:
        >>> x = jnp.arange(10.0)
        >>> vj.Status(int(vj.fit_at(-x, x, [-4.0], continuous=True).status)).name
        'UNSORTED'
    """

    OK = 0
    STALLED = 1
    MAX_EVALUATIONS = 2
    INFEASIBLE = -1
    NOT_FINITE = -2
    UNSORTED = -3
    BAD_WEIGHTS = -4
    BAD_BOUNDS = -5
    BAD_COUNTS = -6
    IMPRECISE = -7
