-- What the queue and the ledger have alike: whose calls count, and what replicas learn together.
--
-- A replica gives each call the next `serial`, and joins again after any call that fails. So a call counts
-- only if it follows the last one that did, and a `join` or `leave` only if no later call has counted.

local REMEMBER_SECONDS = 3600 -- for how long a replica that has gone is kept in `callers`
local TIMED_EVENTS = { arrived = true, started = true, stopped = true }
local replicas, callers, facts = prefix .. 'replicas', prefix .. 'callers', prefix .. 'facts'

local function owner_of(job_name) return string.match(job_name, '^[^-]+') end

local function hash_of(key)
  local flat, hash = redis.call('HGETALL', key), {}
  for i = 1, #flat, 2 do hash[flat[i]] = flat[i + 1] end
  return hash
end

-- A script that fails keeps what it has written, so a join first tries every command on a spare key.
local function try_commands(commands)
  for _, command in ipairs(commands) do
    local words = {}
    for word in string.gmatch(command, '%S+') do words[#words + 1] = word == 'key' and prefix .. 'spare' or word end
    local reply = redis.pcall(unpack(words))
    if type(reply) == 'table' and reply.err then error('it does not run ' .. words[1] .. ': ' .. reply.err, 0) end
  end
end

-- Returns nothing if the call is refused. Else it renews the lease, and returns the `events` that are new:
-- a replica repeats those that it had no answer to, and `events_before` counts all that came before them.
local function admit()
  local text = redis.call('HGET', callers, me)
  local serial, events_had = unpack(text and cjson.decode(text) or { 0, 0 })
  local in_order = call.serial == serial + 1 or ((call.join or call.leave) and call.serial > serial)
  if not in_order then return end
  if call.join then
    try_commands({
      'XRANGE key (0 +', 'XADD key NOMKSTREAM * a 1', 'ZADD key XX 1 a', 'ZREM key a', 'ZSCORE key a',
      'ZCARD key', 'ZRANGE key 0 0', 'HMGET key a', 'HKEYS key', 'HLEN key', 'HGETALL key', 'HDEL key a',
      'HSET key a 1', 'HDEL key a', 'HINCRBY key a 1', 'HDEL key a',
    })
    for other, record in pairs(hash_of(callers)) do
      if cjson.decode(record)[3] < now - REMEMBER_SECONDS then redis.call('HDEL', callers, other) end
    end
  elseif not redis.call('ZSCORE', replicas, me) then
    return
  end
  local sent, before, events = call.events or {}, call.events_before or 0, {}
  for i = math.max(events_had - before, 0) + 1, #sent do
    if TIMED_EVENTS[sent[i][1]] then sent[i][3] = now - sent[i][3] end -- from its age
    events[#events + 1] = sent[i]
  end
  redis.call('HSET', callers, me, cjson.encode({ call.serial, math.max(events_had, before + #sent), now }))
  redis.call('ZADD', replicas, now + call.lease, me)
  return events
end

-- Records what has happened to jobs. A call with `since` reads such events, and exchanges the `plan`.
local function share_learning(events, leader)
  if #events > 0 then
    redis.call('XADD', prefix .. 'events', 'MAXLEN', '~', 20000, '*', 'events', cjson.encode(events))
  end
  if not call.since then return end
  if leader == me and call.plan then
    redis.call('HSET', facts, 'plan', call.plan, 'plan_digest', redis.sha1hex(call.plan))
  end
  answer.leader, answer.replicas = leader == me, redis.call('ZCARD', replicas)
  answer.plan_digest = redis.call('HGET', facts, 'plan_digest')
  if answer.plan_digest ~= call.plan_digest then answer.plan = redis.call('HGET', facts, 'plan') end
  answer.events = redis.call('XRANGE', prefix .. 'events', '(' .. call.since, '+', 'COUNT', 2000)
end

