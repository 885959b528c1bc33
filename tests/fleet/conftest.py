import pytest

from tests.support.redis_server import RedisServer


@pytest.fixture
def fleet(start, redis):
    """Starts instances on one Redis. The patience is for a busy test machine."""

    async def several(count, **values):
        return [await start(**{"redis": redis.url, "redis_timeout": "5s"} | values) for _ in range(count)]

    return several


@pytest.fixture
def server(tmp_path):
    """Starts servers that the test may harm."""
    servers = []

    def one(*lines, **options):
        servers.append(RedisServer(tmp_path, *lines, **options).start())
        return servers[-1]

    yield one
    for each in servers:
        each.kill()
