"""Real clients, each with its own habits. Each gets a URL, and returns the status, headers and text."""

import asyncio
import json
from contextlib import asynccontextmanager
from email.parser import HeaderParser

import httpx
import requests
from playwright.async_api import async_playwright

from tests.support.tools import output, tool

_FETCH = """async ([url, headers]) => {
    const got = await fetch(url, {headers});
    return [got.status, Object.fromEntries(got.headers), await got.text()];
}"""


def _in_thread(get):
    """The proxy runs on the test's own event loop, which a client must not block."""

    @asynccontextmanager
    async def client():
        yield lambda url, headers: asyncio.to_thread(get, url, headers)

    return client


def _curl(url, headers):
    lines = [f"-H{name}: {value}" for name, value in headers.items()]
    printed = output(tool("curl"), "-sgi", "--compressed", "--noproxy", "*", *lines, url)
    start, _, rest = printed.partition("\n")
    message = HeaderParser().parsestr(rest)
    fields = {name.lower(): ", ".join(message.get_all(name)) for name in message}
    return int(start.split()[1]), fields, message.get_payload()


def _node(url, headers):
    script = f"({_FETCH})({json.dumps([url, headers])}).then(got => console.log(JSON.stringify(got)))"
    return json.loads(output(tool("node"), "-e", script))


def _requests(url, headers):
    with requests.Session() as session:
        session.trust_env = False
        got = session.get(url, headers=headers)
    return got.status_code, dict(got.headers.lower_items()), got.text


def _httpx(url, headers):
    got = httpx.get(url, headers=headers, trust_env=False, follow_redirects=True)
    return got.status_code, dict(got.headers), got.text


@asynccontextmanager
async def _chromium():
    path = tool("chromium", "chromium-browser", "google-chrome")
    offline = ["--disable-background-networking", "--disable-component-update", "--disable-gpu"]
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=path, args=offline)
        page = await browser.new_page()

        async def get(url, headers):
            await page.goto("/".join([*url.split("/")[:3], "no-such-page"]))  # to be of the same origin
            return await page.evaluate(_FETCH, [url, headers])

        yield get
        await browser.close()


CLIENTS = {
    "curl": _in_thread(_curl),
    "requests": _in_thread(_requests),
    "httpx": _in_thread(_httpx),
    "node": _in_thread(_node),
    "chromium": _chromium,
}
