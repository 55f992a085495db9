-- The shared ledger, for queue = "worker". It only keeps accounts: the replica that holds the turn chooses.
--
-- Every call renews the caller's lease. Besides `releases`, it may:
--   `join`, which replaces all its charges by `charges`, or `leave`;
--   ask for the `turn` to place `jobs` jobs; the answer has `slots` if it is granted;
--   end its turn with `charges`; the answer has `charged` unless the turn had been lost.

local events, slots = {}, prefix .. 'slots'
local function line_of(slot) return prefix .. 'line:' .. slot end
local function charges_of(replica) return prefix .. 'charges:' .. replica end
local function size_of(job) return tonumber(string.match(job, '[^|]+$')) end
local function head_of(slot) return redis.call('ZRANGE', line_of(slot), 0, 0)[1] end

-- A busy slot's summary: its jobs, their total size, the size of the first, and when that one started.
local function summary_of(slot)
  local text = redis.call('HGET', slots, slot)
  return text and cjson.decode(text)
end

local function charge(job, slot, age, note, features)
  if redis.call('HSETNX', charges_of(me), job, slot) == 0 then return end
  redis.call('ZADD', line_of(slot), now - age, job)
  local old = summary_of(slot) or { 0, 0, 0, now - age }
  local summary = { old[1] + 1, old[2] + size_of(job), size_of(head_of(slot)), old[4] }
  redis.call('HSET', slots, slot, cjson.encode(summary))
  if features and features ~= '' then events[#events + 1] = { 'described', '', 0, features } end
  if note ~= '' then events[#events + 1] = { 'arrived', job, now - age, note } end
end

local function release(replica, job, served)
  local slot = redis.call('HGET', charges_of(replica), job)
  if not slot then return end
  redis.call('HDEL', charges_of(replica), job)
  local old, was_running = summary_of(slot), head_of(slot) == job
  redis.call('ZREM', line_of(slot), job)
  local head = head_of(slot)
  if old and head then
    local summary = { old[1] - 1, old[2] - size_of(job), size_of(head), was_running and now or old[4] }
    redis.call('HSET', slots, slot, cjson.encode(summary))
  else
    redis.call('HDEL', slots, slot)
  end
  events[#events + 1] = { 'ended', job, old and served and was_running and now - old[4] or -1, slot }
end

local function forget(replica)
  for _, job in ipairs(redis.call('HKEYS', charges_of(replica))) do release(replica, job, false) end
  redis.call('ZREM', replicas, replica)
end

-- A replica that is not known has lost its lease, or Redis has lost its data: it must state its jobs again.
if call.join then forget(me) elseif not redis.call('ZSCORE', replicas, me) then return '{}' end
redis.call('ZADD', replicas, now + call.lease, me)
for _, dead in ipairs(redis.call('ZRANGEBYSCORE', replicas, '-inf', now)) do forget(dead) end

local holder, held_until, leader = unpack(redis.call('HMGET', facts, 'turn', 'turn_until', 'leader'))

for _, entry in ipairs(call.releases or {}) do release(me, entry[1], entry[2]) end

if call.charges and (call.join or holder == me) then
  for _, entry in ipairs(call.charges) do charge(unpack(entry)) end
  answer.charged = true
  if holder == me then redis.call('HDEL', facts, 'turn') end
elseif call.turn and (not holder or holder == me or tonumber(held_until) < now) then
  redis.call('HSET', facts, 'turn', me, 'turn_until', now + call.turn)
  answer.slots = redis.call('HGETALL', slots)
  answer.number = redis.call('HINCRBY', facts, 'placed', call.jobs) - call.jobs
end

if call.leave then forget(me) end

if call.since then
  if not leader or not redis.call('ZSCORE', replicas, leader) then
    leader = me
    redis.call('HSET', facts, 'leader', me)
  end
  answer.outstanding = 0
  for _, replica in ipairs(redis.call('ZRANGE', replicas, 0, -1)) do
    answer.outstanding = answer.outstanding + redis.call('HLEN', charges_of(replica))
  end
end
share_learning(events, leader)
return cjson.encode(answer)
