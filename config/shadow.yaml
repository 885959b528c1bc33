# yaml-language-server: $schema=schema.json
# A first week in production. Every request is forwarded, and the status page shows what caching
# would have saved and how stale it would have been.
upstream: http://127.0.0.1:8000
mode: shadow
budget: 5%

# Afterwards, try other budgets on the same traffic: bestby replay access.jsonl --budget 1%
access_log: access.jsonl
