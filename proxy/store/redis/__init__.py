"""Staying connected to Redis, in any topology and through any fault. The rest of the store uses `Link`."""
