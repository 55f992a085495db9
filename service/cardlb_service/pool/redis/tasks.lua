-- The open tasks of all replicas. Each replica keeps a copy in its own ledger, and follows the changes here.
--
-- A call may name tasks that it has `opened` or seen to have `ended`. It is answered with the `changes`
-- `since` its last, or with the `whole` if those are no longer known. A repeated call does no harm.
-- Everything is in one hash, so that Redis can lose it only whole, which shows in a new `generation`.

local KEPT_CHANGES = 2000
local store = prefix .. 'all'
local generation, last, alive = unpack(redis.call('HMGET', store, 'generation', 'last', 'alive'))
if not generation then
  generation = me .. ' ' .. call.serial
  redis.call('HSET', store, 'generation', generation)
end
last, alive = tonumber(last or 0), alive and cjson.decode(alive) or {}

local function record(change)
  last = last + 1
  redis.call('HSET', store, 'change ' .. last, change, 'last', last)
  redis.call('HDEL', store, 'change ' .. (last - KEPT_CHANGES))
end

for _, task in ipairs(call.opened or {}) do
  local name, age, terms = unpack(task)
  if redis.call('HEXISTS', store, 'task ' .. name) == 0 then
    local change = cjson.encode({ 'opened', name, now - age, terms })
    redis.call('HSET', store, 'task ' .. name, change)
    record(change)
  end
end

answer.first_to_see = {} -- only that replica has the task's time learned
for _, task in ipairs(call.ended or {}) do
  local name, age, terms = unpack(task)
  if redis.call('HDEL', store, 'task ' .. name) == 1 then
    record(cjson.encode({ 'ended', name, now - age, terms }))
    table.insert(answer.first_to_see, name)
  end
end

alive[me] = not call.leave and now or nil
for replica, heard_at in pairs(alive) do
  if heard_at + call.lease < now then alive[replica] = nil end
end
redis.call('HSET', store, 'alive', cjson.encode(alive))

answer.generation, answer.last, answer.alive, answer.changes = generation, last, alive, {}
answer.whole = call.generation ~= generation or call.since < last - KEPT_CHANGES or call.since > last
if answer.whole then
  local flat = redis.call('HGETALL', store)
  for i = 1, #flat, 2 do
    if string.sub(flat[i], 1, 5) == 'task ' then table.insert(answer.changes, flat[i + 1]) end
  end
else
  for number = call.since + 1, last do table.insert(answer.changes, redis.call('HGET', store, 'change ' .. number)) end
end
return cjson.encode(answer)
