-- Reads a page of the routes or of the drains, as lines. docs/store.md has the layout.

---@type string, string, string
local base, kind, cursor = ARGV[1], ARGV[2], ARGV[3]

local MAX_LINE_LEN = 2048
local PAGE = 1000

---@type string[]
local lines = {}
local page

if kind == "drains" then
    page = redis.call("HSCAN", base .. "drains", cursor, "COUNT", PAGE)
    local found = page[2]
    for index = 1, #found, 2 do
        if #found[index] + #found[index + 1] <= MAX_LINE_LEN then
            lines[#lines + 1] = "drain\t" .. found[index] .. "\t" .. found[index + 1]
        end
    end
else
    local start = base .. "route:"
    page = redis.call("SCAN", cursor, "MATCH", start .. "*", "COUNT", PAGE)
    local keys = page[2]
    local values = #keys > 0 and redis.call("MGET", unpack(keys)) or {}
    for index, key in ipairs(keys) do
        local value = values[index]
        if value and #key + #value <= MAX_LINE_LEN then
            local pool, digest = key:sub(#start + 1, -34), key:sub(-32)
            lines[#lines + 1] = "route\t" .. pool .. "\t" .. digest .. "\t" .. value
        end
    end
end

return { page[1], table.concat(lines, "\n") }
