"""Network addresses in settings. No message here repeats a URL, which may hold a password."""

import ipaddress
import re
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

_HOST_PORT = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]*))(?::(\d{1,5}))?", re.ASCII)


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"


def host_and_port(text: str, default_port: int | None = None) -> Address:
    match = _HOST_PORT.fullmatch(text)
    port = int(match[3]) if match and match[3] else default_port
    if match is None or port is None or port > 65535:
        raise ValueError("expected HOST:PORT with a port up to 65535, such as 127.0.0.1:8080")
    host = (match[1] or match[2]).lower()
    if host and not match[1] and not all(0 < len(label) < 64 for label in host.rstrip(".").split(".")):
        raise ValueError("the host name has an empty or overlong label")
    return Address(host, port)


def listen_address(text: str) -> Address:
    """A bare port is on loopback; `:PORT` is on every interface."""
    address = host_and_port(f"127.0.0.1:{text}" if text.isdigit() else text)
    return Address(address.host or "0.0.0.0", address.port)


@dataclass(frozen=True)
class UpstreamUrl:
    tls: bool
    address: Address
    base: str

    @property
    def authority(self) -> str:
        return str(self.address).removesuffix(":443" if self.tls else ":80")

    def __str__(self) -> str:
        return f"{'https' if self.tls else 'http'}://{self.authority}{self.base}"


def upstream_url(text: str) -> UpstreamUrl:
    parts = urlsplit(text)
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise ValueError("expected a URL that starts with http:// or https:// and names a host")
    if "@" in parts.netloc or "?" in text or "#" in text:
        raise ValueError("the URL may have a base path, but no credentials, query or fragment")
    if not re.fullmatch(r"[!-~]+", text):
        raise ValueError("the URL holds a space or a non-ASCII character; percent-encode it")
    tls = parts.scheme == "https"
    return UpstreamUrl(tls, host_and_port(parts.netloc, 443 if tls else 80), parts.path.rstrip("/"))


@dataclass(frozen=True)
class RedisUrl:
    topology: str  # "standalone", "sentinel", "cluster" or "unix"
    tls: bool
    nodes: tuple[Address, ...]
    name: str = ""  # Sentinel's name for the primary, or the socket's path
    database: int = 0
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        return f"{self.topology} {','.join(map(str, self.nodes)) or self.name}"


def redis_url(text: str) -> RedisUrl:
    match = re.fullmatch(r"(?:(rediss?)(?:\+(sentinel|cluster))?|unix)://(?:(.*)@)?([^/]*)(.*)", text)
    if match is None:
        raise ValueError("expected redis://, rediss://, redis+sentinel://, redis+cluster:// or unix://")
    scheme, topology, user, hosts, path = match.groups()
    if "?" in hosts + path:
        raise ValueError("the URL takes no query; TLS files and timeouts are settings of their own")
    username, _, password = (unquote(part) or None for part in (user or "").partition(":"))
    if scheme is None:
        if hosts or not path:
            raise ValueError("expected unix:///path/to/socket")
        return RedisUrl("unix", False, (), path, 0, username, password)
    nodes = tuple(host_and_port(host, 26379 if topology == "sentinel" else 6379) for host in hosts.split(","))
    if not all(node.host for node in nodes) or (len(nodes) > 1 and not topology):
        raise ValueError("name one host, or several after redis+sentinel:// or redis+cluster://")
    name, database = "", path.strip("/")
    if topology == "sentinel":
        name, _, database = database.partition("/")
        if not name:
            raise ValueError("name the primary: redis+sentinel://HOST:PORT,HOST:PORT/NAME[/DATABASE]")
    if not re.fullmatch("0?" if topology == "cluster" else "[0-9]{0,5}", database):
        raise ValueError("the path must be a database number, and a Cluster has only 0")
    tls = scheme == "rediss"
    return RedisUrl(topology or "standalone", tls, nodes, name, int(database or 0), username, password)
