upstream: http://127.0.0.1:8000
budget: 5%
memory: 64MiB # keep the container's memory limit above twice this, plus 200MiB

# Every application calls its own API 127.0.0.1:8000. On a shared Redis, only this keeps them apart.
redis_prefix: shop

# SIGTERM reaches a native sidecar after the API has ended, so there is no use in a drain_delay.
drain_timeout: 10s

routes:
  - path: /report
    ignore: [$.generated_at]
