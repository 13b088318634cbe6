-- Asks for each of args[1] printers in turn, or for the URL itself if that is 0.
-- With PAUSE_MS set, each connection waits that long between requests.
local requests, at = {}, 0

function init(args)
  for number = 0, (tonumber(args[1]) or 0) - 1 do
    requests[number + 1] = wrk.format("GET", "/printers/p" .. number .. "/.printer?createexe&167772681")
  end
  requests[1] = requests[1] or wrk.format("GET")
end

local pause = tonumber(os.getenv("PAUSE_MS"))
if pause > 0 then
  function delay() return pause end
end

function request()
  at = at % #requests + 1
  return requests[at]
end

function done(summary, latency)
  local errors, seconds = summary.errors, summary.duration / 1e6
  print(summary.requests / seconds, summary.bytes / seconds, latency:percentile(99) / 1000,
    errors.connect + errors.read + errors.write + errors.status)
end
