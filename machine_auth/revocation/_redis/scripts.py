"""The Lua that writes. A script runs with nothing in between, but one that fails is not undone.

KEYS: stamp, tokens, machines, log. What goes through `try` may be beyond a writer's ACL.
"""

MAX_TOKENS = 1_200_000
LOG_LENGTH = 20_000
TIDY_STEP = 5000
FULL = -1

# Not a key expiry: Redis may evict any key that has one, which would un-revoke its tokens.
_SHARED = f"""
local function try(...)
    local reply = redis.pcall(...)
    if type(reply) ~= 'table' or not reply.err then return reply end
end
local now, microseconds = unpack(redis.call('TIME'))
local function tidy()
    local lapsed = try('ZCOUNT', KEYS[2], '-inf', now) or 0
    return lapsed > {TIDY_STEP} and try('ZREMRANGEBYRANK', KEYS[2], 0, {TIDY_STEP - 1})
        or try('ZREMRANGEBYSCORE', KEYS[2], '-inf', now) or 0
end
"""

TIDY = _SHARED + "return tidy()"

# ARGV: a random value, action, id, lapse time.
WRITE = f"""{_SHARED}
local random, action, id, lapses_at = unpack(ARGV)
-- A client that lost the reply sends the write again, which must not bring an old stamp back.
local stamp = random .. '-' .. now .. microseconds
if action ~= 'revoke_token' then
    tidy() -- at maxmemory, a script may finish if its first write needs no memory
elseif (try('ZCOUNT', KEYS[2], '(' .. now, '+inf') or 0) >= {MAX_TOKENS}
    and not try('ZSCORE', KEYS[2], id) then
    return {FULL}
end

-- The stamp first and the log last: whatever fails between them, readers see a gap.
local previous = try('GET', KEYS[1])
redis.call('SET', KEYS[1], stamp)
local changed
if action == 'revoke_token' then
    changed = redis.call('ZADD', KEYS[2], 'GT', lapses_at, id)
    tidy()
else
    changed = redis.call(action == 'revoke_machine' and 'SADD' or 'SREM', KEYS[3], id)
end

local head = KEYS[4] and previous ~= nil and try('ZRANGE', KEYS[4], -1, -1, 'WITHSCORES')
if head then
    local position = (tonumber(head[2]) or 0) + 1
    if try('ZREMRANGEBYSCORE', KEYS[4], '-inf', position - {LOG_LENGTH}) then
        local change = table.concat({{stamp, previous or '', action, lapses_at, id}}, ' ')
        try('ZADD', KEYS[4], position, change)
    end
end
return changed
"""
