"""Speed and memory, beside nginx, Varnish and a minimal aiohttp proxy."""
