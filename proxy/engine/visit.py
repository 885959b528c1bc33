"""One request, as the engine's parts pass it around."""

from dataclasses import dataclass

from proxy.engine.replies import Reply
from proxy.engine.routes import RouteState
from proxy.engine.upstream import Client
from proxy.metrics import Result
from proxy.rules.request import Request


@dataclass(slots=True)
class Visit:
    request: Request
    client: Client
    state: RouteState
    arrived: float

    def answered(self, reply: Reply, result: Result) -> Reply:
        self.state.stats.requests[result] += 1
        reply.result = result
        return reply
