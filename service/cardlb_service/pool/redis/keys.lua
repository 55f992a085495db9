-- Affinity keys. Each of `asks` is a key's digest, the URL that it is expected to have, and the URL to give
-- it if so. '' is no URL, '*' expects any, and false gives nothing. Each answer is its URL with its age.

local homes, uses = prefix .. 'homes', prefix .. 'uses'

local function drop(key)
  redis.call('HDEL', homes, key)
  redis.call('ZREM', uses, key)
end

answer.found = {}
for place, ask in ipairs(call.asks) do
  local key, expected, wanted = unpack(ask)
  local used_at = redis.call('ZSCORE', uses, key)
  local text = used_at and now - used_at < call.lifetime and redis.call('HGET', homes, key)
  local url, bound_at = unpack(text and cjson.decode(text) or { '', now })
  if wanted and wanted ~= url and (expected == '*' or expected == url) then
    url, bound_at = wanted, now
    redis.call('HSET', homes, key, cjson.encode({ url, now }))
  end
  if url == '' then drop(key) else redis.call('ZADD', uses, now, key) end
  answer.found[place] = { url, now - bound_at }
end

local excess = math.max(redis.call('ZCARD', uses) - call.most, redis.call('ZCOUNT', uses, '-inf', now - call.lifetime))
if excess > 0 then
  for _, key in ipairs(redis.call('ZRANGE', uses, 0, math.min(excess, 1000) - 1)) do drop(key) end
end
for _, name in ipairs({ homes, uses }) do redis.call('EXPIRE', name, math.ceil(call.lifetime)) end
return cjson.encode(answer)
