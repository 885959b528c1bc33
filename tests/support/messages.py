"""Header lines, as tests write and read them."""


def _bytes(value):
    return value if isinstance(value, bytes) else str(value).encode("latin-1")


def lines_of(headers, named):
    """From a dict or a list of pairs, and keywords such as cache_control."""
    pairs = list(headers.items() if isinstance(headers, dict) else headers or ())
    pairs += [(name.replace("_", "-").title(), value) for name, value in named.items()]
    return b"".join(b"%b: %b\r\n" % (_bytes(name), _bytes(value)) for name, value in pairs)


class Headers:
    def __init__(self, raw):
        self.raw = list(raw)

    def all(self, name):
        return [value.decode("latin-1") for key, value in self.raw if key.decode().lower() == name.lower()]

    def get(self, name):
        return ", ".join(self.all(name)) if name in self else None

    __getitem__ = get

    def __contains__(self, name):
        return bool(self.all(name))

    def __repr__(self):
        return repr(self.raw)
