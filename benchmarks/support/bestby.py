"""`bestby serve` as a child process, seen only through its listeners."""

import json
import sys
import time
from collections.abc import Mapping

from prometheus_client.parser import text_string_to_metric_families

from benchmarks.support.client import Response, request, send_once
from benchmarks.support.processes import HOST, Lab, free_port


class Metrics:
    def __init__(self, text: str) -> None:
        self.samples = [each for family in text_string_to_metric_families(text) for each in family.samples]

    def total(self, name: str, **labels: str) -> float:
        """The sum of the series `bestby_<name>` that have these labels."""
        name = f"bestby_{name}"
        return sum(s.value for s in self.samples if s.name == name and labels.items() <= s.labels.items())


class Bestby:
    def __init__(
        self,
        lab: Lab,
        upstream_port: int,
        settings: Mapping[str, object],
        core: int | None = None,
        name: str = "bestby",
    ) -> None:
        """`settings` are keys of the config file."""
        self.name, self.port, self.admin_port = name, free_port(), free_port()
        self._config = lab.folder() / "bestby.yaml"
        self.configure(settings)
        flags = ["--upstream", f"http://{HOST}:{upstream_port}", "--config", self._config]
        flags += ["--listen", f"{HOST}:{self.port}", "--admin", f"{HOST}:{self.admin_port}"]
        self.process = lab.process(name, [sys.executable, "-m", "proxy", "serve", *flags], core)

    def configure(self, settings: Mapping[str, object]) -> None:
        self._config.write_text(json.dumps(settings))  # JSON is YAML

    async def start(self) -> float:
        """Returns the seconds from launch until /readyz answered 200."""
        launched = time.monotonic()
        self.process.start()
        await self.process.listening(self.admin_port)
        if (await send_once(self.admin_port, request("/readyz"))).status != 200:
            raise self.process.failure("is not ready")
        return time.monotonic() - launched

    async def metrics(self) -> Metrics:
        try:
            return Metrics((await send_once(self.admin_port, request("/metrics"))).body.decode())
        except OSError as error:
            raise self.process.failure(f"gave no metrics ({error})") from None

    async def purge(self, kind: str, subject: str) -> Response:
        body = json.dumps({kind: subject}).encode()
        return await send_once(
            self.admin_port, request("/purge", "Content-Type: application/json\r\n", "POST", body)
        )
