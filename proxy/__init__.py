"""bestby: a caching reverse proxy that takes a staleness budget instead of TTLs."""
