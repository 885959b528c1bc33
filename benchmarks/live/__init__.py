"""Real-time runs against an upstream whose true versions are known."""
