"""A stretch of network between an instance and its Redis, which a test can slow down or cut."""

import asyncio
from contextlib import suppress


class Wire:
    def __init__(self, port, delay=0.0):
        """`delay` is for each way."""
        self._target, self._delay = port, delay
        self._flowing = asyncio.Event()
        self._flowing.set()
        self._refusing = False
        self._tasks = set()

    async def start(self):
        self._server = await asyncio.start_server(self._carry, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        self.url = f"redis://127.0.0.1:{self.port}"
        return self

    def drop_packets(self):
        """Neither end is told."""
        self._flowing.clear()

    def cut(self):
        """Both ends see their connections close, as if the other had been killed."""
        self._refusing = True
        for task in self._tasks:
            task.cancel()

    def mend(self):
        self._refusing = False
        self._flowing.set()

    async def stop(self):
        self._server.close()
        self.cut()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _carry(self, near_reader, near_writer):
        self._tasks.add(task := asyncio.current_task())
        far_writer = None
        try:
            with suppress(OSError, asyncio.CancelledError):
                if not self._refusing:
                    await self._flowing.wait()
                    far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._target)
                    await asyncio.gather(
                        self._pump(near_reader, far_writer), self._pump(far_reader, near_writer)
                    )
        finally:
            self._tasks.discard(task)
            for writer in filter(None, (near_writer, far_writer)):
                writer.close()

    async def _pump(self, reader, writer):
        def deliver():
            data = under_way.pop(0)
            if not data:
                writer.close()
            elif not writer.is_closing():
                writer.write(data)

        under_way, data = [], True
        while data:
            data = await reader.read(2**16)
            await self._flowing.wait()
            under_way.append(data)
            asyncio.get_running_loop().call_later(self._delay, deliver)
