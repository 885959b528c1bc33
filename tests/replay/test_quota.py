import bisect
import random

import pytest

from proxy.config import Rate
from proxy.freshness import Need
from proxy.replay.quota import Quota


@pytest.fixture
def busy_log(log):
    """Twenty keys that change about every 20 s, asked 20 times a second for five minutes."""
    rng, versions, rows = random.Random(1), [0] * 20, []
    for tick in range(6000):
        versions[rng.randrange(20)] += rng.random() < 0.05
        key = rng.randrange(20)
        rows.append((tick / 20, f"/items/{key}", versions[key]))
    return log(rows)


def test_no_period_holds_more_calls_than_the_rate():
    rng, quota, now, calls = random.Random(1), Quota(Rate(20, 60)), 0.0, []
    for _ in range(3000):
        now += rng.expovariate(rng.choice((0.5, 20)))
        quota.arrive(rng.randrange(9), now)
        if quota.may_fetch(rng.choice(list(Need))):
            calls.append(quota.last_call)
    assert max(bisect.bisect_left(calls, time + 60) - n for n, time in enumerate(calls)) == 20


def test_a_short_plan_costs_freshness_and_the_rate_that_is_named_holds_the_budget(busy_log, replay):
    report = replay(busy_log, "--upstream-rate", "100/m")
    quota = report["quota"]
    assert report["upstream_calls"] <= 500 < report["policies"]["per-key"]["upstream_calls"]
    assert (quota["rate"], quota["refused"], quota["holds_budget"]) == ("100/m", 0, False)
    assert report["stale_share"] > 0.1
    assert quota["fixed_ttl"]["upstream_calls"] == pytest.approx(report["upstream_calls"], rel=0.05)

    enough = replay(busy_log, "--upstream-rate", quota["rate_for_budget"])
    assert enough["quota"]["holds_budget"]
    assert enough["stale_share"] <= 0.05


def test_requests_with_nothing_to_serve_are_refused(log, replay):
    rows = [(n, f"/items/{n}", "x", "PUT" if n % 2 else "GET") for n in range(120)]
    report = replay(log(rows), "--upstream-rate", "10/m")
    assert (report["upstream_calls"], report["quota"]["refused"]) == (20, 100)
    assert report["quota"]["fixed_ttl"] is None


def test_a_cold_start_does_not_leave_the_quota_unused_after_it(log, replay):
    """Its first fetches are far over the rate whatever the price, which must not rise for as long."""
    rng = random.Random(1)
    keys = rng.choices(range(200), [1 / rank**0.9 for rank in range(1, 201)], k=18_000)
    rows = ((n / 9, f"/a/{key}", int(n / 9 / (30 + 20 * key) + key / 7)) for n, key in enumerate(keys))
    report = replay(log(rows), "--upstream-rate", "60/m")
    assert report["upstream_calls"] > 0.7 * report["seconds"]
