-- Posts each line of the file args[1] in turn, with the token args[2]. It starts anywhere.
local requests, at = {}, 0

function init(args)
  for body in io.lines(args[1]) do
    requests[#requests + 1] = wrk.format("POST", nil, {Authorization = "Bearer " .. args[2]}, body)
  end
  math.randomseed(os.time())
  at = math.random(#requests)
end

function request()
  at = at % #requests + 1
  return requests[at]
end

function done(summary)
  local errors = summary.errors
  print(summary.requests / summary.duration * 1e6, errors.connect + errors.read + errors.write + errors.status)
end
