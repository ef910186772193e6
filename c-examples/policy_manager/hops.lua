-- Ranks the paths of an added transport, such as SCION, by their number of hops.

function rank(candidates)
    local place = {}
    for number, candidate in ipairs(candidates) do place[candidate] = number end
    table.sort(candidates, function(a, b)
        local x, y = a.path_hops or math.huge, b.path_hops or math.huge
        if x ~= y then return x < y end
        return place[a] < place[b]
    end)
    return candidates
end
