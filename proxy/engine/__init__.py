"""The life of a request: look up, serve, refresh. Start with engine.py."""
