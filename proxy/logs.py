"""Structured logs: one event a line, on standard error. Values are always quoted as JSON."""

import json
import logging
import time
import traceback
from datetime import UTC, datetime

_logger = logging.getLogger("bestby")
_last_said: dict[str, float] = {}


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        at = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, event = record.levelname.lower(), record.getMessage()
        fields = dict(getattr(record, "fields", {}))
        if record.exc_info and record.exc_info[0]:
            # An exception's text may quote a request, so only its type and place are written.
            fields["error"] = record.exc_info[0].__name__
            fields["trace"] = "".join(traceback.format_tb(record.exc_info[2]))
        if self._as_json:
            return json.dumps({"time": at, "level": level, "event": event, **fields}, default=str)
        pairs = "".join(f" {name}={json.dumps(value, default=str)}" for name, value in fields.items())
        return f"{at} {level:<7} {event}{pairs}"


def configure(level: str, form: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(form == "json"))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    _logger.setLevel(level.upper())


def info(event: str, **fields: object) -> None:
    _logger.info(event, extra={"fields": fields})


def warning(event: str, **fields: object) -> None:
    _logger.warning(event, extra={"fields": fields})


def warning_sometimes(event: str, **fields: object) -> None:
    """For events that traffic can repeat at any rate: at most one line in five seconds for each."""
    now = time.monotonic()
    if now >= _last_said.get(event, now - 5) + 5:
        _last_said[event] = now
        warning(event, **fields)


def bug(event: str, error: BaseException) -> None:
    _logger.error(event, exc_info=error)
