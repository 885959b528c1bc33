"""The scripts by which an instance joins the fleet, stays in it and leaves it.

They share their keys: the ban log, the instance's last beat, the servers' incarnations, the members by
when their next beat is due, and the silent members by when they are given up.
"""

from proxy.store.lua.purges import BAN_LOG
from proxy.store.lua.script import Script

_KEYS = """
local _, last_beat, servers, members, silent = unpack(KEYS)
local MONTH = 30 * 86400000
"""

# Each roll holds the empty name for ever. One that lacks it was evicted, and may have held a silent member.
_ROLLS = """
local roll_lost = false
for _, roll in ipairs({members, silent}) do
  if mended('ZADD', roll, 'inf', '') == 1 then roll_lost = true end
  redis.call('PEXPIRE', roll, MONTH)
end
"""

# Records the servers' incarnations. If Redis may have lost a purge, it bans everything and returns 1.
JOIN = Script(
    5,
    _KEYS
    + _ROLLS
    + """
local newest_ban, acknowledged, incarnations, any_loaded, known_lost = unpack(ARGV)
local recorded = mended('SET', servers, incarnations, 'PX', MONTH, 'GET')
local lost = known_lost == '1' or (tonumber(mended('GET', last_beat)) or 0) < tonumber(acknowledged)
if recorded then lost = lost or roll_lost else lost = lost or any_loaded == '1' end
for each in string.gmatch(recorded or '', '%S+') do
  if not string.find(incarnations, each, 1, true) then lost = true end
end
"""
    + BAN_LOG
    + """
if lost then append('*', newest_ban) end
return lost and 1 or 0
""",
)

# Proves that Redis takes writes, and keeps the roll (members.py). Returns the instance's previous beat,
# whether the servers are still the recorded ones, the members that are live, silent and just given up,
# and the bans after the cursor.
BEAT = Script(
    5,
    _KEYS
    + """
local newest_ban, cursor, beat, incarnations, presence, instance, role, silence, mourning = unpack(ARGV)
local previous = mended('SET', last_beat, beat, 'PX', 3600000, 'GET')
local recorded = mended('GET', servers) or incarnations
redis.call('SET', servers, recorded, 'PX', MONTH)
"""
    + BAN_LOG
    + _ROLLS
    + """
redis.call('ZREM', members, 'r' .. instance, 'w' .. instance)
redis.call('ZREM', silent, instance)
redis.call('ZADD', members, now + silence, role .. instance)
local overdue = redis.call('ZRANGEBYSCORE', members, '-inf', now, 'WITHSCORES')
for i = 1, #overdue, 2 do
  local other = string.sub(overdue[i], 2)
  local subscribers = redis.pcall('PUBSUB', 'NUMSUB', presence .. other)
  redis.call('ZREM', members, overdue[i])
  if string.sub(overdue[i], 1, 1) == 'w' or subscribers[2] == 1 then
    -- If it was Redis that was away, the other is given a moment to come back too.
    redis.call('ZADD', silent, math.max(overdue[i + 1] + mourning, now + silence), other)
  end
end
local given_up = redis.call('ZREMRANGEBYSCORE', silent, '-inf', now)
if given_up > 0 or roll_lost then append('*', newest_ban) end
return {tonumber(previous) or 0, recorded == incarnations and 1 or 0,
  {redis.call('ZCARD', members) - 1, redis.call('ZCARD', silent) - 1, given_up},
  redis.call('ZRANGEBYSCORE', log, '(' .. cursor, '+inf', 'WITHSCORES')}
""",
)

LEAVE = Script(
    5,
    _KEYS
    + """
redis.call('DEL', last_beat)
return mended('ZREM', members, 'r' .. ARGV[1], 'w' .. ARGV[1]) + mended('ZREM', silent, ARGV[1])
""",
)
