"""What every script starts with, and the list of them that is loaded into a server."""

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


class Script:
    def __init__(self, keys: int, body: str) -> None:
        self.source = _PRELUDE + body
        self.call = (sha1(self.source.encode()).hexdigest().encode(), b"%d" % keys)
        ALL.append(self)


ALL: list[Script] = []
