"""How a traced call ended, since it cannot raise on values."""

import enum


class Status(enum.IntEnum):
    """The `status` of a result. Below 0 the call failed, and its answer is NaN."""

    OK = 0  # `segment` and `fit_at` solved the problem; `minimize` ran all its generations
    STALLED = 1  # `minimize` ran out of patience
    MAX_EVALUATIONS = 2
    INFEASIBLE = -1  # no partition is allowed, or no point had a finite loss
    NOT_FINITE = -2  # NaN or infinity in the data, or a traced option that is out of range
    UNSORTED = -3
    BAD_WEIGHTS = -4
    BAD_BOUNDS = -5
    BAD_COUNTS = -6  # a y that the family cannot have, such as a negative count; or an exposure of 0 or less
    IMPRECISE = -7  # the rounding of the loss could pay for a break
