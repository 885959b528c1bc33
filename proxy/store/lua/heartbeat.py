"""The heartbeat's script."""

from proxy.store.lua.purges import BAN_LOG
from proxy.store.lua.script import Script

# Proves that Redis takes writes, sends an echo through the subscription, and returns
# this instance's previous beat and the bans after ARGV[2].
BEAT = Script(
    2,
    """
local previous = mended('SET', KEYS[2], ARGV[3], 'PX', 3600000, 'GET')
"""
    + BAN_LOG
    + """
redis.call('PUBLISH', ARGV[4], ARGV[3])
return {tonumber(previous) or 0, redis.call('ZRANGEBYSCORE', log, '(' .. ARGV[2], '+inf', 'WITHSCORES')}
""",
)
