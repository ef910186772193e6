-- Tries each path in turn, and then keeps to the one that has carried the most. It needs "policyInterval",
-- of two seconds or more.

function rank(candidates)
    local place = {}
    for number, candidate in ipairs(candidates) do place[candidate] = number end
    table.sort(candidates, function(a, b)
        local x, y = a.throughput or math.huge, b.throughput or math.huge
        if x ~= y then return x > y end
        return place[a] < place[b]
    end)
    return candidates
end
