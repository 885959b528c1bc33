import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxy.rules.fields import index
from proxy.rules.quota_headers import is_quota_header
from proxy.upstream.quota.dialects import TELLING, is_refusal, pause_asked, readings

NOW = 1_800_000_010.0  # Fri, 15 Jan 2027 08:00:10 GMT


def fields(*lines):
    return index([tuple(line.encode().split(b": ", 1)) for line in lines])


def trio(reset, stem="X-RateLimit-{}", remaining=50, limit=100):
    numbers = {"Limit": limit, "Remaining": remaining, "Reset": reset}
    return [f"{stem.format(name)}: {value}" for name, value in numbers.items()]


DIALECTS = {
    "draft 6": trio(30, "RateLimit-{}"),
    "draft 3": trio(30, "RateLimit-{}", limit="100, 100;w=60, 1000;w=3600"),
    "draft 7": ["RateLimit: limit=100, remaining=50, reset=30", "RateLimit-Policy: 100;w=60"],
    "draft 10": ['RateLimit: "a";r=50;t=30', 'RateLimit-Policy: "a";q=100;w=60;pk=:YQ==:'],
    "draft 10, spaced": ['RateLimit: "a"; r=50; t=30', 'RateLimit-Policy: "a"; q=100; w=60'],
    "a and w": ['RateLimit: "a";a=50;w=30', 'RateLimit-Policy: "a";q=100;w=60'],
    "unix seconds": trio(1_800_000_040),
    "hyphenated": trio(1_800_000_040, "X-Rate-Limit-{}"),
    "reset-after": [*trio("1800000999.5"), "X-RateLimit-Reset-After: 30.000"],
    "milliseconds": trio(1_800_000_040_000, "X-RateLimit-Requests-{}"),
    "duration": [*trio("0m29s1000ms", "x-ratelimit-{}-requests"), *trio("1s", "x-ratelimit-{}-tokens", 0)],
    "RFC 3339": trio("2027-01-15T09:00:40+01:00", "anthropic-ratelimit-requests-{}"),
    "HTTP date": trio("Fri, 15 Jan 2027 08:00:40 GMT"),
    "decimal count": trio(30, remaining="50.0"),
    "clock ahead": [*trio(1_800_003_640), "Date: Fri, 15 Jan 2027 09:00:10 GMT"],
    "clock behind": [*trio(1_799_996_440), "Date: Fri, 15 Jan 2027 07:00:10 GMT"],
    "every line twice": trio(30) * 2,
    "fresh from a cache": [*trio(30), "Age: 0"],
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_every_dialect_reads_the_same(dialect):
    response = fields(*DIALECTS[dialect])
    assert not TELLING.isdisjoint(response)
    assert [reading[1:4] for reading in readings(response, NOW)] == [(50, 100, 30)]


def test_several_limits_are_read_apart():
    listed = fields('RateLimit: "second";r=4;t=1', 'RateLimit: "day";r=900;t=5000')
    assert [(r.remaining, r.reset) for r in readings(listed, NOW)] == [(4, 1), (900, 5000)]
    named = fields("X-RateLimit-Remaining-Minute: 4", "X-RateLimit-Remaining-Hour: 900")
    assert [(r.remaining, r.reset) for r in readings(named, NOW)] == [(4, 50), (900, 3590)]
    core, search = (readings(fields(*trio(9), f"X-RateLimit-Resource: {name}"), NOW) for name in "cs")
    assert core[0].name != search[0].name


@pytest.mark.parametrize(
    "lines",
    [
        *(trio(reset) for reset in ("soon", "-5", "nan", "inf", "1e9", 99_999_999, 1_700_000_000, "9" * 400)),
        *(trio(30, remaining=count) for count in ("-1", "many", "", 101, "9" * 5000, "5\n6")),
        trio(30, remaining=0, limit=0),
        trio("2027-01-15T08:00:40"),
        [*trio(30), "Age: 5"],
        ['RateLimit: "a";r=-1;t=30'],
        ['RateLimit: "a";r=?1;t=30'],
        ['RateLimit: "a;r=1'],
        ["RateLimit: remaining=(1 2), reset=3"],
        ['RateLimit: "a";r=5;t=30', 'RateLimit-Policy: "a";q=100;qu="content-bytes";w=60'],
    ],
    ids=lambda lines: " ".join(lines)[:100],
)
def test_what_is_malformed_absurd_or_aged_is_ignored(lines):
    assert readings(fields(*lines), NOW) == []


@pytest.mark.parametrize(
    ("status", "lines", "refused"),
    [
        (429, [], True),
        (403, ["X-RateLimit-Remaining: 0"], True),
        (403, ['RateLimit: "a";r=0;t=5'], True),
        (403, [*trio(30), "Retry-After: 60"], True),
        (403, trio(30), False),
        (403, ["Retry-After: 60"], False),
        (403, ["X-RateLimit-Limit: 0", "X-RateLimit-Remaining: 0"], False),
        (404, trio(30, remaining=0), False),
    ],
)
def test_refusals(status, lines, refused):
    assert is_refusal(status, fields(*lines)) is refused


@pytest.mark.parametrize(("value", "seconds"), [("2", 2), ("1.5", 1.5), ("-1", None), ("9" * 30, None)])
def test_pauses(value, seconds):
    assert pause_asked(fields(f"Retry-After: {value}"), NOW) == seconds


def test_no_field_that_is_read_is_kept_for_hits():
    assert all(map(is_quota_header, TELLING))


_NAMES = [b"ratelimit", b"ratelimit-policy", b"ratelimit-remaining", b"ratelimit-limit", b"ratelimit-reset"]
_PARTS = [
    *b'"a" ;r= ;t= ;q= ;w= remaining= reset= , 0 7 . s - ( ) : % @ T Z 0001-01-01 \xff'.split(),
    b"9" * 14,
]


@given(st.dictionaries(st.sampled_from(_NAMES), st.lists(st.sampled_from(_PARTS)).map(b"".join)))
def test_any_value_is_read_or_ignored(response):
    assert all(reading.remaining >= 0 for reading in readings(response, NOW))
