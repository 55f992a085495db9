-- The shared queue, for queue = "proxy". It holds every job and who has each slot, and never grants a slot
-- that is taken. The leader chooses: it hears of each change on its channel, and answers with grants.
--
-- Every call renews the caller's lease. It may also:
--   `join`, which replaces all its jobs, or `leave`;
--   make an `offer` of the backends that it can use;
--   add `jobs`, each of which waits or has its slot already, and name those that have `ended`;
--   as the leader of this `term`, make `grants`, and name an `heir`: the job that gets the next slot the
--     moment that it is freed, which spares the worker a trip to the leader and back;
--   report `events` to learn from and, as the leader, how many `orphans` there are.

local LEADER_SILENCE = 1 -- another then leads, since every job waits for it
local SECONDS_A_JOB = 1e-4 -- more for a new leader, which must first take in every job
local LAST_GASP = 0.25 -- a slot that a dead replica got later than this after its last call was never used

local offers, jobs, slots = prefix .. 'offers', prefix .. 'jobs', prefix .. 'slots'
local leader, term, ready_at = unpack(redis.call('HMGET', facts, 'leader', 'term', 'ready_at'))
local changes, granted = {}, {}

local function channel_of(replica) return prefix .. 'to:' .. replica end
local function listens(replica) return redis.call('PUBSUB', 'NUMSUB', channel_of(replica))[2] > 0 end
local function tell(replica, message) redis.call('PUBLISH', channel_of(replica), cjson.encode(message)) end
local function owner_of(name) return string.match(name, '^[^-]+') end
local function note(...) changes[#changes + 1] = { ... } end

local function heard_at(replica)
  local lease_end = redis.call('ZSCORE', replicas, replica)
  return lease_end and lease_end - call.lease or -math.huge
end

local function read(name)
  local text = redis.call('HGET', jobs, name)
  return text and cjson.decode(text)
end

local function write(name, job) redis.call('HSET', jobs, name, cjson.encode(job)) end

local function names_of(replica)
  local names = {}
  for _, name in ipairs(redis.call('HKEYS', jobs)) do
    if owner_of(name) == replica then names[#names + 1] = name end
  end
  return names
end

local function remove(name)
  local job = read(name)
  if not job then return end
  redis.call('HDEL', jobs, name)
  -- A count, since replicas that served alone may each bring a job on one slot.
  if job.slot and redis.call('HINCRBY', slots, job.slot, -1) <= 0 then redis.call('HDEL', slots, job.slot) end
  note('ended', name)
  return job.slot
end

-- Its waiting jobs vanish. Workers may go on with its running ones, so those stay until the leader ends them.
local function forget(replica)
  local last_use = heard_at(replica) + LAST_GASP
  redis.call('ZREM', replicas, replica)
  redis.call('HDEL', offers, replica)
  note('offer', replica, '[]')
  for _, name in ipairs(names_of(replica)) do
    local job = read(name)
    if job.slot and job.at <= last_use then
      job.orphan = true
      write(name, job)
      note('job', name, job)
    else
      remove(name)
    end
  end
end

-- Returns the job if it now has the slot.
local function grant(name, slot)
  local job, owner = read(name), owner_of(name)
  if not job or job.slot then return end -- it has ended or started meanwhile
  if redis.call('HEXISTS', slots, slot) == 1 then return note('job', name, job) end
  if not listens(owner) then return forget(owner) end
  job.slot, job.at = slot, now
  write(name, job)
  redis.call('HINCRBY', slots, slot, 1)
  granted[owner] = granted[owner] or {}
  table.insert(granted[owner], { name, slot })
  return job
end

local function finish(name)
  local slot = remove(name)
  if not slot or redis.call('HEXISTS', slots, slot) == 1 then return end
  local heir, place = redis.call('HGET', facts, 'heir'), #changes
  local job = heir and grant(heir, slot)
  if job then changes[place] = { 'heir', heir, job, name } end
end

-- The new leader is told everything, on the channel that brings it the changes after.
local function elect()
  leader = call.leave and redis.call('ZRANGE', replicas, -1, -1)[1] or me
  redis.call('HSET', facts, 'leader', leader, 'heir', '')
  changes = {}
  local all = redis.call('HGETALL', offers)
  for i = 1, #all, 2 do note('offer', all[i], all[i + 1]) end
  all = redis.call('HGETALL', jobs)
  for i = 1, #all, 2 do note('job', all[i], all[i + 1]) end -- as text, which is quicker
  redis.call('HSET', facts, 'ready_at', now + #all / 2 * SECONDS_A_JOB)
  tell(leader, { term = redis.call('HINCRBY', facts, 'term', 1), now = now, changes = changes })
end

if not call.join and not redis.call('ZSCORE', replicas, me) then return '{}' end
redis.call('ZADD', replicas, now + call.lease, me)
-- A killed replica's channel closes at once, long before its lease ends.
for _, other in ipairs(call.since and redis.call('ZRANGE', replicas, 0, -1) or { leader or me }) do
  if other ~= me and heard_at(other) > -math.huge then
    if heard_at(other) + call.lease < now or not listens(other) then forget(other) end
  end
end

local former = (call.join or call.leave) and names_of(me) or {}
if call.offer then
  redis.call('HSET', offers, me, call.offer)
  note('offer', me, call.offer)
end
for _, entry in ipairs(call.jobs or {}) do
  local name, job, age = unpack(entry)
  job.at = now - age -- when it came or, if it has a slot, started
  write(name, job)
  if job.slot then redis.call('HINCRBY', slots, job.slot, 1) end
  note('job', name, job)
end
for _, name in ipairs(former) do remove(name) end
for _, name in ipairs(call.ended or {}) do finish(name) end
if leader == me and call.term == tonumber(term) then
  for _, each in ipairs(call.grants) do grant(unpack(each)) end
  redis.call('HSET', facts, 'heir', call.heir)
end
for owner, grants in pairs(granted) do tell(owner, { grants = grants }) end
if call.leave then forget(me) end

local alive = leader and heard_at(leader) > -math.huge
if not alive or math.max(heard_at(leader), tonumber(ready_at or 0)) < now - LEADER_SILENCE or (call.join and leader == me) then
  elect()
elseif #changes > 0 then
  tell(leader, { now = now, changes = changes })
end

for _, event in ipairs(call.events or {}) do
  if event[1] == 'arrived' then event[3] = now end
end
share_learning(call.events or {}, leader)
if call.since then
  if call.orphans and leader == me then redis.call('HSET', facts, 'orphans', call.orphans) end
  answer.orphans = tonumber(redis.call('HGET', facts, 'orphans') or 0)
  answer.outstanding, answer.term = redis.call('HLEN', jobs), tonumber(redis.call('HGET', facts, 'term'))
  tell(me, {})
end
return cjson.encode(answer)
