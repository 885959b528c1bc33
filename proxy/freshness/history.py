"""What is known of one key."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass

_HEAD = struct.Struct("<Bdd")
_SEEN = struct.Struct("<f?")


@dataclass(slots=True)
class History:
    changes: float = 0.0
    exposure: float = 0.0
    recent: Sequence[tuple[float, bool]] = ()

    def pack(self) -> bytes:
        return _HEAD.pack(1, self.changes, self.exposure) + b"".join(_SEEN.pack(*s) for s in self.recent)

    @classmethod
    def unpack(cls, data: bytes) -> "History":
        try:
            version, changes, exposure = _HEAD.unpack_from(data)
            recent = tuple(_SEEN.iter_unpack(data[_HEAD.size :]))
        except struct.error as error:
            raise ValueError("a history of the wrong length") from error
        if version != 1 or not all(0 <= n < math.inf for n in (changes, exposure, *(s[0] for s in recent))):
            raise ValueError("not a version 1 history")
        return cls(changes, exposure, recent)
