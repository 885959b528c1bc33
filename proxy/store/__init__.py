"""Where entries are kept: memory, and Redis behind it. `coherence.py` says when one may be trusted."""
