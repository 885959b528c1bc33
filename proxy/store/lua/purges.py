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

# The scope log, and the latest time that has fallen off its end in each area. A mark in the ban log
# tells a log that was lost, and may have held anything, from one that has never been written.
_SCOPE_LOG = """
local log, areas, bans = unpack(KEYS)
local log_exists, floor = mended('ZSCORE', log, ''), tonumber(mended('HGET', areas, ''))
local lost = not (log_exists and floor)
local written = mended('ZSCORE', bans, 'w')
if lost then
  redis.call('DEL', areas)
  redis.call('HSET', areas, '', written and now or 0)
  redis.call('ZADD', log, 'inf', '') -- so that it is never empty
end
for _, key in ipairs({log, areas}) do redis.call('PEXPIRE', key, 30 * 86400000) end
"""

# ARGV[1] is the message: its kind and sender, then items of a reach and a scope.
LOG_SCOPES = Script(
    3,
    _SCOPE_LOG
    + """
local HEADER, ITEM, AREA = 13, 15, 7
local message = ARGV[1]
for at = HEADER + 1, #message, ITEM do
  redis.call('ZADD', log, now, string.sub(message, at, at + ITEM - 1))
end
local excess = redis.call('ZCARD', log) - 1 - ARGV[3]
if excess > 0 then
  local dropped = redis.call('ZPOPMIN', log, excess)
  for i = 1, #dropped, 2 do redis.call('HSET', areas, string.sub(dropped[i], 1, AREA), dropped[i + 1]) end
end
if not written and redis.call('EXISTS', bans) == 1 then redis.call('ZADD', bans, now, 'w') end
return redis.call('PUBLISH', ARGV[2], message)
""",
)

# Returns the time, then pairs of an item and its time: the areas, and the log from its oldest.
READ_SCOPES = Script(
    3,
    _SCOPE_LOG + "return {now, redis.call('HGETALL', areas), redis.call('ZRANGE', log, 0, -2, 'WITHSCORES')}",
)
