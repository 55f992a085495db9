-- This goes before each of the other scripts. A call is atomic, and every time in it is on Redis's clock.
-- ARGV[1] is a JSON object, and so is the answer. An empty answer tells the caller to join again.

local call = cjson.decode(ARGV[1])
local me, prefix = call.replica, KEYS[1]
local clock = redis.call('TIME')
local now = (clock[1] - 1.7e9) + clock[2] / 1e6 -- small enough for JSON to keep its microseconds
local replicas, facts = prefix .. 'replicas', prefix .. 'facts'
local answer = { now = now }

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

