"""The same requests, directly and through bestby, have the same results.

The upstreams are nginx, on http and https, and Python's http.server. The client is Python's http.client.
"""

import asyncio
import hashlib
import http.client
import random
import socket
import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.support.tools import eventually, free_ports, running, tool

# Around a TLS record, a read, the high-water mark, and the largest entry of these tests.
SIZES = (0, 1, 1000, 2**14, 2**14 + 1, 2**16, 2**18 + 1, 2**20, 1_500_000, 2**21 + 1)
COMPARED = ("Content-Type", "Content-Encoding", "Content-Range", "ETag", "Last-Modified", "X-Odd")

# A filter that changes nothing still takes away the length.
NGINX = """
daemon off; master_process off; pid {root}/pid; error_log {root}/errors; events {{}}
http {{
  access_log off; root {root}/files; default_type text/plain; ssi_types *; gzip_types *;
  client_body_temp_path {root}/t; proxy_temp_path {root}/t; fastcgi_temp_path {root}/t;
  uwsgi_temp_path {root}/t; scgi_temp_path {root}/t;
  server {{
    listen 127.0.0.1:{http}; listen 127.0.0.1:{https} ssl;
    ssl_certificate {pem}; ssl_certificate_key {pem}; ssl_protocols TLSv1.2 TLSv1.3;
    keepalive_requests 5;
    location /length/ {{ alias {root}/files/; }}
    location /length-close/ {{ alias {root}/files/; keepalive_timeout 0; }}
    location /chunked/ {{ alias {root}/files/; ssi on; }}
    location /chunked-close/ {{ alias {root}/files/; ssi on; keepalive_timeout 0; }}
    location /open/ {{ alias {root}/files/; ssi on; chunked_transfer_encoding off; }}
    location /gzip/ {{ alias {root}/files/; gzip on; gzip_proxied any; }}
    location /upload/ {{ dav_methods PUT; create_full_put_path on; client_max_body_size 1600k; }}
  }}
}}
"""
NGINX_STYLES = ("length", "length-close", "chunked", "chunked-close", "open", "gzip")
PYTHON_STYLES = ("length", "length-close", "length-cut", "chunked", "chunked-close", "chunked-cut", "open")


def content(size):
    return random.Random(size).randbytes(size)


class PythonHandler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm, files = "HTTP/1.1", True, None

    def do_GET(self):
        _, style, name = self.path.partition("?")[0].split("/")
        body = self.files.get(self.path) if style == "upload" else content(int(name))
        if body is None:
            return self.send_error(404)
        framing, _, ending = style.partition("-")
        self.send_response(200)
        self.send_header("X-Odd", "caf\xe9")
        if framing == "chunked":
            self.send_header("Transfer-Encoding", "chunked")
            parts = [body[at : at + 9973] for at in range(0, len(body), 9973)]
            body = b"".join(b"%X; n=1\r\n%b\r\n" % (len(part), part) for part in parts)
            body += b"" if ending == "cut" else b"0\r\nSum: 1\r\n\r\n"
        elif framing != "open":
            self.send_header("Content-Length", str(len(body) + (ending == "cut")))
        self.close_connection |= bool(ending) or framing == "open"
        self.end_headers()
        return self.wfile.write(b"" if self.command == "HEAD" else body)

    do_HEAD = do_GET

    def do_PUT(self):
        parts = [self.rfile.read(int(self.headers.get("Content-Length", 0)))]
        while "Transfer-Encoding" in self.headers and parts[-1] != b"\r\n":
            parts.append(self.rfile.read(int(self.rfile.readline(), 16) + 2))
        self.files[self.path] = parts[0] + b"".join(part[:-2] for part in parts[1:])
        self.send_response(201)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def end_headers(self):
        if self.close_connection:
            self.send_header("Connection", "close")
        super().end_headers()

    def handle(self):
        with suppress(ConnectionError):
            super().handle()

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def nginx(tmp_path_factory, certificates):
    root, ports = tmp_path_factory.mktemp("nginx"), dict(zip(("http", "https"), free_ports(2), strict=True))
    (root / "files").mkdir()
    for size in SIZES:
        (root / "files" / str(size)).write_bytes(content(size))
    (root / "nginx.conf").write_text(NGINX.format(root=root, pem=certificates.file("127.0.0.1"), **ports))
    with running(tool("nginx"), "-p", root, "-e", root / "errors", "-c", root / "nginx.conf"):
        eventually(lambda: socket.create_connection(("127.0.0.1", ports["https"]))).close()
        yield ports


@pytest.fixture(params=["nginx-http", "nginx-https", "python-http"])
def upstream(request):
    """Its scheme, its port, and the styles that it answers in."""
    server, scheme = request.param.split("-")
    if server == "nginx":
        yield scheme, request.getfixturevalue("nginx")[scheme], NGINX_STYLES
        return
    with ThreadingHTTPServer(("127.0.0.1", 0), type("Handler", (PythonHandler,), {"files": {}})) as python:
        threading.Thread(target=python.serve_forever, args=(0.01,), daemon=True).start()
        yield scheme, python.server_port, PYTHON_STYLES
        python.shutdown()


@dataclass
class Case:
    method: str
    style: str
    size: int
    headers: dict
    slow: bool  # the reader, or for a PUT, whether the body is chunked

    @classmethod
    def drawn(cls, rng, styles):
        method = rng.choices(["GET", "HEAD", "PUT"], [8, 1, 2])[0]
        style, headers = rng.choice(styles), rng.choice([{}, {}, {"Connection": "close"}])
        if style.endswith("cut"):
            method = "GET"  # a HEAD may be fetched as a GET, and would then meet the cut
        elif style == "gzip":
            headers["Accept-Encoding"] = "gzip"
        elif style == "length" and styles is NGINX_STYLES and method == "GET" and rng.random() < 0.5:
            headers["Range"] = "bytes=0-99"
        size = rng.choice(SIZES[1:] if "Range" in headers else SIZES)
        return cls(method, style, size, headers, rng.random() < 0.3)

    def run(self, connection, name):
        """`name` is for this run's upload alone."""
        if self.method != "PUT":
            return result(
                connection, self.method, f"/{self.style}/{self.size}", self.headers, None, self.slow
            )
        body, target = content(self.size), f"/upload/{name}"
        status, *_ = result(connection, "PUT", target, self.headers, iter([body]) if self.slow else body)
        return status, result(connection, "GET", target, {})[:2]


def result(connection, method, target, headers, body=None, slow=False):
    digest = hashlib.sha256()
    try:
        connection.request(method, target, body, headers)
        response = connection.getresponse()
        while part := response.read(2**17):
            digest.update(part)
            time.sleep(0.004 * slow)
        # A cut that bestby notices before it has begun to answer is a 502.
        if not response.length and response.status != 502:
            return response.status, digest.hexdigest(), [response.getheader(name) for name in COMPARED]
    except (http.client.IncompleteRead, ConnectionResetError):
        pass
    connection.close()
    return ("cut",)


@pytest.mark.parametrize("mode", ["learn", "bypass"])
@pytest.mark.parametrize(("seed", "count"), [(1, 10), pytest.param(2, 150, marks=pytest.mark.slow)])
async def test_results_are_equal(start, upstream, certificates, mode, seed, count):
    scheme, port, styles = upstream
    trust = {"upstream_ca": certificates.ca} if scheme == "https" else {}
    proxy = await start(upstream=f"{scheme}://127.0.0.1:{port}", mode=mode, max_entry_size="2MiB", **trust)

    def differences(client):
        rng = random.Random(f"{seed} {mode} {client}")
        direct = http.client.HTTPConnection("127.0.0.1", port, timeout=20)
        if trust:
            context = ssl.create_default_context(cafile=certificates.ca)
            direct = http.client.HTTPSConnection("127.0.0.1", port, timeout=20, context=context)
        with (
            closing(direct),
            closing(http.client.HTTPConnection("127.0.0.1", proxy.port, timeout=20)) as through,
        ):
            found = []
            for number in range(count):
                case, name = Case.drawn(rng, styles), f"{proxy.port}-{client}-{number}"
                expected, got = case.run(direct, f"{name}-direct"), case.run(through, name)
                if got != expected or (expected[0] == "cut") != case.style.endswith("cut"):
                    found.append((case, expected, got))
            return found

    with ThreadPoolExecutor(3) as threads:
        clients = [asyncio.wrap_future(threads.submit(differences, client)) for client in range(3)]
        assert await asyncio.gather(*clients, return_exceptions=True) == [[], [], []]
