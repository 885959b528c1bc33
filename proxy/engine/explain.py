"""Says what the cache would do with a request, and why. It never calls the upstream."""

from typing import Any

from proxy.config import Credentials, Mode
from proxy.engine.cache import Cache
from proxy.engine.fetch import Fetch
from proxy.engine.routes import RouteState
from proxy.engine.upstream import Client
from proxy.engine.visit import Visit
from proxy.rules.fields import Headers
from proxy.rules.paths import typed_target
from proxy.rules.reasons import Reason
from proxy.rules.request import Request
from proxy.rules.reuse import Use
from proxy.rules.roles import Role
from proxy.store.memory import CachedEntry

Json = dict[str, Any]


async def explain(cache: Cache, method: str, url: str, headers: Headers, body: bytes) -> Json:
    request = cache.routes.reader.read(method, typed_target(url, cache.upstream.url), headers, body)
    state, settings = cache.routes.peek(request.url.route), request.settings
    refusal = request.bypass or (Reason.SHADOW if settings.mode is Mode.SHADOW else None)
    cached = None if refusal else await _find(cache, request, state)
    resource = cache.store.memory.resources.get(request.url.resource)
    others = [each for each in resource or () if each is not cached and not each.purged]
    mark = None if refusal else cache.marks.last(request)
    reason = refusal or (mark.reason if mark else None)
    if reason is None and request.guarded and not (cached and cached.entry.terms.public):
        reason = Reason.CREDENTIALS
    verdict, why = ("uncached", reason.meaning) if reason else _standing(cache, request, cached, len(others))
    return {
        "route": {
            "name": state.name,
            "automatic": state.automatic,
            "mode": settings.mode,
            "budget": settings.budget,
            "policy": settings.policy,
            "change_rate": state.learner.rate,
        },
        "verdict": verdict,
        "reason": reason,
        "why": why,
        "key": None if request.bypass else _key(cache, request, cached),
        "entry": cached and _entry(cache, state, cached),
        "other_variants": len(others),
        "advice": [vars(advice) for advice in state.advisor.advice(settings, state.account())],
    }


async def _find(cache: Cache, request: Request, state: RouteState) -> CachedEntry | None:
    fetch = Fetch(cache, Visit(request, Client(), state, cache.clock.now()))
    fetch.start(shared=True, lock=False, lookup_only=True)
    await fetch.lead()
    return cache.store.find(request)


def _standing(cache: Cache, request: Request, cached: CachedEntry | None, others: int) -> tuple[str, str]:
    if cached is None and others:
        return "miss", "Nothing is stored for these headers, though the URL is stored for others"
    if cached is None:
        return "miss", "Nothing is stored: it has not been requested, or has been evicted"
    if cached.purged:
        return "miss", "It was purged or invalidated by a write; what was learned is kept"
    now = cache.clock.now()
    use = cache.use(request, cached, now)
    if use is not Use.NONE:
        return (
            "hit",
            "It is fresh" if use is Use.FRESH else "It has expired, but may be served while refreshed",
        )
    if cached.ttl <= 0 and cached.entry.terms.learned:
        return "expired", "It changes too fast for the budget: its TTL would be under min_ttl"
    if cached.ttl <= 0:
        return "expired", "The upstream's headers give it no lifetime, so every request revalidates it"
    if now < cached.until:
        return "expired", "It is fresh, but the request's Cache-Control refuses it"
    if now < cached.sent + cached.ttl:
        return "expired", "Redis is away, so offline_ttl bounds how long it is trusted"
    return "expired", "It is past its TTL; the next request refreshes it"


def _key(cache: Cache, request: Request, cached: CachedEntry | None) -> Json:
    """Header names only: a value may be a credential."""
    strict, vary = cached.entry.terms.selector if cached else (True, ())
    selecting, ignored = {}, []
    for name in sorted({*request.fields, *vary}):
        role, text = request.url.roles[name], name.decode("latin-1")
        if name in vary:
            selecting[text] = "vary"
        elif role is Role.CREDENTIAL and request.settings.credentials is not Credentials.SHARE:
            selecting[text] = "credential"
        elif role is Role.KEYED or (name == b"host" and cache.settings.preserve_host):
            selecting[text] = "always keyed"
        elif role is Role.SELECTING and strict:
            selecting[text] = "not known to be harmless"
        else:
            ignored.append(text)
    return {
        "upstream": str(cache.upstream.url),
        "method": "POST, with its body" if request.method == "POST" else "GET",
        "target": request.url.target,
        "headers": selecting,
        "ignored_headers": ignored,
    }


def _entry(cache: Cache, state: RouteState, cached: CachedEntry) -> Json:
    entry, terms = cached.entry, cached.entry.terms
    plan = state.learner.plan(entry.history, cache.clock.wall())
    stated = not terms.learned or (terms.remaining is not None and entry.ttl >= terms.remaining)
    return {
        "status": entry.status,
        "bytes": len(entry.body),
        "age": cache.clock.now() - cached.sent,
        "ttl": max(cached.ttl, 0.0),
        "bound": "upstream" if stated else plan.bound,
        "change_rate": {"estimate": plan.rate, "low": plan.rate_low, "high": plan.rate_high},
        "observations": [
            {"interval": gap, "changed": bool(changed)} for gap, changed in entry.history.recent
        ],
    }
