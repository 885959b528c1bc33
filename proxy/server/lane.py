"""The hit lane: a plain request for a fresh entry in memory gets one write, with no task and no Redis call.

It holds no responses and makes no decisions: it asks the engine, and leaves everything else to the
ordinary handler. It answers only while nothing is queued, being handled or waiting to be sent, so
order and back-pressure hold.

When the parser has found one read to be exactly one request, its alias is filed with the entry. A read
with that alias, arriving where the parser is known to be between requests, would parse the same way,
and so skips the parser.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from aiohttp import HttpVersion11
from aiohttp.streams import EMPTY_PAYLOAD

from proxy.engine.engine import Engine
from proxy.engine.hits import Hits
from proxy.engine.replies import Reply
from proxy.engine.routes import Routes
from proxy.freshness import Action
from proxy.metrics import Result
from proxy.rules.aliases import alias_of, stands_for_all
from proxy.rules.request import Request
from proxy.server.access import AccessLog
from proxy.server.connection import ONE_WRITE, Connection, Context
from proxy.server.handler import checked_target
from proxy.server.tap import Message, Tap
from proxy.store.cached import CachedEntry
from proxy.store.memory import MemoryTier
from proxy.upstream.binding import logs_in_connection

_LONGEST_ALIASED = 8192
_NONE = Action.NONE


@dataclass(slots=True)
class Lane:
    """The parts that it uses."""

    engine: Engine
    hits: Hits
    routes: Routes
    memory: MemoryTier
    access_log: AccessLog | None
    base: str


class LaneConnection(Connection):
    def __init__(self, context: Context, lane: Lane) -> None:
        super().__init__(context)
        Tap(self, self._take)
        self._lane, self._aliases, self._count_hit = lane, lane.memory.aliases, lane.hits.count_plain
        self._now, self._idle_timeout = context.now, context.settings.idle_timeout
        self._audits, self._answered_at = lane.hits.audits, 0.0
        # The access log needs every request parsed.
        self._longest = 0 if lane.access_log else min(_LONGEST_ALIASED, context.settings.max_header_size)
        self._alias: bytes | None = None  # of the read that is being parsed
        # Asked for by a hit on an alias, which has been answered; it takes the parsed request to start it.
        self._action: Action | None = None

    def _is_free(self) -> bool:
        return not (self.busy or self.queued or self.ending or self.writable or self.draining or self.binding)

    def data_received(self, data: bytes) -> None:
        self._alias = alias = alias_of(data) if self.between and len(data) < self._longest else None
        if alias is not None and (cached := self._aliases.get(alias)) is not None and self._is_free():
            action = self._answer(cached)
            if action is _NONE and self._answered_at < self._audits.next_look:
                return
            self._action = action
        super().data_received(data)
        self._alias = None

    def _answer(self, cached: CachedEntry) -> Action | None:
        now = self._answered_at = self._now()
        action = self._count_hit(cached, now)
        if action is not None:
            self.deadline, body = now + self._idle_timeout, cached.entry.body
            if len(body) <= ONE_WRITE:
                self.socket.write(cached.hit_head + body)
            else:
                self.socket.writelines((cached.hit_head, body))
        return action

    def _take(self, messages: Sequence[Message], whole: bytes | None) -> int:
        lane, log = self._lane, self._lane.access_log
        for taken, message in enumerate(messages):
            action, self._action = self._action, None
            request = self._plain(message) if action is not None or self._is_free() else None
            cached = None if request is None else lane.hits.find_plain(request)
            if action is None and cached is not None:
                action = self._answer(cached)
            if action is None:
                if request is not None:
                    self.read_ahead = message[0].raw_headers, request
                return taken
            if request is None or cached is None:
                continue
            if action is not _NONE:
                lane.engine.refresh(request, self.address, cached, action)
            elif self._answered_at >= self._audits.next_look:
                self._audits.look(request, self.address, cached)
            if log is not None:
                reply = Reply(cached.entry.status, b"", result=Result.HIT)
                log.write("GET", request, reply, len(cached.entry.body), 0)
            if whole and self._alias and stands_for_all(whole, request, cached.entry.terms.selector):
                lane.memory.alias(cached, self._alias)
        return len(messages)

    def _plain(self, message: Message) -> Request | None:
        head, body = message
        if head.method != "GET" or body is not EMPTY_PAYLOAD or head.should_close or head.upgrade:
            return None
        target = checked_target("GET", head.path, self._lane.base)
        if target is None or head.version != HttpVersion11 or self.socket.is_closing():
            return None
        request = self._lane.routes.reader.read("GET", target, head.raw_headers)
        return None if request.credentialed and logs_in_connection(request.fields) else request
