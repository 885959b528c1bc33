"""The Lua that runs in Redis. docs/architecture.md describes the keys and their fields.

Times are microseconds by Redis's own clock, the only one that instances share. A key of the wrong
type is deleted, never an error: one damaged key must not look like an outage.
"""

from hashlib import sha1

_PRELUDE = """
local clock = redis.call('TIME')
local now = clock[1] * 1000000 + clock[2]
local damaged = 0
local function mended(command, key, ...)
  local reply = redis.pcall(command, key, ...)
  if type(reply) == 'table' and reply.err then
    if not string.find(reply.err, 'WRONGTYPE') then error(reply) end
    damaged = 1
    redis.call('DEL', key)
    return redis.call(command, key, ...)
  end
  return reply
end
"""

# An entry's bytes are booked under its expiry, rounded to about a sixteenth of the time it has left.
_KEEP = """
local function keep(head, entry, head_expiry, lifetime)
  local expiry = math.floor(now / 1000) + lifetime
  local grain = 2 ^ math.max(7, math.floor(math.log(lifetime / 16) / math.log(2)))
  redis.call('PEXPIREAT', entry, expiry)
  head_expiry = math.max(expiry, tonumber(head_expiry) or 0)
  redis.call('HSET', head, 'expiry', head_expiry)
  redis.call('PEXPIREAT', head, head_expiry)
  return math.floor(expiry / grain + 0.5) * grain, expiry
end
"""


class Script:
    def __init__(self, keys: int, body: str) -> None:
        self.source = _PRELUDE + body
        self.call = (sha1(self.source.encode()).hexdigest().encode(), b"%d" % keys)
        ALL.append(self)


ALL: list[Script] = []

# Looks an entry up and, unless it is fresh, tries to take its lock. ARGV[4] limits the entry's size.
CLAIM = Script(
    3,
    """
local head, entry, lock = unpack(KEYS)
local selector, token = ARGV[1], ARGV[2]
local have, refused, waited, stamp, lock_ms, head_ms = string.match(ARGV[3], string.rep('(%d+) ?', 6))
local generation, latest = unpack(mended('HMGET', head, 'generation', 'selector'))
if latest and selector ~= '' and latest ~= selector then return {'guess', latest} end

local began, fresh_until, born_in = unpack(mended('HMGET', entry, 'began', 'until', 'generation'))
local wanted = began and began ~= have
if wanted and ARGV[4] and redis.call('HSTRLEN', entry, 'data') > tonumber(ARGV[4]) then return {'large'} end
local data = wanted and redis.call('HGET', entry, 'data') or ''
began = tonumber(began) or 0
local valid = generation and born_in == generation and began > 0 and began <= now
local state, wait = 'free', 0
if valid and began > tonumber(refused) and (tonumber(fresh_until) or 0) > now - waited then
  state = 'fresh'
else
  if not generation then
    generation = token
    redis.call('HSET', head, 'generation', generation)
  end
  if redis.call('PTTL', head) < tonumber(head_ms) then redis.call('PEXPIRE', head, head_ms) end
  if lock_ms ~= '0' then
    -- A lock taken before a purge guards a fetch that will not be stored.
    local locked_in, locked_at = string.match(mended('GET', lock) or '', '^%S+ (%S+) (%d+)$')
    wait = locked_in == generation and tonumber(locked_at) >= tonumber(stamp) and redis.call('PTTL', lock)
    if wait and wait > 0 then
      state = 'busy'
      redis.call('HSET', head, 'awaited', 1)
    else
      state, wait = 'locked', 0
      redis.call('SET', lock, token .. ' ' .. generation .. ' ' .. stamp, 'PX', lock_ms)
    end
  end
end
return {state, generation, now, began, valid and 1 or 0, data, wait, damaged}
""",
)

_UNLOCK = """
local function owns(lock, token)
  return string.sub(mended('GET', lock) or '', 1, #token + 1) == token .. ' '
end
"""

# Stores an entry unless a purge, a write or a newer fetch overtook it, and frees the lock.
# Returns whether it did, then pairs of a bucket and the bytes that it gains.
STORE = Script(
    4,
    _KEEP
    + _UNLOCK
    + """
local HEAD_AND_BOOKKEEPING = 450
local head, entry, lock, index = unpack(KEYS)
local token, generation, selector, channel, event, data = unpack(ARGV, 1, 6)
local began, fresh_for, lifetime, size, most = string.match(ARGV[7], '(%d+) (%-?%d+) (%d+) (%d+) (%d+)')
local name = string.sub(entry, #head + 1) -- short, so that the head keeps Redis's compact encoding
if owns(lock, token) then redis.call('DEL', lock) end
local current, head_expiry, first, awaited =
  unpack(mended('HMGET', head, 'generation', 'expiry', 'first', 'awaited'))
local old_began, old_bucket, old_size = unpack(mended('HMGET', entry, 'began', 'bucket', 'size'))
if awaited or old_began then redis.call('PUBLISH', channel, event) end
old_began = tonumber(old_began) or 0
if current ~= generation or (old_began > tonumber(began) and old_began <= now) then return {0} end

redis.call('HSET', entry, 'data', data, 'began', began, 'until', began + fresh_for,
  'generation', generation)
-- Some hosted servers refuse MEMORY, and then the caller's estimate stands.
local measured = redis.pcall('MEMORY', 'USAGE', entry, 'SAMPLES', 0)
if type(measured) == 'number' then size = measured + HEAD_AND_BOOKKEEPING end
local bucket, expiry = keep(head, entry, head_expiry, tonumber(lifetime))
redis.call('HSET', entry, 'bucket', bucket, 'size', size)
redis.call('HSET', head, 'selector', selector, 'first', first or name)
local reply = {1, bucket, tonumber(size), tonumber(old_bucket) or 0, -(tonumber(old_size) or 0)}

-- Most URLs have one entry, so only the further ones are indexed and counted.
if first and first ~= name then
  redis.call('HSET', head, 'several', 1)
  mended('ZADD', index, now, entry)
  if redis.call('PEXPIRETIME', index) < expiry then redis.call('PEXPIREAT', index, expiry) end
  if redis.call('ZCARD', index) > tonumber(most) then
    local oldest = redis.call('ZPOPMIN', index)[1]
    if string.sub(oldest, 1, #head) == head then
      local gone_bucket, gone_size = unpack(mended('HMGET', oldest, 'bucket', 'size'))
      redis.call('DEL', oldest)
      reply[6], reply[7] = tonumber(gone_bucket) or 0, -(tonumber(gone_size) or 0)
    end
  end
end
return reply
""",
)

# Frees a lock, and voids the entry that began at ARGV[4].
RELEASE = Script(
    2,
    _UNLOCK
    + """
local entry, lock = unpack(KEYS)
if owns(lock, ARGV[1]) then redis.call('DEL', lock) end
if mended('HGET', entry, 'began') == ARGV[4] then redis.call('HDEL', entry, 'generation') end
return redis.call('PUBLISH', ARGV[2], ARGV[3])
""",
)

EXTEND = Script(1, _UNLOCK + "return owns(KEYS[1], ARGV[1]) and redis.call('PEXPIRE', KEYS[1], ARGV[2]) or 0")

# Renews an entry's lease. Returns as STORE does.
RENEW = Script(
    2,
    _KEEP
    + """
local head, entry = unpack(KEYS)
local old_bucket, size = unpack(mended('HMGET', entry, 'bucket', 'size'))
if not tonumber(size) then return {0} end
local bucket = keep(head, entry, mended('HGET', head, 'expiry'), tonumber(ARGV[1]))
redis.call('HSET', entry, 'bucket', bucket)
return {1, bucket, tonumber(size), tonumber(old_bucket) or 0, -size}
""",
)

# Draws ARGV[2] keys at random, and returns the entries among them whose names start with ARGV[1].
SAMPLE = Script(
    1,
    """
local found = {}
for _ = 1, ARGV[2] do
  local key = redis.call('RANDOMKEY') or ''
  if string.sub(key, 1, #ARGV[1]) == ARGV[1] and string.find(key, '}:e:%x+$') then found[#found + 1] = key end
end
return found
""",
)

# Deletes an entry if it began before ARGV[1]. Returns when it began, then as STORE does.
EVICT = Script(
    2,
    """
local head, entry = unpack(KEYS)
local began, bucket, size = unpack(mended('HMGET', entry, 'began', 'bucket', 'size'))
began = tonumber(began) or 0
if began >= tonumber(ARGV[1]) then return {began} end
redis.call('DEL', entry)
if not mended('HGET', head, 'several') then redis.call('DEL', head) end
return {began, tonumber(bucket) or 0, -(tonumber(size) or 0)}
""",
)

# Entries and fetches count only within their URL's generation, so losing the head is safe too.
INVALIDATE = Script(
    1,
    """
mended('HDEL', KEYS[1], 'generation')
return redis.call('PUBLISH', ARGV[1], ARGV[2])
""",
)

# A log that is missing may have held any ban, so it starts with a ban on everything.
_LOG = """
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
    _LOG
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

# The heartbeat. Proves that Redis takes writes, sends an echo through the subscription, and returns
# this instance's previous beat and the bans after ARGV[2].
BEAT = Script(
    2,
    """
local previous = mended('SET', KEYS[2], ARGV[3], 'PX', 3600000, 'GET')
"""
    + _LOG
    + """
redis.call('PUBLISH', ARGV[4], ARGV[3])
return {tonumber(previous) or 0, redis.call('ZRANGEBYSCORE', log, '(' .. ARGV[2], '+inf', 'WITHSCORES')}
""",
)

# Books pairs of a bucket and bytes, and returns the bytes that have yet to expire.
FOOTPRINT = Script(
    1,
    """
local book, total, last = KEYS[1], 0, now / 1000 + 60000
local buckets = {}
local flat = mended('HGETALL', book)
for i = 1, #flat, 2 do buckets[flat[i]] = tonumber(flat[i + 1]) or 0 end
for i = 1, #ARGV, 2 do
  buckets[ARGV[i]] = (buckets[ARGV[i]] or 0) + ARGV[i + 1]
  redis.call('HSET', book, ARGV[i], buckets[ARGV[i]])
end
for bucket, bytes in pairs(buckets) do
  if bytes == 0 or (tonumber(bucket) or 0) < now / 1000 then
    redis.call('HDEL', book, bucket)
  else
    total, last = total + bytes, math.max(last, tonumber(bucket))
  end
end
redis.call('PEXPIREAT', book, math.ceil(last))
return math.max(total, 0)
""",
)

# A route's state, by compare-and-set. With no arguments it only reads. Returns its revision and data.
SWAP = Script(
    1,
    """
local revision, data = unpack(mended('HMGET', KEYS[1], 'revision', 'data'))
if ARGV[1] ~= (revision or '') then return {revision or '', data or ''} end
redis.call('HSET', KEYS[1], 'revision', ARGV[2], 'data', ARGV[3])
redis.call('PEXPIRE', KEYS[1], 30 * 86400000)
return {ARGV[2], ''}
""",
)

# Adds to the places where automatic templates turned wild, and returns them all.
WILD = Script(
    1,
    """
local room = 1000 - mended('SCARD', KEYS[1])
for i = 1, math.min(#ARGV, room) do redis.call('SADD', KEYS[1], ARGV[i]) end
redis.call('PEXPIRE', KEYS[1], 30 * 86400000)
return redis.call('SMEMBERS', KEYS[1])
""",
)
