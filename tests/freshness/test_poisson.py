import math

import pytest
from scipy.stats import gamma

from proxy.freshness.poisson import changes_at_price, changes_per_ttl, first_change, rate_range, stale_share


def test_worked_values():
    assert changes_per_ttl(0.1) / 0.2 == pytest.approx(1.073, abs=5e-4)
    assert stale_share(1) == pytest.approx(0.368, abs=5e-4)
    assert changes_per_ttl(0.5) == pytest.approx(1.59362426004004, rel=1e-12)
    assert changes_per_ttl(0) == 0


def test_the_ttl_spends_exactly_the_budget_over_its_whole_range():
    small = [10 ** (-n / 20) for n in range(1, 300)]
    budgets = sorted([*small, *(1 - each for each in small[:180]), *(n / 997 for n in range(1, 997))])
    ys = [changes_per_ttl(budget) for budget in budgets]
    assert [stale_share(y) for y in ys] == pytest.approx(budgets, rel=1e-9, abs=0)
    assert ys == sorted(ys)


@pytest.mark.parametrize("k", [1e-4, 3e-3, 0.1, 1, 30, 1e4, 1e9])
@pytest.mark.parametrize("part", [1e-4, 0.01, 0.5, 0.99])
def test_the_priced_ttl_solves_its_equation(k, part):
    y = changes_at_price(k, price := part * (1 + k))
    assert 1 + k - math.exp(-y) * (1 + k + k * y) == pytest.approx(price, rel=1e-3)


def test_the_priced_ttl_at_its_extremes():
    assert changes_at_price(1e12, 2) == pytest.approx(2e-6, rel=1e-5)
    assert changes_at_price(3, 4) == math.inf


def test_the_first_of_many_changes_comes_early():
    assert [first_change(y) for y in (0, 1, 1000)] == pytest.approx([0.5, 0.418, 0.001], abs=1e-3)


@pytest.mark.parametrize("changes", [3, 25])
def test_the_rate_range_is_the_gamma_posterior_s(changes):
    expected = gamma.ppf([0.05, 0.95], changes, scale=2 / changes)
    assert rate_range(2, changes) == pytest.approx(expected, rel=0.02)
