-- Describes a stream and a group at one instant. Unless the mode is "look", it also puts right what an operator or a
-- restart has done to them. survey.go reads the reply.
local key = KEYS[1]
local group, mode, start, known_end, forget_ms, notice_prefix, epoch_group, new_epoch,
  store_prefix, own_marker, renew_ms = unpack(ARGV)
local repair = mode ~= 'look'

local function record(list)
  local fields = {}
  for i = 1, #list, 2 do fields[list[i]] = list[i + 1] end
  return fields
end

-- IDs do not fit in Lua's numbers, so they are compared as text.
local function before(a, b)
  local function padded(id)
    local ms, seq = id:match('(%d+)-(%d+)')
    return ('0'):rep(20 - #ms) .. ms .. ('0'):rep(20 - #seq) .. seq
  end
  return padded(a) < padded(b)
end

local function find_groups()
  local groups = {}
  if redis.call('EXISTS', key) == 1 then
    for _, listed in ipairs(redis.call('XINFO', 'GROUPS', key)) do
      listed = record(listed)
      groups[listed.name] = listed
    end
  end
  return groups
end

local groups = find_groups()
local created = not groups[group]
if created then
  if not repair then return {'missing', 1, 'unread', -1} end
  redis.call('XGROUP', 'CREATE', key, group, start, 'MKSTREAM')
  -- A saved place counts only in the stream that it was in. One whose IDs are chosen is known by its epoch.
  if start:find('-') then
    local last = record(redis.call('XINFO', 'STREAM', key))['last-generated-id']
    if before(last, start) or before(start, '1000000000000-0') and not groups[epoch_group] then
      redis.call('XGROUP', 'SETID', key, group, '0')
    end
  end
  groups = find_groups()
end
local stream = record(redis.call('XINFO', 'STREAM', key))
local added, last = stream['entries-added'], stream['last-generated-id']
if not added then return redis.error_reply('ERR triggerd needs Redis 7 or later') end
local first = stream['first-entry'] and stream['first-entry'][1]
local delivered, read = groups[group]['last-delivered-id'], groups[group]['entries-read']

-- The server's own lag is wrong after trimming, so the unread entries are counted where that is cheap.
local overtaken = not first or before(delivered, first)
local deleted_ahead = before(delivered, stream['max-deleted-entry-id'])
local unread, next_unread
if overtaken then
  unread, next_unread = stream.length, first
elseif not before(delivered, last) then
  unread = 0
else
  local trusted = read and not deleted_ahead
  local limit = trusted and 1 or 100
  local ahead = redis.call('XRANGE', key, '(' .. delivered, '+', 'COUNT', limit)
  next_unread = ahead[1] and ahead[1][1]
  if #ahead < limit then unread = #ahead elseif trusted then unread = math.max(added - read, 1) end
end

-- Entries that are neither read nor unread are lost. Without a removal to explain them, the count of those read is at
-- fault, as it can be after a restart. Zero stands for a loss of unknown size.
local lost
if read and before(delivered, last) and (overtaken or deleted_ahead) then
  if not unread then lost = 0 elseif added - read > unread then lost = added - read - unread end
end

if repair then
  local right = unread and added - unread or -1
  if right ~= (read or -1) or mode == 'save' then
    redis.call('XGROUP', 'SETID', key, group, delivered, 'ENTRIESREAD', ('%d'):format(right))
  end
  -- Correcting the count hides the loss, so a notice stands in the group until it has been reported.
  if lost then
    local notice = ('%s%d:%s:%s'):format(notice_prefix, lost, delivered, last)
    redis.call('XGROUP', 'CREATECONSUMER', key, group, notice)
  end
  if not groups[epoch_group] and last ~= '0-0' and before(first or last, '1000000000000-0') then
    redis.call('XGROUP', 'CREATE', key, epoch_group, new_epoch)
    groups = find_groups()
  end
end

local notices, markers, marked = {}, {}, false
for _, consumer in ipairs(redis.call('XINFO', 'CONSUMERS', key, group)) do
  consumer = record(consumer)
  if consumer.name:sub(1, #notice_prefix) == notice_prefix then
    notices[#notices + 1] = consumer.name
  elseif consumer.name == own_marker then
    marked = consumer.idle < tonumber(renew_ms)
  elseif consumer.name:sub(1, #store_prefix) == store_prefix and consumer.idle <= tonumber(forget_ms) then
    markers[#markers + 1] = consumer.name
    markers[#markers + 1] = consumer.idle
  elseif repair and consumer.pending == 0 and consumer.idle > tonumber(forget_ms) then
    redis.call('XGROUP', 'DELCONSUMER', key, group, consumer.name)
  end
end
-- Making a consumer anew is the only way to renew one that reads nothing.
if repair and own_marker ~= '' and not marked then
  redis.call('XGROUP', 'DELCONSUMER', key, group, own_marker)
  redis.call('XGROUP', 'CREATECONSUMER', key, group, own_marker)
end

local pending = redis.call('XPENDING', key, group)
local oldest = pending[2] or next_unread
if next_unread and before(next_unread, oldest) then oldest = next_unread end
local replaced = (created or before(last, known_end)) and #redis.call('XRANGE', key, known_end, known_end) == 0

return {
  'end', last, 'delivered', delivered, 'oldest', oldest or false, 'unread', unread or -1, 'pending', pending[1],
  'created', created, 'replaced', replaced, 'unreported', lost ~= nil or #notices > 0, 'notices', notices,
  'markers', markers, 'epoch', groups[epoch_group] and groups[epoch_group]['last-delivered-id'] or false,
}
