"""A request of a log: as its format gives it, and as replay takes it."""

from typing import NamedTuple

NO_ANSWER = 0  # as a status: the client or the upstream went away first


class Row(NamedTuple):
    time: float
    target: str
    version: str | None  # None if the response had no content of its own, and so is as the one before
    method: str = "GET"
    status: int = 200


# A line's number, then its time, target, method, status, version and size, each as it was written.
# A part is empty where the log has none.
Cells = tuple[int, str, str, str, str, str, str]


class LineError(Exception):
    """A line that cannot be read. The message gives the cause and the fix."""

    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line
