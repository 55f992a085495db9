-- This goes before each of the other scripts. A call is atomic, and every time in it is on Redis's clock.
-- ARGV[1] is a JSON object, and so is the answer. An empty answer tells the caller to join again.

local call = cjson.decode(ARGV[1])
local me, prefix = call.replica, KEYS[1]
local clock = redis.call('TIME')
local now = (clock[1] - 1.7e9) + clock[2] / 1e6 -- small enough for JSON to keep its microseconds
local answer = { now = now }

