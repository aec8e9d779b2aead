local key, action, now, expected, expires, keep_ms, new = KEYS[1], unpack(ARGV)
local function unchanged(code)
  local reply = redis.pcall('GETEX', key)
  if type(reply) == 'table' and string.find(reply.err, 'READONLY') then
    return redis.error_reply('READONLY not a primary')
  end
  return {code}
end
local stored = redis.call('GET', key)
local version, old_expires, start
if stored then
  version, old_expires, start = string.match(stored, '^1 (%d+) (%d+) ()')
  if not version then return redis.error_reply('CORRUPT not a sealstore record') end
  if tonumber(old_expires) <= tonumber(now) then version = nil end
end
if action == 'create' then
  if version then return unchanged(2) end
  version = expected
elseif not version then return unchanged(0)
elseif expected ~= '' and expected ~= version then return unchanged(2)
elseif action == 'update' then version = string.format('%.0f', version + 1)
elseif action == 'touch' then new = string.sub(stored, start)
else
  redis.call('DEL', key)
  return {1, action == 'take' and stored or ''}
end
new = '1 ' .. version .. ' ' .. expires .. ' ' .. new
if keep_ms == '' then redis.call('SET', key, new) else redis.call('SET', key, new, 'PX', keep_ms) end
return {1, version}
