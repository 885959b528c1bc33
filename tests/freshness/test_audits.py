import random

from proxy.freshness import Action, History, VirtualCache
from tests.freshness.simulate import learner


def serve(route, rounds, changes_at):
    """Copies of 20 hits with a stated lifetime, each changing at the same age. Returns the counts."""
    cache, rng, version, fetched = VirtualCache(), random.Random(1), 0, 0
    calls = audits = stale = 0
    for now in range(20 * rounds):
        version += now - fetched == changes_at and rng.random() < 0.9
        outcome = cache.request(route, "key", version, now, stated_ttl=20)
        fetched = now if outcome.fetched else fetched
        calls += outcome.fetched
        audits += outcome.fetched and outcome.hit
        stale += outcome.stale
    return calls, audits, stale


def test_audits_correct_a_model_that_is_wrong_and_cost_under_five_percent():
    blind, audited = learner(audits=False), learner()
    _, none, blind_stale = serve(blind, 300, changes_at=15)
    serve(audited, 2500, changes_at=15)
    before = audited.stale_total
    calls, audits, stale = serve(audited, 1500, changes_at=15)
    assert none == 0
    assert 0.03 * calls < audits < 0.05 * calls
    assert blind.stale_total > 2 * blind_stale
    error = (audited.stale_total - before) / stale - 1
    assert abs(error) < 0.6 * (blind.stale_total / blind_stale - 1)


def test_the_first_two_hits_never_cause_a_call():
    route, third = learner(), set()
    for _ in range(2000):
        route.observe(None, changed=False, interval=0, now=0)
        for age in (0.1, 0.999, 5):
            copy = route.open(History(), ttl=1, age=0, fetch_time=0.3, now=0)
            assert (copy.hit(age), copy.hit(age)) == (Action.NONE, Action.NONE)
            third.add(copy.hit(age))
    assert third == {Action.NONE, Action.EARLY, Action.AUDIT}
