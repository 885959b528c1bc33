"""The bound on bodies in flight: arriving for the cache, waiting to be stored, or being read slowly."""

SMALL = 64 * 1024  # a socket's buffer takes this much, so such a body always fits


class BufferBudget:
    """When it is used up, nothing is refused: further large bodies are streamed, and not stored."""

    def __init__(self, total: int, largest: int) -> None:
        self.left = max(total, largest)
        self.largest = largest  # body that is stored
        self._holders: dict[int, int] = {}  # by the id of a body, which they keep alive

    def take(self, size: int, body_size: int, largest: int = 0) -> bool:
        """Count `size` more bytes of a body that has reached `body_size`. Returns whether it still fits."""
        self.left -= size
        return body_size <= (largest or self.largest) and (self.left >= 0 or body_size <= SMALL)

    def give_back(self, size: int) -> None:
        self.left += size

    def hold(self, body: bytes) -> None:
        """Count a whole body, once for all who hold it. The memory tier may drop it meanwhile."""
        if len(body) > SMALL:
            holders = self._holders[id(body)] = self._holders.get(id(body), 0) + 1
            if holders == 1:
                self.left -= len(body)

    def let_go(self, body: bytes) -> None:
        if len(body) > SMALL:
            self._holders[id(body)] -= 1
            if not self._holders[id(body)]:
                del self._holders[id(body)]
                self.left += len(body)
