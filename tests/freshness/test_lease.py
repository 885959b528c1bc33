import random

import pytest

from benchmarks.model_lease import leased, lru_miss_ratio, zipf
from proxy.freshness import Lease

KEYS = zipf(random.Random(1), 1.2, 100_000)


def test_the_lease_fills_its_capacity_and_misses_as_rarely_as_lru():
    run = leased(KEYS, Lease(2000, shortest=1, longest=86400))
    assert run.footprint == pytest.approx(2000, rel=0.05)
    assert run.peak < 2000 * 1.25
    assert run.miss_ratio == pytest.approx(lru_miss_ratio(KEYS, 2000), rel=0.05)


def test_a_short_lease_costs_what_zipf_predicts():
    run = leased(KEYS, Lease(2000 / 8, shortest=1, longest=86400))
    assert run.miss_ratio / lru_miss_ratio(KEYS, 2000) == pytest.approx(8**0.2, rel=0.05)


def test_it_recovers_from_a_flood_of_new_keys():
    run = leased(KEYS[:20_000] + list(range(-60_000, 0)), Lease(1000, shortest=1, longest=86400))
    assert run.footprint == pytest.approx(1000, rel=0.15)


def test_it_keeps_to_its_bounds():
    roomy, cramped = (Lease(capacity, shortest=5, longest=60) for capacity in (1e9, 1))
    for now in (0, 1, 1, 0.5, *range(2, 50)):
        roomy.adapt(1000, now)
        cramped.adapt(1000, now)
    assert (roomy.seconds, cramped.seconds) == (60, 5)
