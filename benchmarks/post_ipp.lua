-- Posts the IPP request in the file args[1], each time with another request-id.
local requests, at = {}, 0

function init(args)
  local body = io.open(args[1], "rb"):read("*a")
  for number = 1, 250 do
    local numbered = body:sub(1, 7) .. string.char(number) .. body:sub(9)
    requests[number] = wrk.format("POST", nil, {["Content-Type"] = "application/ipp"}, numbered)
  end
end

function request()
  at = at % #requests + 1
  return requests[at]
end

function done(summary)
  local errors = summary.errors
  print(summary.requests / summary.duration * 1e6,
    errors.connect + errors.read + errors.write + errors.status)
end
