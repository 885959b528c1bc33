"""The status page and the figures behind it."""

from typing import TYPE_CHECKING

from aiohttp import web

if TYPE_CHECKING:
    from proxy.server.app import App


class Status:
    def __init__(self, app: "App") -> None:
        self._app = app

    def tick(self) -> None:
        """Called once a second."""

    async def page(self, _: web.Request) -> web.Response:
        return web.Response(text="\n".join(self._app.cache.routes.states))

    async def data(self, _: web.Request) -> web.Response:
        return web.json_response({"routes": list(self._app.cache.routes.states)})
