"""Where entries are kept: a memory tier, a Redis tier, and what keeps the two coherent."""
