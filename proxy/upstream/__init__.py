"""The HTTP client for the upstream. It knows nothing of caching."""
