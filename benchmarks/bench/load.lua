-- wrk script. Arguments: a file of NUL-terminated requests, a file of their line numbers in the order
-- of sending, and the first serial number. Twelve # in a request are replaced by the next serial.

local threads = {}

function setup(thread)
  threads[#threads + 1] = thread
end

function init(args)
  local heads, tails, order = {}, {}, {}
  for text in io.open(args[1], "rb"):read("*a"):gmatch("(%Z+)%z") do
    local head, tail = text:match("^(.-)############(.*)$")
    heads[#heads + 1] = head or text
    tails[#heads] = tail
  end
  for line in io.lines(args[2]) do
    order[#order + 1] = tonumber(line)
  end

  local length, serial = #order, tonumber(args[3])
  math.randomseed(serial)
  local at = math.random(length)  -- a short run must not ask for just the keys of the one before
  if tails[1] then
    request = function()
      at, serial = at % length + 1, serial + 1
      return string.format("%s%012d%s", heads[order[at]], serial, tails[order[at]])
    end
  else
    request = function()
      at = at % length + 1
      return heads[order[at]]
    end
  end
  cpu_at_start = os.clock()
end

function done(summary)
  local errors = summary.errors
  io.write(string.format(
    '{"requests":%d,"bytes":%d,"seconds":%f,"cpu":%f,"bad_statuses":%d,"socket_errors":%d}\n',
    summary.requests, summary.bytes, summary.duration / 1e6, os.clock() - threads[1]:get("cpu_at_start"),
    errors.status, errors.connect + errors.read + errors.write + errors.timeout))
end
