"""Scripts for writes and purges."""

from proxy.store.lua.script import Script

# Entries and fetches count only within their URL's generation, so losing the head is safe too.
INVALIDATE = Script(
    1,
    """
mended('HDEL', KEYS[1], 'generation')
return redis.call('PUBLISH', ARGV[1], ARGV[2])
""",
)

# A log that is missing may have held any ban, so it starts with a ban on everything.
BAN_LOG = """
local log = KEYS[1]
local function append(ban, at_least)
  local newest = redis.call('ZRANGE', log, -1, -1, 'WITHSCORES')[2]
  redis.call('ZADD', log, math.max(now, (tonumber(newest) or 0) + 1, at_least + 1), ban)
end
if not mended('ZSCORE', log, '*') then append('*', ARGV[1]) end
redis.call('PEXPIRE', log, 30 * 86400000)
"""

BAN = Script(
    1,
    BAN_LOG
    + """
for i = 5, #ARGV do append(ARGV[i], ARGV[1]) end
local excess = redis.call('ZCARD', log) - 1 - ARGV[2]
if excess > 0 then
  local floor = tonumber(redis.call('ZSCORE', log, '*'))
  redis.call('ZREM', log, '*')
  local dropped = redis.call('ZPOPMIN', log, excess)
  redis.call('ZADD', log, math.max(floor, tonumber(dropped[#dropped])), '*')
end
return redis.call('PUBLISH', ARGV[3], ARGV[4])
""",
)
