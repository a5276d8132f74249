-- Writes an instance's changes, and reads those of the others. docs/store.md has the layout.

---@type string, string, string, string
local base, instance, cursor, lines = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
--- Whether to add to the log even if nothing has changed, which shows whether writes work.
---@type boolean
local probes = ARGV[5] == "probe"
---@type boolean
local only_reads = ARGV[5] == "read"
local log, drains = base .. "log", base .. "drains"

local MAX_LINE_LEN, MAX_DIGITS = 2048, 14
local MAX_AHEAD = 86400000
local LOG_ENTRIES, LOG_ENTRIES_WHEN_FULL = 1000, 64
local ENTRIES_READ, BYTES_READ, MAX_ENTRY_LEN = 32, 262144, 4194304

local time = redis.call("TIME")
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local is_full = false
---@type string[], string[]
local written, answer = {}, {}

--- A full store refuses a script's first write, or none.
---@param ... string|integer
---@return boolean
local function write(...)
    local result = redis.pcall(...)
    if type(result) == "table" and result.err then
        if not result.err:find("OOM ", 1, true) then
            -- Fails in the server's own words. Redis 6.2 loses those of `error(result)`.
            redis.call(...)
        end
        is_full = true
    end
    return not is_full
end

--- The UTF-8 forms of the characters beyond ASCII, without the controls.
local WIDE_CHARACTERS = {
    "\194[\160-\191]",
    "[\195-\223][\128-\191]",
    "\224[\160-\191][\128-\191]",
    "\237[\128-\159][\128-\191]",
    "[\225-\236\238\239][\128-\191][\128-\191]",
    "\240[\144-\191][\128-\191][\128-\191]",
    "[\241-\243][\128-\191][\128-\191][\128-\191]",
    "\244[\128-\143][\128-\191][\128-\191]",
}
local NOT_PLAIN = "[^\t -~]"

--- Whether instances would read a stored value. One that they skip must not outdo their writes.
---@param value string|false
---@param room integer What a line leaves for it.
---@return boolean
local function is_readable(value, room)
    if not value or #value > room or #value:match("^%d*") > MAX_DIGITS then
        return false
    elseif not value:find(NOT_PLAIN) then
        return true
    elseif value:find("\226\128[\168-\174]") or value:find("\226\129[\166-\169]") then
        -- These break a line, or turn its direction.
        return false
    end
    for _, character in ipairs(WIDE_CHARACTERS) do
        value = value:gsub(character, "x")
    end
    return not value:find(NOT_PLAIN)
end

--- Nil for a value that instances would not take, which anything may replace. A later release may
--- add fields after these.
---@param value string|false
---@return {version: number, expires: number, choice: string}?
local function parse_route(value)
    local pattern = "^(%d+)\t(%d+)\t((%l+)\t[^%c]+)"
    local version, expires, choice, origin = (value or ""):match(pattern)
    if (origin == "placed" or origin == "moved") and #expires <= MAX_DIGITS then
        local route = { version = tonumber(version), expires = tonumber(expires), choice = choice }
        return route.version <= now + MAX_AHEAD and route.expires > now and route or nil
    end
    return nil
end

--- The version of a drain or an enable; nil as for a route.
---@param value string|false
---@return number?
local function parse_drain(value)
    local version, action = (value or ""):match("^(%d+)\t(%l+)\t[^%c]+")
    if action == "drain" or action == "enable" then
        return tonumber(version) <= now + MAX_AHEAD and tonumber(version) or nil
    end
    return nil
end

---@param pool string
---@param digest string
---@param value string
---@param room integer
---@return boolean is_written
---@return string? winner
local function put_route(pool, digest, value, room)
    local key = base .. "route:" .. pool .. ":" .. digest
    -- Unlike GET, it takes a key of another type for none.
    local stored = redis.call("MGET", key)[1]
    local old, new = parse_route(is_readable(stored, room) and stored), parse_route(value)
    if not new then
        return false, nil
    end
    if old and old.version >= new.version then
        local is_same = old.version == new.version and old.choice == new.choice
        if not is_same or old.expires >= new.expires then
            return false, stored
        end
    end
    return write("SET", key, value, "PXAT", value:match("\t(%d+)")), nil
end

---@param field string
---@param value string
---@param room integer
---@return boolean is_written
---@return string? winner
local function put_drain(field, value, room)
    local old = redis.call("HGET", drains, field)
    local old_version = parse_drain(is_readable(old, room) and old)
    if old_version and old_version >= tonumber(value:match("^%d+")) then
        return false, old
    end
    return write("HSET", drains, field, value), nil
end

for key, kind in pairs({ [log] = "stream", [drains] = "hash" }) do
    local found = redis.call("TYPE", key).ok
    if found ~= kind and found ~= "none" then
        redis.call("DEL", key)
    end
end

-- The log is whole if it still has the last entry that this instance has read.
local entries = {}
if cursor ~= "" then
    entries = redis.call("XRANGE", log, cursor, "+", "COUNT", ENTRIES_READ + 1)
end
local is_whole = cursor == "" or (entries[1] ~= nil and entries[1][1] == cursor)
local has_more = #entries > ENTRIES_READ
if not is_whole then
    cursor, entries, has_more = "", {}, false
end
local size = 0
for index = 2, #entries do
    if size > BYTES_READ then
        has_more = true
        break
    end
    local fields = entries[index][2]
    if fields[2] ~= instance and fields[4] and #fields[4] <= MAX_ENTRY_LEN then
        answer[#answer + 1] = fields[4]
        size = size + #fields[4]
    end
    cursor = entries[index][1]
end

for line in lines:gmatch("[^\n]+") do
    local is_written, winner, value
    if line:sub(1, 6) == "route\t" then
        local pool, digest
        pool, digest, value = line:match("^route\t([^\t]+)\t(%x+)\t(.*)")
        is_written, winner = put_route(pool, digest, value, MAX_LINE_LEN - #line + #value)
    else
        local field
        field, value = line:match("^drain\t([^\t]+\t[^\t]+\t[^\t]+)\t(.*)")
        is_written, winner = put_drain(field, value, MAX_LINE_LEN - #line + #value)
    end
    if is_full then
        break
    elseif is_written then
        written[#written + 1] = line
    elseif winner and winner ~= value then
        answer[#answer + 1] = line:sub(1, #line - #value) .. winner
    end
end

if not is_full and (#written > 0 or probes or not is_whole) then
    -- A log that has been given the highest id there is takes no more.
    local last = redis.call("XREVRANGE", log, "+", "18000000000000000000-0", "COUNT", 1)[1]
    if last then
        redis.call("DEL", log)
    end
    local text = table.concat(written, "\n")
    write("XADD", log, "MAXLEN", LOG_ENTRIES, "*", "by", instance, "changes", text)
end
if #written == 0 and not only_reads then
    -- This changes nothing, but a server that has become a replica refuses it. It must come after
    -- the real writes, since a full store checks only the first.
    redis.call("DEL", base .. "probe")
end
if is_full then
    -- Only a write trims the log, so it could otherwise keep the store full for ever.
    redis.call("XTRIM", log, "MAXLEN", LOG_ENTRIES_WHEN_FULL)
end
if cursor == "" then
    local last = redis.call("XREVRANGE", log, "+", "-", "COUNT", 1)[1]
    cursor = last and last[1] or ""
end

return {
    now,
    cursor,
    is_whole and 1 or 0,
    has_more and 1 or 0,
    is_full and 1 or 0,
    redis.call("HLEN", drains),
    table.concat(answer, "\n"),
}
