"""HTTP caching rules, keys and fingerprints. Pure: no I/O, and the time is an argument."""
