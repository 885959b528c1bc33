import math
import random
import statistics

import pytest

from proxy.freshness import Action, History
from proxy.freshness.xfetch import known_rate_chance, plain_chance
from tests.freshness.simulate import learner


def stampede(rng, chance, rate_at):
    """With Δ = 1 and no coalescing: the refreshes that one expiry starts, and how early the first is.

    Only the hits that refresh are drawn, by thinning, in steps short enough for the chance to hold still.
    """
    step, left, first, count = 0.05, 16.0, None, 0
    wait = rng.expovariate(1)
    while first is None or left > first - 1:
        wait -= (expected := step * rate_at(left) * chance(left - step / 2))
        while wait < 0:
            at = left - step * (1 + wait / expected)
            first = at if first is None else first
            count += at > first - 1
            wait += rng.expovariate(1)
        left -= step
    return count, first


def means(chance, rate_at, trials=600):
    rng = random.Random(1)
    runs = [stampede(rng, chance, rate_at(rng)) for _ in range(trials)]
    return tuple(map(statistics.mean, zip(*runs, strict=True)))


def steady(n):
    return lambda rng: lambda left: n


def bursty(rng):
    rates = [rng.choice((50, 500))]
    for _ in range(20):
        rates.append(550 - rates[-1] if rng.random() < 0.1 else rates[-1])
    return lambda left: rates[int(left) + 2]


@pytest.mark.parametrize("n", [140, 840])
@pytest.mark.parametrize("b", [1, 1.5])
def test_stampede_and_gap_match_the_paper(n, b):
    size, gap = means(lambda left: plain_chance(left, 1, b), steady(n))
    assert size == pytest.approx(math.exp(1 / b), rel=0.1)
    assert gap == pytest.approx(b * (math.log(n * b) + 0.577), rel=0.03)


def test_bursts_keep_the_stampede_small():
    size, gap = means(lambda left: plain_chance(left, 1), bursty)
    assert math.e * 0.9 < size < math.e * 1.5  # a burst that begins inside the gap adds to it
    assert math.log(50) + 0.577 < gap < math.log(500) + 0.577


@pytest.mark.parametrize("n", [140, 840])
def test_a_known_rate_shrinks_the_gap_to_log_log(n):
    size, gap = means(lambda left: known_rate_chance(left, 1, n), steady(n))
    assert size == pytest.approx(math.e, rel=0.1)
    assert gap == pytest.approx(math.log(math.log(n)) + 0.577, rel=0.08)


def refresh_ages(rate, ttl, fetch_time, copies=150):
    route, rng, ages = learner(audits=False), random.Random(1), []
    for _ in range(copies):
        age = fetch_time
        record = route.open(History(), ttl=ttl, age=age, fetch_time=fetch_time, now=0, learned=False)
        while (age := age + rng.expovariate(rate)) < ttl and record.hit(age) is Action.NONE:
            pass
        ages.append(age)
    return ages


@pytest.mark.parametrize("rate", [30, 500])
def test_nobody_waits_at_the_expiry_of_a_hot_key(rate):
    ages = refresh_ages(rate, ttl=3, fetch_time=0.3)
    assert max(ages) + 0.3 < 3
    assert 3 / statistics.mean(ages) < 1.8  # the calls, against a refresh at each expiry


def test_a_slow_upstream_cannot_swallow_the_ttl():
    assert min(refresh_ages(500, ttl=1, fetch_time=0.4, copies=20)) >= 0.5


def test_a_hit_asks_again_until_a_refresh_has_begun():
    route = learner(audits=False)
    record = route.open(History(), ttl=3, age=0, fetch_time=0.3, now=0, learned=False)
    assert [record.hit(2.9) for _ in range(4)][2:] == [Action.EARLY, Action.EARLY]
    route.began(record, Action.EARLY)
    assert record.hit(2.9) is Action.NONE
