import pytest

from tests.fleet.network import Wire
from tests.support.redis_server import Cluster, RedisServer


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


@pytest.fixture
def cluster(tmp_path):
    """Starts a Cluster that the test may harm."""
    clusters = []

    def one(*lines, **options):
        clusters.append(Cluster(tmp_path, *lines, **options))
        return clusters[-1].start()

    yield one
    for each in clusters:
        each.kill()


@pytest.fixture
async def wire():
    wires = []

    async def one(port, delay=0.0):
        wires.append(await Wire(port, delay).start())
        return wires[-1]

    yield one
    for each in wires:
        await each.stop()
