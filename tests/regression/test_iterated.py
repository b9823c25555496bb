"""What spares an iterated loss a solve, against SciPy."""

from decimal import Decimal, localcontext

import jax
import numpy as np
import pytest
from oracle import loss_at

from vega_jax._families import binomial, named
from vega_jax._regression.costs.interface import Move
from vega_jax._regression.costs.iterated import Iterated
from vega_jax._regression.model import Columns, Model, Partition, padded

X, NONE = np.arange(30.0), np.zeros((0, 30))


@pytest.fixture(scope="module", params=["poisson", "quantile"])
def tries(request):
    """For seeded series with a knot in each of some gaps: the fit, and whether the gaps beside it may gain."""
    cost = Iterated(Model(1, True, family=named(request.param)))

    @jax.jit
    def attempt(y, row):
        data = padded(jax.numpy, 32, Columns(X, y, np.ones(30), NONE, NONE), 1.0 if request.param == "poisson" else 0.5)
        cache, start = cost.precompute(data), Partition(row[None], np.full(1, 0.5))
        move = Move(start, 1, np.ones(1, bool), np.zeros(1), jax.numpy.asarray(np.inf))
        fit = cost.settle(cache, cost.unfitted(cache, start.shares), move, np.False_)
        theta = cost.solve(data, start._replace(shares=fit.shares), fit.eta)
        shifted = [move._replace(partition=start._replace(breaks=start.breaks + shift)) for shift in (-1, 1)]
        return fit, theta, [cost.may_gain(cache, fit, start.breaks, own) for own in shifted]

    series = np.random.default_rng(0).poisson(np.exp(2 + abs(X - 14.3) / 8), (4, 30)).astype(float)
    with jax.enable_x64():
        found = [(y, row, *jax.device_get(attempt(y, np.int32(row)))) for y in series for row in (13, 15, 17)]
    return request.param, found


def test_a_gap_that_is_ruled_out_holds_no_better_knot(tries):
    family, found = tries
    ruled_out = [(y, row + shift, fit) for y, row, fit, _, may in found for shift, own in zip((-1, 1), may) if not own]
    assert len(ruled_out) >= len(found) / 2
    for y, row, fit in ruled_out:
        losses = [loss_at(X, y, [knot], family, continuous=True) for knot in np.linspace(row - 1, row, 4)]
        assert min(losses) >= fit.loss * (1 - 1e-7)


def test_a_searchs_own_fit_gives_the_best_coefficients(tries):
    family, found = tries
    for y, row, fit, theta, _ in found:
        assert theta.loss == pytest.approx(loss_at(X, y, row - 1 + fit.shares, family, continuous=True), rel=1e-7)


@pytest.mark.parametrize("share", [0, 1e-9, 0.3, 0.5, 1 - 2**-20, 1])
def test_a_binomial_deviance_keeps_its_digits(share):
    observed = np.log(share / (1 - share)) if 0 < share < 1 else 0
    etas = observed + np.array([-200, -20, -1e-5, 1e-5, 3, 79, 200])
    with localcontext(prec=120):
        y, chances = Decimal(share), [1 / (1 + Decimal(-eta).exp()) for eta in etas]
        terms = [[own * (own / chance).ln() for own, chance in ((y, p), (1 - y, 1 - p)) if own] for p in chances]
        exact = [float(2 * sum(both)) for both in terms]
    np.testing.assert_allclose(binomial.FAMILY.losses(np, np.float64(share), None)(etas), exact, rtol=1e-8)
