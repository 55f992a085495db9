-- The shared ledger, for queue = "worker". It only keeps accounts: the replica that holds the turn chooses.
--
-- A job is released by its 'ended' event, whose seconds are filled in here. A call may also:
--   `join`, which replaces all its charges by `charges`, or `leave`;
--   ask for the `turn` to place `jobs` jobs; the answer has `slots` if it is granted;
--   end its turn with `charges`; the answer has `charged` unless the turn had been lost;
--   add the charges of jobs that it has `placed` by itself;
--   `check` that it has so many charges, and that the slots' lines agree with the charges of all.

if call.join then try_commands({ 'ZRANGEBYSCORE key 0 0' }) end
local events, slots = admit(), prefix .. 'slots'
if not events then return '{}' end

local function line_of(slot) return prefix .. 'line:' .. slot end
local function charges_of(replica) return prefix .. 'charges:' .. replica end
local function size_of(job) return tonumber(string.match(job, '[^|]+$')) end
local function head_of(slot) return redis.call('ZRANGE', line_of(slot), 0, 0)[1] end

-- A busy slot's summary: its jobs, their total size, the size of the first, and when that one started.
local function summary_of(slot)
  local text = redis.call('HGET', slots, slot)
  return text and cjson.decode(text)
end

-- Returns the seconds for which the job was first in its line, if it was.
local function release(replica, job)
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
  return old and was_running and now - old[4]
end

local function charge(job, slot, age)
  local before = redis.call('HGET', charges_of(me), job)
  if before == slot then return elseif before then release(me, job) end
  redis.call('HSET', charges_of(me), job, slot)
  redis.call('ZADD', line_of(slot), now - age, job)
  local old = summary_of(slot) or { 0, 0, 0, now - age }
  local summary = { old[1] + 1, old[2] + size_of(job), size_of(head_of(slot)), old[4] }
  redis.call('HSET', slots, slot, cjson.encode(summary))
end

local function forget(replica)
  for _, job in ipairs(redis.call('HKEYS', charges_of(replica))) do
    release(replica, job)
    events[#events + 1] = { 'ended', job, -1, '' }
  end
  redis.call('ZREM', replicas, replica)
end

local function count_charges()
  local count = 0
  for _, replica in ipairs(redis.call('ZRANGE', replicas, 0, -1)) do
    count = count + redis.call('HLEN', charges_of(replica))
  end
  return count
end

local function lines_agree()
  local count = 0
  for slot, text in pairs(hash_of(slots)) do
    local jobs = cjson.decode(text)[1]
    if jobs ~= redis.call('ZCARD', line_of(slot)) then return false end
    count = count + jobs
  end
  return count == count_charges()
end

-- From the charges, which each replica keeps right for itself. A job that is in its line keeps its place.
local function rebuild_lines()
  local charged = {}
  for _, slot in ipairs(redis.call('HKEYS', slots)) do charged[slot] = {} end
  for _, replica in ipairs(redis.call('ZRANGE', replicas, 0, -1)) do
    for job, slot in pairs(hash_of(charges_of(replica))) do
      charged[slot] = charged[slot] or {}
      charged[slot][job] = true
      redis.call('ZADD', line_of(slot), 'NX', now, job)
    end
  end
  for slot, jobs in pairs(charged) do
    local summary = { 0, 0, 0, (summary_of(slot) or {})[4] or now }
    for _, job in ipairs(redis.call('ZRANGE', line_of(slot), 0, -1)) do
      if jobs[job] then
        if summary[1] == 0 then summary[3] = size_of(job) end
        summary[1], summary[2] = summary[1] + 1, summary[2] + size_of(job)
      else
        redis.call('ZREM', line_of(slot), job)
        if redis.call('HGET', charges_of(owner_of(job)), job) == slot then
          redis.call('HDEL', charges_of(owner_of(job)), job)
        end
      end
    end
    if summary[1] > 0 then redis.call('HSET', slots, slot, cjson.encode(summary)) else redis.call('HDEL', slots, slot) end
  end
end

for _, event in ipairs(events) do
  if event[1] == 'ended' then
    local seconds = release(me, event[2])
    if event[3] >= 0 then event[3] = seconds or -1 end
  end
end
for _, dead in ipairs(redis.call('ZRANGEBYSCORE', replicas, '-inf', now)) do forget(dead) end

if call.join then
  local kept = {}
  for _, entry in ipairs(call.charges or {}) do kept[entry[1]] = true end
  for _, job in ipairs(redis.call('HKEYS', charges_of(me))) do
    if not kept[job] then release(me, job) end
  end
end
for _, entry in ipairs(call.placed or {}) do charge(unpack(entry)) end

local holder, held_until, leader = unpack(redis.call('HMGET', facts, 'turn', 'turn_until', 'leader'))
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

if call.check then
  if call.check.jobs ~= redis.call('HLEN', charges_of(me)) then
    answer.lost = 'jobs'
  elseif not lines_agree() then
    rebuild_lines()
    answer.repaired = 'their lines differed from the jobs that are charged to them'
  end
end

if call.since then
  if not leader or not redis.call('ZSCORE', replicas, leader) then
    leader = me
    redis.call('HSET', facts, 'leader', me)
  end
  answer.outstanding = count_charges()
end
share_learning(events, leader)
return cjson.encode(answer)
