"""JSON as real encoders write it, and the codings that it comes in."""

import gzip
import json
import zlib

import brotli
import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxy.rules import documents
from proxy.rules.changes import Bodies, compare_bodies
from proxy.rules.codings import decoded, zstd

IGNORE = ("$.at",)


@pytest.mark.parametrize(
    ("template", "encoding"),
    [
        *(
            ('{"at": AT, "v": "é V"}', name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1")
        ),
        ('{"at": AT, "v": [NaN, -Infinity, 1e999, V]}', "utf-8"),
        ('{"at": AT, "v": V, "v": 0}', "utf-8"),
        ('{"at": AT, "v": "\\ud83d V"}', "utf-8"),
        ('{"at": AT, "v": "a\tb V"}', "utf-8"),
        ('{"at": AT, "v": 0}\n{"at": AT, "v": V}\n', "utf-8"),
        ('{"at": AT, "v": 0.10000000000000000000000V}', "utf-8"),
        ('{"at": AT, "v": ' + "9" * 5000 + "V}", "utf-8"),
        ('{"at": AT, "v": ' + "[" * 200 + "V" + "]" * 200 + "}", "utf-8"),
    ],
    ids=range(13),
)
def test_a_change_is_seen_and_an_ignored_one_is_not(template, encoding):
    def body(at, value):
        return template.replace("AT", at).replace("V", value).encode(encoding)

    assert compare_bodies(body("1", "1"), body("2", "1"), IGNORE) is Bodies.SAME
    assert compare_bodies(body("1", "1"), body("1", "2"), IGNORE) is Bodies.DIFFERENT


@pytest.mark.parametrize(
    "template", [b"%d", b'"%d"', b"[%d,]", b"[%d] x", b"[" * 100_000 + b"%d"], ids=range(5)
)
def test_what_is_no_readable_object_or_array_is_compared_as_bytes(template):
    assert compare_bodies(template % 1, template % 2, IGNORE) is Bodies.DIFFERENT_BYTES


@pytest.mark.parametrize(
    ("old", "new", "same"),
    [
        ('{"a":1,"b":"é/"}', '{ "b": "\\u00e9\\/", "a": 1 }', True),
        ('{"a":1,"b":2}', '{\n"b":2, "a":1}', True),
        ('{"a":1,"b":2}', '{"a":2,"b":1}', False),
        ('["a b"]', '["ab"]', False),
        ("[1]", '["1"]', False),
        ("[1]", "[true]", False),
        ("[[1],[2]]", "[1]\n[2]", False),
    ],
)
def test_only_the_way_of_writing_may_differ(old, new, same):
    assert (compare_bodies(old.encode(), new.encode(), ()) is Bodies.SAME) == same


trees = st.recursive(
    st.none() | st.floats() | st.integers() | st.text(max_size=30),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from("abé"), inner),
    max_leaves=20,
)
paths = st.lists(st.sampled_from(["$[0]", "$[*].a", "$..b", "$..[1]", "$[1].*.a", "$..a[0]"]), max_size=3)


@given(st.lists(trees, min_size=1, max_size=4), paths, st.sampled_from([None, 1]), st.booleans())
def test_a_document_reads_the_same_whether_or_not_it_fits_the_window(tree, ignore, indent, repeat):
    plain = json.dumps(tree, indent=indent).encode()
    if repeat:
        plain = plain.replace(b'"a":', b'"c": 1, "c": [2], "a":')
    whole = ascii(documents.without_ignored(documents.document(plain), ignore))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(documents, "_WINDOW", 16)
        assert list(documents.canonical_forms(plain, ignore)) == [whole]
        with pytest.raises(documents.Unreadable):
            list(documents.canonical_forms(plain[:-1], ignore))


@pytest.mark.parametrize(
    ("coding", "compress"),
    [
        (b"GZIP", gzip.compress),
        (b"gzip", lambda plain: gzip.compress(plain[:9]) + gzip.compress(plain[9:])),
        (b"deflate", zlib.compress),
        (b"deflate", lambda plain: zlib.compress(plain, wbits=-15)),
        (b"br", lambda plain: brotli.compress(plain, quality=1)),
        (b"zstd", zstd.compress),
        (b"gzip, zstd", lambda plain: zstd.compress(gzip.compress(plain))),
    ],
)
def test_a_coding_is_undone_only_whole_and_within_the_bound(coding, compress):
    plain, fields = b"abc" * 100_000, {b"content-encoding": coding}
    body = compress(plain)
    assert decoded(body, fields, len(plain)) == plain
    assert decoded(body, fields, len(plain) - 1) is None
    assert decoded(body[:-1], fields, len(plain)) is None
    assert decoded(body + b"junk", fields, len(plain) + 9) is None
