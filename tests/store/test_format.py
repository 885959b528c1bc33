"""What a release has stored must open in every later one. version1.json is never regenerated."""

import json
import zlib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxy.config.addresses import upstream_url
from proxy.store.entry import UnreadableEntry, decode, encode

# Redis's keys after an instance for http://api.invalid had run, with bytes as Latin-1 text.
STORED = json.loads((Path(__file__).parent / "version1.json").read_text())
ENTRIES = [
    (bytes.fromhex(name.rpartition(":")[2]), fields["data"].encode("latin-1"))
    for name, fields in STORED["hashes"].items()
    if "data" in fields and ":e:" in name
]


def restore(client):
    """As if it had been written just now."""
    seconds, micros = client.time()
    shift = seconds * 10**6 + micros - STORED["written"]
    for name, fields in STORED["hashes"].items():
        moved = {field: str(int(fields[field]) + shift) for field in ("began", "until") if field in fields}
        client.hset(name, mapping={field: text.encode("latin-1") for field, text in (fields | moved).items()})
    for name, members in STORED["sorted_sets"].items():
        client.zadd(name, {member.encode("latin-1"): score for member, score in members.items()})


async def test_version_1_is_served_whole(start, redis, origin):
    restore(redis.client)
    routes = [{"path": "/me", "credentials": "partition"}]
    proxy = await start(upstream="http://api.invalid", routes=routes, redis=redis.url, redis_timeout="5s")
    proxy.cache.upstream.url = upstream_url(
        origin.url
    )  # the keys depend on the URL, and a miss must stay here

    got = await proxy.get("/stated?a=1", accept_language="de")
    assert (got.hit, got.status, got.body, got.headers["x-name"]) == (True, 203, b"\x00de\xff", "caf\xe9")
    assert (await proxy.get("/stated?a=1", accept_language="fr")).body == b"\x00fr\xff"
    assert (await proxy.get("/me", authorization="alice")).text == "alice"
    assert (await proxy.get("/items/1", x_tenant="a")).json == {"version": 1}
    said = (await proxy.admin("/explain?url=/items/1&header=X-Tenant:a")).json
    assert [each["changed"] for each in said["entry"]["observations"]] == [False, False, True, False]
    assert said["route"]["change_rate"] == pytest.approx(STORED["rate"], rel=0.001)
    assert origin.calls == 0

    assert not (await proxy.get("/purged")).hit
    assert not (await proxy.get("/me", authorization="bob")).hit
    await proxy.purge(tag="kept")
    assert not (await proxy.get("/stated?a=1", accept_language="de")).hit
    assert await proxy.metric("unreadable_entries_total") == 0


@pytest.mark.parametrize(("key", "data"), ENTRIES, ids=range(len(ENTRIES)))
def test_nothing_is_lost_between_reading_and_writing(key, data):
    entry = decode(data, key)
    assert decode(encode(entry, key), key) == entry


@given(st.sampled_from(ENTRIES), st.integers(0, 400), st.binary(max_size=9), st.integers(0, 9), st.booleans())
def test_no_damage_crashes_the_decoder_or_goes_unnoticed(stored, at, junk, cut, checksummed):
    key, data = stored
    damaged = data[:at] + junk + data[at + cut :]
    if checksummed:  # to reach what lies behind the checksum
        damaged = damaged[:3] + zlib.crc32(key + damaged[7:]).to_bytes(4, "little") + damaged[7:]
    try:
        entry = decode(damaged, key)
    except UnreadableEntry as error:
        assert error.kind in ("corrupt", "newer")
    else:
        assert 200 <= entry.status <= 599
        assert checksummed or damaged == data
