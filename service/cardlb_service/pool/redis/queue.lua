-- The shared queue, for queue = "proxy". It holds every job and who has each slot, and never grants a slot
-- that is taken. The leader chooses: it hears of each change on its channel, and answers with grants.
--
-- A call may:
--   `join`, which replaces all its jobs, or `leave`;
--   make an `offer` of the backends that it can use;
--   add `jobs`, each of which waits or has its slot already, and name those that have `ended`;
--   as the leader of this `term`, make `grants`, and name as `heir` the next job: it gets the next slot the
--     moment that it is freed, which spares the worker a trip to the leader and back;
--   `check` that the keys agree with each other and with the caller;
--   as the leader, report how many `orphans` there are.
--
-- Replicas of 0.2.0 run their own script on the same keys and channels, which fixes what those may hold.

local LEADER_SILENCE = 1 -- another then leads, since every job waits for it
local SECONDS_A_JOB = 1e-4 -- more for a new leader, which must first take in every job
local USE_WITHIN = 0.25 -- a replica uses no grant that is made later than this after its last call
local RESTATE_SECONDS = 1.5 -- by then every replica has checked, and has restated the jobs that were lost

if call.join then try_commands({ 'HEXISTS key a', 'PUBSUB NUMSUB key', 'PUBLISH key a' }) end
local events = admit()
if not events then return '{}' end

local offers, jobs, slots = prefix .. 'offers', prefix .. 'jobs', prefix .. 'slots'
local leader, term, ready_at = unpack(redis.call('HMGET', facts, 'leader', 'term', 'ready_at'))
local changes, granted = {}, {}

local function channel_of(replica) return prefix .. 'to:' .. replica end
local function listens(replica) return redis.call('PUBSUB', 'NUMSUB', channel_of(replica))[2] > 0 end
local function tell(replica, message) redis.call('PUBLISH', channel_of(replica), cjson.encode(message)) end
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
  local last_call = heard_at(replica)
  local last_use = last_call > -math.huge and last_call + USE_WITHIN or math.huge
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
  local next_name, place = redis.call('HGET', facts, 'heir'), #changes
  local job = next_name and grant(next_name, slot)
  if job then changes[place] = { 'heir', next_name, job, name } end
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

-- Reads every job and offer. The digest is the sum that Arbiter.digest works out from what it has heard.
local function survey()
  local found = { digest = 0, counts = {}, own_jobs = 0, own_grants = {}, strangers = {} }
  local members = {}
  for _, replica in ipairs(redis.call('ZRANGE', replicas, 0, -1)) do members[replica] = true end
  local function add(text)
    if leader == me then found.digest = (found.digest + tonumber(string.sub(redis.sha1hex(text), 1, 8), 16)) % 2 ^ 32 end
  end
  for replica, offer in pairs(hash_of(offers)) do
    if not members[replica] then found.strangers[replica] = true end
    if offer ~= '[]' then add(replica .. offer) end
  end
  for name, text in pairs(hash_of(jobs)) do
    local owner, job = owner_of(name), string.find(text, '"slot"', 1, true) and cjson.decode(text) or {}
    if not members[owner] and not job.orphan then found.strangers[owner] = true end
    if job.slot then found.counts[job.slot] = (found.counts[job.slot] or 0) + 1 end
    if owner == me then
      found.own_jobs = found.own_jobs + 1
      if job.slot then table.insert(found.own_grants, { name, job.slot }) end
    end
    add(name .. (job.slot or '') .. (job.orphan and ' orphan' or ''))
  end
  return found
end

-- A slot that counts too many jobs may be running one that was lost, so it is freed only after a while.
local function recount_slots(counts)
  local stored, excess = hash_of(slots), {}
  for slot, count in pairs(counts) do
    if count > tonumber(stored[slot] or 0) then
      redis.call('HSET', slots, slot, count)
      answer.repaired = 'some that run a job were free'
    end
  end
  for slot, count in pairs(stored) do
    if tonumber(count) > (counts[slot] or 0) then excess[#excess + 1] = slot end
  end
  local since = tonumber(redis.call('HGET', facts, 'excess_since'))
  if #excess > 0 and now < (since or now) + RESTATE_SECONDS then
    return redis.call('HSET', facts, 'excess_since', since or now)
  end
  for _, slot in ipairs(excess) do
    if counts[slot] then redis.call('HSET', slots, slot, counts[slot]) else redis.call('HDEL', slots, slot) end
    answer.repaired = 'some were taken by no job'
  end
  redis.call('HDEL', facts, 'excess_since')
end

local function check(claim)
  local found = survey()
  if next(found.strangers) then
    for replica in pairs(found.strangers) do forget(replica) end
    found = survey()
    answer.repaired = 'some were held for a replica that is not known'
  end
  recount_slots(found.counts)
  if found.own_jobs ~= claim.jobs or #found.own_grants < claim.running then
    answer.lost = 'jobs'
  elseif redis.call('HGET', offers, me) ~= claim.offer then
    answer.lost = 'backends'
  end
  return found
end

-- A killed replica's channel closes at once, long before its lease ends.
for _, other in ipairs(call.since and redis.call('ZRANGE', replicas, 0, -1) or { leader or me }) do
  if other ~= me and heard_at(other) > -math.huge then
    if heard_at(other) + call.lease < now or not listens(other) then forget(other) end
  end
end

local former = (call.join or call.leave) and names_of(me) or {}
if call.offer then
  redis.call('HSET', offers, me, call.offer)
  redis.call('HSET', facts, 'heir', '') -- the next slot to be freed may be one that is no longer offered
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
  redis.call('HSET', facts, 'heir', call.offer and '' or call.heir)
end
for owner, grants in pairs(granted) do tell(owner, { grants = grants }) end
if call.leave then forget(me) end

local found = call.check and check(call.check)

local led_by_me, last_sign = leader == me, leader and heard_at(leader) or -math.huge
if last_sign > -math.huge then last_sign = math.max(last_sign, tonumber(ready_at or 0)) end
-- After a repair too, since a leader of 0.2.0 never checks what it believes.
if last_sign < now - LEADER_SILENCE or (call.join and led_by_me) or answer.repaired then
  elect()
  led_by_me = false
elseif #changes > 0 then
  tell(leader, { now = now, changes = changes })
end

-- On the channel, so that it comes after every grant and change that it accounts for.
if found then
  local leading = led_by_me and { tonumber(term), found.digest } or nil
  tell(me, { check = call.check.number, granted = found.own_grants, leading = leading })
end

share_learning(events, leader)
if call.since then
  if call.orphans and leader == me then redis.call('HSET', facts, 'orphans', call.orphans) end
  answer.orphans = tonumber(redis.call('HGET', facts, 'orphans') or 0)
  answer.outstanding = redis.call('HLEN', jobs)
  answer.running = redis.call('HLEN', slots)
  tell(me, {})
end
return cjson.encode(answer)
