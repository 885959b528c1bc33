"""What counts as a change: the status and the decoded body, with JSON in a canonical form."""

import json
import re
import zlib
from collections.abc import Sequence
from hashlib import sha256
from typing import Any

import orjson

from proxy.config.patterns import ANY, DEEP, JsonPath, json_path
from proxy.rules.fields import Fields

MOST_DECODED = 16 * 2**20
_MOST_AT_ONCE = 512 * 1024
NOT_JSON: Any = object()

_JSON_START = re.compile(rb"\s*[\[{]")
_DIGITS = bytes(48 if 48 <= byte <= 57 else 32 for byte in range(256))


def decoded(body: bytes, fields: Fields, most: int = MOST_DECODED) -> bytes:
    """The body without gzip or deflate; as it is, if it has another coding, is broken or is a bomb."""
    if fields.get(b"content-encoding", b"").lower() not in (b"gzip", b"x-gzip", b"deflate"):
        return body
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)
    try:
        plain = inflater.decompress(body, most)
    except zlib.error:
        return body
    return plain if inflater.eof and not inflater.unused_data else body


def document(plain: bytes) -> Any:
    """The JSON object or array in a decoded body, or NOT_JSON."""
    if not _JSON_START.match(plain):
        return NOT_JSON
    try:
        if len(plain) > _MOST_AT_ONCE:
            # A parser in C keeps the interpreter's lock; a hook in Python lets other threads in.
            return json.loads(plain, object_hook=lambda members: members)
        # orjson rounds integers beyond 64 bits, which would hide a change in their last digits.
        return json.loads(plain) if b"0" * 19 in plain.translate(_DIGITS) else orjson.loads(plain)
    except (ValueError, RecursionError):
        return NOT_JSON


def _remove(node: Any, path: JsonPath) -> None:
    if not isinstance(node, dict | list):
        return
    step, rest = path[0], path[1:]
    places: Any = node.keys() if isinstance(node, dict) else range(len(node))
    if step == DEEP:
        _remove(node, rest)
        for place in places:
            _remove(node[place], path)
        return
    chosen: list[Any] = list(places) if step == ANY else [step] if step in places else []
    for place in chosen:
        if rest:
            _remove(node[place], rest)
        elif isinstance(node, dict):
            del node[place]
        else:
            node[place] = None


def without_ignored(parsed: Any, ignore: Sequence[str]) -> Any:
    for text in ignore:
        _remove(parsed, json_path(text))
    return parsed


def _canonical(plain: bytes, ignore: Sequence[str]) -> bytes:
    parsed = document(plain)
    if parsed is NOT_JSON:
        return plain
    try:
        parsed = without_ignored(parsed, ignore)
        try:
            return orjson.dumps(parsed, option=orjson.OPT_SORT_KEYS)
        except TypeError:  # a huge integer, or deep nesting
            return json.dumps(parsed, sort_keys=True).encode()
    except (ValueError, RecursionError):
        return plain


def fingerprint(status: int, fields: Fields, body: bytes, ignore: Sequence[str]) -> bytes:
    # Where a redirect leads is its content.
    location = fields.get(b"location", b"") if 300 <= status < 400 else b""
    hasher = sha256(b"%d %b\r" % (status, location))
    hasher.update(_canonical(decoded(body, fields), ignore))
    return hasher.digest()[:16]
