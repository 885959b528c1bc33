"""The hit lane: a plain request for a fresh entry in memory gets one write, with no task and no Redis call.

It holds no responses and makes no decisions: it asks the engine, and leaves all else to a handler.

A head that has been parsed and answered here is filed with its entry, by its alias. Another head with
that alias would parse the same way, and so skips the parser. A conditional request's alias has
`NOT_MODIFIED` after it, and ends with its response; others pass to the key's next entry (`MemoryTier.put`).
"""

from proxy.clock import Clock
from proxy.engine import replies
from proxy.engine.hits import Hits
from proxy.freshness import Action
from proxy.rules.aliases import alias_of, stands_for_all
from proxy.rules.request import Request
from proxy.server.connection import Connection
from proxy.server.handler import Handlers
from proxy.server.head import Head, parse_head
from proxy.store.cached import CachedEntry
from proxy.store.memory import NOT_MODIFIED, MemoryTier
from proxy.upstream.binding import logs_in_connection

_LONGEST_ALIASED = 8192
_NONE = Action.NONE


class Lane:
    def __init__(self, handlers: Handlers, hits: Hits, memory: MemoryTier, clock: Clock) -> None:
        self._handlers, self._hits, self._memory, self._now = handlers, hits, memory, clock.now
        self._aliases, self._count_hit, self._audits = memory.aliases, hits.count_plain, hits.audits
        self._log = handlers.access_log

    def take(self, connection: Connection, raw: bytes) -> None:
        if connection.last_request or connection.binding:
            self._handlers.take(connection, raw)
            return
        now = self._now()
        alias = alias_of(raw) if len(raw) < _LONGEST_ALIASED else None
        cached, unchanged = self._aliases.get(alias) if alias else None, False
        if cached is None and alias:
            cached, unchanged = self._aliases.get(alias + NOT_MODIFIED), True
        action = None if cached is None else self._answer(connection, raw, cached, unchanged, now)
        # None: not answered. `Action.NONE`: answered. Any other: answered, and a refresh is due.
        if action is _NONE and now < self._audits.next_look:
            return

        head = parse_head(raw)
        request = self._plain(head)
        if action is None and request is not None and (cached := self._hits.find_plain(request)):
            action = self._answer(connection, raw, cached, request.conditional, now)
        if action is None:
            self._handlers.start(connection, head, request)
            return

        assert request is not None and cached is not None
        # A refresh repeats the request, so for these two even an alias had to be parsed.
        if action is not _NONE:
            self._handlers.engine.refresh(request, connection.address, cached, action)
        elif now >= self._audits.next_look:
            self._audits.look(request, connection.address, cached)
        if alias:
            alias += NOT_MODIFIED if request.conditional else b""
            if alias not in self._aliases and stands_for_all(raw, request, cached.entry.terms.selector):
                self._memory.alias(cached, alias)

    def _answer(
        self, connection: Connection, raw: bytes, cached: CachedEntry, unchanged: bool, now: float
    ) -> Action | None:
        """`unchanged`: the client has this very response, and gets 304."""
        action = self._count_hit(cached, now)
        if action is None:
            return None
        if unchanged:
            status, head, body = 304, replies.not_modified_hit(cached, now), b""
        else:
            status, head, body = cached.entry.status, cached.hit_head, cached.entry.body
        connection.answer(head, body, now)
        if self._log is not None:
            self._log.write_hit(raw, cached, status, len(body))
        return action

    def _plain(self, head: Head) -> Request | None:
        if head.method != "GET" or head.body_length or not (head.modern and head.keep_alive):
            return None
        target = None if b"upgrade" in head.fields else self._handlers.target(head)
        if target is None or logs_in_connection(head.fields):
            return None
        return self._handlers.routes.reader.read("GET", target, head.headers, b"", head.fields)
