"""Coverage-guided fuzzing of the parsers that bestby has of its own.

Each target has `SEEDS`, `TOKENS` for the mutator, and `check(data)`, which raises on a finding.
"""

TARGETS = ("requests", "responses", "aliases", "entries")
