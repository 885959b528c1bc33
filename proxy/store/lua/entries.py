"""Scripts for entries and their fetch locks."""

from proxy.store.lua.script import Script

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


# Looks an entry up and, unless it is fresh, tries to take its lock. ARGV[4] limits the entry's size.
CLAIM = Script(
    3,
    """
local head, entry, lock = unpack(KEYS)
local selector, token = ARGV[1], ARGV[2]
local have, refused, waited, stamp, lock_ms, head_ms, borrowed =
  string.match(ARGV[3], string.rep('(%d+) ?', 7))
local generation, latest = unpack(mended('HMGET', head, 'generation', 'selector'))
-- For a new URL every instance must take the same lock, whichever selector its other URLs have.
if not latest and borrowed == '1' then latest = 'S' end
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
local token, generation, selector, channel, event, numbers, data = unpack(ARGV)
local began, fresh_for, lifetime, size, most, announce = string.match(numbers, string.rep('(%-?%d+) ?', 6))
local name = string.sub(entry, #head + 1) -- short, so that the head keeps Redis's compact encoding
if owns(lock, token) then redis.call('DEL', lock) end
local current, head_expiry, first, awaited =
  unpack(mended('HMGET', head, 'generation', 'expiry', 'first', 'awaited'))
local old_began, old_bucket, old_size = unpack(mended('HMGET', entry, 'began', 'bucket', 'size'))
if announce == '1' or awaited or old_began then redis.call('PUBLISH', channel, event) end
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
