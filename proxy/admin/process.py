"""What the admin listener may see of the process around it."""

from collections.abc import Iterable
from typing import Protocol

from proxy.config import Settings
from proxy.config.addresses import Address


class Process(Protocol):
    settings: Settings  # as of the latest reload
    address: Address
    ready: bool

    def gauges(self) -> Iterable[tuple[str, str, float | None]]: ...
