-- Ranks paths by how their attempts have ended, in any program, and then by their round trip.

local REMEMBER_SECONDS = 600
local history = {}

local function key(path)
    return table.concat({path.interface or "", path.transport or "", path.remote_ip or path.remote_address or "", path.path_id or ""}, " ")
end

-- Gets the outcome of each attempt.
function learn(outcome)
    local now = os.time()
    for name, known in pairs(history) do
        if now - known.time > REMEMBER_SECONDS then history[name] = nil end
    end
    local known = history[key(outcome)] or {failures = 0}
    known.failures = outcome.__he_candidate_success and 0 or known.failures + 1
    known.time = now
    history[key(outcome)] = known
end

-- Gets the candidates in the library's order, and returns those to try, best first.
function rank(candidates)
    local merit = {}
    for place, candidate in ipairs(candidates) do
        local known = history[key(candidate)]
        merit[candidate] = {known and known.failures or 0, candidate.metered and 1 or 0, candidate.rtt or math.huge, place}
    end
    table.sort(candidates, function(a, b)
        for i, value in ipairs(merit[a]) do
            if value ~= merit[b][i] then return value < merit[b][i] end
        end
        return false
    end)
    return candidates
end
