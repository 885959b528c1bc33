"""The life of a request: look up, serve, fetch, store. Start at `Engine.respond`."""
