# The remote API, http:// or https://. This one is the inbound example's Service.
upstream: http://shop
budget: 5%
memory: 64MiB # keep the container's memory limit above twice this, plus 200MiB
redis_prefix: storefront

# SIGTERM reaches a native sidecar after the application has ended, so there is no use in a drain_delay.
drain_timeout: 10s

routes:
  # Requests with an API key or token bypass the cache unless their route says otherwise.
  - path: /account
    credentials: partition
