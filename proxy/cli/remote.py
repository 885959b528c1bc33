"""Calls a running proxy's admin listener."""

import http.client
import json
from typing import Any

from proxy.config import Settings
from proxy.config.files import admin_token
from proxy.errors import UserError


def get(settings: Settings, path: str) -> dict[str, Any]:
    return _call(settings, "GET", path, None)[1]


def post(settings: Settings, path: str, body: dict[str, Any]) -> tuple[int, dict[str, Any]]:
    return _call(settings, "POST", path, json.dumps(body))


def _call(settings: Settings, method: str, path: str, body: str | None) -> tuple[int, dict[str, Any]]:
    """Raises on a refusal. A 503 is returned, since it still says what was done."""
    admin, token = settings.admin.local, admin_token(settings)
    headers = {"Content-Type": b"application/json"}
    if token:
        headers["Authorization"] = b"Bearer " + token.encode(errors="surrogateescape")
    connection = http.client.HTTPConnection(admin.host, admin.port, timeout=10)
    try:
        connection.request(method, path, body, headers)
        response = connection.getresponse()
        data = response.read()
    except (OSError, ValueError, http.client.HTTPException) as error:
        cause = getattr(error, "strerror", None) or type(error).__name__
        raise UserError(f"cannot reach the admin listener at {admin}: {cause}; see --admin") from None
    finally:
        connection.close()
    try:
        answer = json.loads(data)
    except ValueError:
        answer = None
    if not isinstance(answer, dict) or response.getheader("Cache-Status"):
        raise UserError(
            f"{admin} answered {response.status}, but not as bestby's admin listener; see --admin"
        )
    if response.status not in (200, 503):
        hint = "; see --admin-token-file" if response.status == 401 else ""
        raise UserError(f"{admin} refused: {answer.get('error', response.status)}{hint}")
    return response.status, answer
