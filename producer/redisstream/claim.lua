-- Claims pending entries. XCLAIM would drop one that has been deleted, and with it the only trace of the loss, so such
-- an entry is left pending and returned without fields.
local key = KEYS[1]
local group, consumer, purpose, min_idle = unpack(ARGV, 1, 4)
local options = {take = {}, renew = {'JUSTID'}, release = {'TIME', 1, 'JUSTID'}}

local taken = {}
for i = 5, #ARGV do
  local id = ARGV[i]
  if #redis.call('XRANGE', key, id, id) == 1 then
    taken[#taken + 1] = redis.call('XCLAIM', key, group, consumer, min_idle, id, unpack(options[purpose]))[1]
  elseif #redis.call('XPENDING', key, group, id, id, 1) == 1 then
    taken[#taken + 1] = {id, {}}
  end
end
return purpose == 'take' and taken or {}
