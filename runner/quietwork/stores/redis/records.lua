-- Every read and change of the records. One call applies a batch of operations, in order.
-- ARGV: the prefix of our keys, the caller's id, limits and wording as JSON, and the batch as JSON.
--
-- Format 1. Instants are Unix milliseconds.
--   run:ID                   JSON, with the columns of the SQLite store's `runs`
--   log:ID, sections:ID, corrections:ID
--   index:STATE:ARCHIVED:DIMENSION   run ids by number
--   due, ended:ARCHIVED      run ids by time
--   ordinals:SCHEDULE        run ids by their place among the schedule's
--   keys                     the live run of each task and dedupe key
--   outbox                   tickets that BullMQ may not have yet
--   schedules, workers, tasks, paused, number, format
--   changes                  a stream, from which other runners hear of all this

local K, origin, C = ARGV[1], ARGV[2], cjson.decode(ARGV[3])
local call, now = redis.call, 0
local LIVE = { "queued", "running", "waiting" }
local out = { results = {}, events = {}, issue = {}, withdraw = {}, depths = {} }
local texts, news, touched = {}, {}, {}

local function push(list, value) list[#list + 1] = value end
local function is_live(run) return run.ended == nil end
local function refuse(...) error({ refusal = { ... } }) end

-- A run goes back as its own text, so that it is encoded once. This gives its place in the reply.
local function attach(text)
  push(texts, text)
  return #texts
end

local function load(id)
  local text = call("GET", K .. "run:" .. id)
  return text and cjson.decode(text), text
end

local function index_of(state, archived, dimension)
  return K .. "index:" .. state .. ":" .. archived .. ":" .. dimension
end

local function label_dimension(name, value) return "label:" .. #name .. ":" .. name .. value end

local function indexes(run)
  local dimensions, keys = { "all", "task:" .. run.task }, {}
  for _, field in ipairs({ "run_group", "parent", "schedule" }) do
    if run[field] then push(dimensions, field .. ":" .. run[field]) end
  end
  for name, value in pairs(run.labels and cjson.decode(run.labels) or {}) do
    push(dimensions, label_dimension(name, value))
  end
  for _, dimension in ipairs(dimensions) do push(keys, index_of(run.state, run.archived, dimension)) end
  return keys
end

local function dedupe_field(run) return #run.task .. ":" .. run.task .. run.dedupe_key end

local function unlist(run)
  for _, key in ipairs(indexes(run)) do call("ZREM", key, run.id) end
  if run.due then call("ZREM", K .. "due", run.id) end
  if run.ended then call("ZREM", K .. "ended:" .. run.archived, run.id) end
  if run.dedupe_key and is_live(run) then call("HDEL", K .. "keys", dedupe_field(run)) end
end

local function save(run)
  local text = cjson.encode(run)
  call("SET", K .. "run:" .. run.id, text)
  return text
end

local function list(run)
  for _, key in ipairs(indexes(run)) do call("ZADD", key, run.number, run.id) end
  if run.due then call("ZADD", K .. "due", run.due, run.id) end
  if run.ended then call("ZADD", K .. "ended:" .. run.archived, run.ended, run.id) end
  if run.dedupe_key and is_live(run) then call("HSET", K .. "keys", dedupe_field(run), run.id) end
  touched[run.task] = true
  return save(run)
end

local function announce(run, text, kind)
  local place = attach(text)
  push(out.events, { kind or "run", place })
  push(news, { "run", run.id })
  return place
end

local function ticket_of(run) return { run.ticket, run.task, run.id, run.due and run.due - now or 0 } end

local function void_ticket(run)
  if run.ticket then call("HDEL", K .. "outbox", run.ticket) end
  if run.ticket and run.state == "queued" then push(out.withdraw, ticket_of(run)) end
  run.ticket = nil
end

local function give_ticket(run)
  run.generation = (run.generation or 0) + 1
  run.ticket = table.concat({ run.priority, run.number, run.crashes, run.generation }, "-")
  call("HSET", K .. "outbox", run.ticket, run.id)
  push(out.issue, ticket_of(run))
end

-- `change` edits the run. One that it leaves queued gets a fresh ticket.
local function transition(run, change)
  unlist(run)
  void_ticket(run)
  change()
  if run.state == "queued" then give_ticket(run) end
  return announce(run, list(run))
end

local function delete(run)
  unlist(run)
  if run.schedule then call("ZREM", K .. "ordinals:" .. run.schedule, run.id) end
  call("DEL", K .. "run:" .. run.id, K .. "log:" .. run.id, K .. "sections:" .. run.id, K .. "corrections:" .. run.id)
end

local function count_live(dimension)
  local count = 0
  for _, state in ipairs(LIVE) do count = count + call("ZCARD", index_of(state, 0, dimension)) end
  return count
end

local function queue_is_full() return call("ZCARD", index_of("queued", 0, "all")) >= C.most_queued end

local function check_room(run, group_limit)
  if queue_is_full() then refuse("queue_full") end
  if run.run_group and count_live("run_group:" .. run.run_group) >= group_limit then
    refuse("group_full", group_limit, run.run_group)
  end
end

local function twin_of(run)
  local id = run.dedupe_key and call("HGET", K .. "keys", dedupe_field(run))
  if id then return load(id) end
end

local function trim(schedule, keep)
  local key = K .. "ordinals:" .. schedule
  local latest = tonumber(call("ZREVRANGE", key, 0, 0, "WITHSCORES")[2])
  for _, id in ipairs(call("ZRANGEBYSCORE", key, "-inf", latest - keep, "LIMIT", 0, 500)) do
    local run = load(id)
    if not is_live(run) then delete(run) end
  end
end

local function insert(run, keep)
  run.number, run.created = call("INCR", K .. "number"), now
  for _, field in ipairs({ "attempts", "crashes", "claims", "runtime", "messages", "tool_calls", "tokens", "archived", "log_length" }) do
    run[field] = 0
  end
  if run.state ~= "queued" then run.ended, run.delay = now, nil end
  if run.delay then run.due = now + run.delay end
  if run.state == "queued" then give_ticket(run) end
  call("SADD", K .. "tasks", run.task)
  local place = announce(run, list(run), "new")
  if run.schedule then
    local key = K .. "ordinals:" .. run.schedule
    call("ZADD", key, (call("ZREVRANGE", key, 0, 0, "WITHSCORES")[2] or 0) + 1, run.id)
    trim(run.schedule, keep)
  end
  return place
end

local function append(run, record)
  local log = K .. "log:" .. run.id
  for _, entry in ipairs(record.log) do call("RPUSH", log, entry) end
  if #record.log > 0 then call("LTRIM", log, -C.most_log_entries, -1) end
  run.log_length = run.log_length + #record.log
  for _, section in ipairs(record.sections) do
    if call("HSET", K .. "sections:" .. run.id, section[1], section[2]) == 1 then
      local names = cjson.decode(run.sections or "[]")
      push(names, section[1])
      run.sections = cjson.encode(names)
    end
  end
  run.progress = record.progress or run.progress
  for _, field in ipairs({ "messages", "tool_calls", "tokens" }) do run[field] = run[field] + record[field] end
end

local function note_crash(run)
  local failures = cjson.decode(run.failures or "[]")
  push(failures, { run.attempts, now, C.crashed })
  if #failures > C.most_failures then table.remove(failures, 1) end
  run.failures, run.cause = cjson.encode(failures), "crashed"
  run.attempts, run.crashes = run.attempts - 1, run.crashes + 1
  run.state, run.error = "queued", C.crashed
  if run.crashes >= C.fatal_crashes then run.state, run.error, run.ended = "failed", C.crashed_for_good, now end
end

-- With a fresh ticket, which the outbox owes. BullMQ may not even have the delayed one yet.
local function make_due(run)
  unlist(run)
  void_ticket(run)
  run.due = nil
  give_ticket(run)
  return list(run)
end

local function tell_schedule(id) push(out.events, { "schedule", id, call("HGET", K .. "schedules", id) }) end
local function tell_pause() push(out.events, { "paused", call("EXISTS", K .. "paused") == 1 }) end

local function server_time()
  local time = call("TIME")
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

local ops = {}

function ops.open()
  call("SETNX", K .. "format", 1)
  local last = call("XREVRANGE", K .. "changes", "+", "-", "COUNT", 1)[1]
  return { tonumber(call("GET", K .. "format")), last and last[1] or "0-0" }
end

-- Tells of these as they are now. With `everything`, of each schedule, the pause and each depth too.
function ops.refresh(a)
  for _, id in ipairs(a.runs) do
    local text = call("GET", K .. "run:" .. id)
    if text then push(out.events, { "elsewhere", attach(text) }) end
  end
  for _, id in ipairs(a.corrected) do
    push(out.events, { "corrections", id, call("LRANGE", K .. "corrections:" .. id, 0, -1) })
  end
  for _, id in ipairs(a.schedules) do tell_schedule(id) end
  if a.everything then
    for _, id in ipairs(call("HKEYS", K .. "schedules")) do tell_schedule(id) end
    for _, task in ipairs(call("SMEMBERS", K .. "tasks")) do touched[task] = true end
    tell_pause()
  end
end

function ops.add(a)
  local new = a.run
  local run, text = load(new.id)
  if not run then run, text = twin_of(new) end
  if run and run.task ~= new.task then refuse("other_task", new.id, run.task) end
  if run then return { attach(text), true } end
  if new.parent and call("EXISTS", K .. "run:" .. new.parent) == 0 then refuse("no_parent", new.parent) end
  check_room(new, a.group_limit)
  return { insert(new, a.keep), false }
end

function ops.issued(a)
  for _, ticket in ipairs(a.tickets) do call("HDEL", K .. "outbox", ticket) end
  push(news, { "ready" })
end

function ops.reissue()
  local owed = call("HSCAN", K .. "outbox", 0, "COUNT", 500)[2]
  for i = 2, #owed, 2 do
    local run = load(owed[i])
    if run and run.ticket == owed[i - 1] then push(out.issue, ticket_of(run)) else call("HDEL", K .. "outbox", owed[i - 1]) end
  end
end

-- The head of each queue, how many runs of each task are running, and when the next is due.
function ops.peek(a)
  local ripe = call("ZRANGEBYSCORE", K .. "due", "-inf", now, "LIMIT", 0, 500)
  for _, id in ipairs(ripe) do make_due((load(id))) end
  local heads, running = {}, {}
  for _, queue in ipairs(a.queues) do
    for _, id in ipairs(call("LRANGE", queue[2], -a.free, -1)) do push(heads, { id, queue[1], true }) end
    for _, id in ipairs(call("ZRANGE", queue[3], 0, a.free - 1)) do push(heads, { id, queue[1], false }) end
    running[queue[1]] = call("ZCARD", index_of("running", 0, "task:" .. queue[1]))
  end
  local due = call("ZRANGE", K .. "due", 0, 0, "WITHSCORES")[2]
  return { heads, running, #ripe > 0 and now or tonumber(due) or false }
end

function ops.claim(a)
  local run = load(a.id)
  if not run or run.ticket ~= a.ticket then return false end
  if run.state == "running" then -- BullMQ has handed the ticket out again, so its holder is dead.
    transition(run, function() note_crash(run) end)
    return false
  end
  local running = 0
  for _, task in ipairs(a.lane) do running = running + call("ZCARD", index_of("running", 0, "task:" .. task)) end
  if (run.due and run.due > now) or (a.limit and running >= a.limit) then
    call("HDEL", K .. "outbox", run.ticket)
    give_ticket(run)
    save(run)
    return false
  end
  unlist(run)
  call("HDEL", K .. "outbox", run.ticket)
  run.state, run.started, run.due = "running", now, nil
  run.attempts, run.claims = run.attempts + 1, run.claims + 1
  if run.cause == "retry" or run.cause == "crashed" then run.cause = nil end
  return { announce(run, list(run)), call("LRANGE", K .. "corrections:" .. run.id, 0, -1) }
end

function ops.record(a)
  local run = load(a.id)
  if not run or run.claims ~= a.serial then return end
  append(run, a.record)
  local text = save(run)
  if run.state == "running" then announce(run, text) end
end

function ops.finish(a)
  local run = load(a.id)
  if not run or run.claims ~= a.serial or run.finished_claim == a.serial then return end
  if a.record then append(run, a.record) end
  run.runtime, run.finished_claim = run.runtime + a.runtime, a.serial
  if run.state ~= "running" then save(run) return end
  transition(run, function()
    run.state, run.cause, run.result = a.state, a.cause or run.cause, a.result
    run.delay, run.due, run.failures = a.delay, a.delay and now + a.delay, a.failures or run.failures
    if a.state ~= "queued" and a.state ~= "waiting" then run.ended = now end
    if a.counts then run.error = a.error else run.attempts = run.attempts - 1 end
    if a.state == "completed" then run.settings = nil end
  end)
end

-- At most 500 a call, so that Redis is never held for long.
function ops.cancel(a)
  local ids, places = { a.id }, {}
  for _, state in ipairs(a.id and {} or LIVE) do
    for _, id in ipairs(call("ZRANGE", index_of(state, 0, a.dimension), 0, 499)) do push(ids, id) end
  end
  for _, id in ipairs(ids) do
    local run = load(id)
    if run and is_live(run) then
      push(places, transition(run, function() run.state, run.ended, run.cause, run.due = "cancelled", now, nil, nil end))
    end
  end
  return places
end

function ops.revive(a)
  local run = load(a.id)
  if not run then refuse("no_run", a.id) end
  if run.state ~= "failed" and run.state ~= "timed_out" and run.state ~= "cancelled" then
    refuse("not_retriable", a.id, run.state)
  end
  local twin, text = twin_of(run)
  if twin then return { attach(text), true } end
  check_room(run, a.group_limit)
  local place = transition(run, function()
    run.state, run.attempts, run.crashes, run.archived = "queued", 0, 0, 0
    run.cause, run.error, run.ended = nil, nil, nil
  end)
  return { place, false }
end

function ops.wake(a)
  local run = load(a.id)
  if run and run.state == "waiting" then transition(run, function() run.state, run.cause = "queued", nil end) end
end

function ops.release(a)
  for _, id in ipairs(call("ZRANGE", K .. "due", 0, -1)) do
    local run = load(id)
    if run.cause == a.cause then announce(run, make_due(run)) end
  end
end

function ops.shorten_delays()
  for _, id in ipairs(call("ZRANGEBYSCORE", K .. "due", now, "+inf")) do
    local run = load(id)
    if run.due > now + run.delay then
      run.due = now + run.delay
      list(run)
    end
  end
end

function ops.correct(a)
  local run, text = load(a.id)
  if run and is_live(run) then
    local key = K .. "corrections:" .. run.id
    if call("LLEN", key) >= C.most_corrections then refuse("corrections") end
    call("RPUSH", key, a.text)
    push(out.events, { "corrections", run.id, call("LRANGE", key, 0, -1) })
    push(news, { "corrected", run.id })
  end
  return run and attach(text)
end

function ops.get(a)
  local text = call("GET", K .. "run:" .. a.id)
  return text and attach(text)
end

-- The first dimension lends its indexes, which are merged, and the others must hold the run too.
function ops.find(a)
  local dimensions, found = a.dimensions, {}
  for _, label in ipairs(a.labels) do table.insert(dimensions, a.narrow + 1, label_dimension(label[1], label[2])) end
  for _, place in ipairs(a.places) do
    local before, count, page = a.before, 0, nil
    repeat
      page = call("ZREVRANGEBYSCORE", index_of(place[1], place[2], dimensions[1]), "(" .. before, "-inf", "WITHSCORES", "LIMIT", 0, a.limit)
      for i = 1, #page, 2 do
        local fits = true
        for d = 2, #dimensions do fits = fits and call("ZSCORE", index_of(place[1], place[2], dimensions[d]), page[i]) end
        if fits then
          push(found, { tonumber(page[i + 1]), page[i] })
          count = count + 1
        end
        before = page[i + 1]
      end
    until count >= a.limit or #page < 2 * a.limit
  end
  table.sort(found, function(x, y) return x[1] > y[1] end)
  local places = {}
  for i = 1, math.min(#found, a.limit) do push(places, attach(call("GET", K .. "run:" .. found[i][2]))) end
  return places
end

function ops.read_log(a)
  local run, key = load(a.id), K .. "log:" .. a.id
  local dropped = run and run.log_length - call("LLEN", key) or 0
  local first = math.max(0, a.offset - dropped)
  return { dropped + first, call("LRANGE", key, first, first + a.limit - 1) }
end

function ops.read_section(a) return call("HGET", K .. "sections:" .. a.id, a.name) end

local function schedule_state(id)
  return { call("HGET", K .. "schedules", id), count_live("schedule:" .. id) > 0 }
end

function ops.read_schedules(a)
  local states = {}
  for _, id in ipairs(a.ids) do
    push(states, schedule_state(id))
    tell_schedule(id)
  end
  return states
end

-- All or none, and only if each is still as it was read. So of many runners, one fires a slot.
function ops.change_schedules(a)
  local count = call("HLEN", K .. "schedules")
  for _, change in ipairs(a.changes) do
    local state = schedule_state(change.id)
    if state[1] ~= change.was or state[2] ~= change.busy then return false end
    if change.limited and count >= C.most_schedules then refuse("schedules") end
  end
  for _, change in ipairs(a.changes) do
    if change.text then call("HSET", K .. "schedules", change.id, change.text) else call("HDEL", K .. "schedules", change.id) end
    tell_schedule(change.id)
    push(news, { "schedule", change.id })
    for _, run in ipairs(change.runs) do
      if run.state == "queued" and queue_is_full() then run.state, run.cause = "skipped", "queue_full" end
      insert(run, a.keep)
    end
  end
  return true
end

function ops.set_paused(a)
  if a.paused then call("SET", K .. "paused", 1) else call("DEL", K .. "paused") end
  tell_pause()
  push(news, { "paused" })
end

function ops.sweep(a)
  local soonest = false
  local function each_older(archived, age, act)
    local key = K .. "ended:" .. archived
    for _, id in ipairs(call("ZRANGEBYSCORE", key, "-inf", now - age, "LIMIT", 0, 500)) do act((load(id))) end
    local oldest = call("ZRANGE", key, 0, 0, "WITHSCORES")[2]
    if oldest then soonest = math.min(soonest or math.huge, oldest + age) end
  end
  for archived = 0, a.delete_after and 1 or -1 do each_older(archived, a.delete_after, delete) end
  if a.archive_after then
    each_older(0, a.archive_after, function(run)
      unlist(run)
      run.archived = 1
      list(run)
      if a.delete_after then soonest = math.min(soonest or math.huge, run.ended + a.delete_after) end
    end)
  end
  return soonest
end

function ops.count_delayed() return call("ZCOUNT", K .. "due", "(" .. string.format("%d", now), "+inf") end

-- By the server's clock, which all workers share.
function ops.beat(a)
  a.worker.beat = server_time()
  call("HSET", K .. "workers", origin, cjson.encode(a.worker))
end

function ops.leave() call("HDEL", K .. "workers", origin) end

function ops.workers()
  local stored, time, workers = call("HGETALL", K .. "workers"), server_time(), {}
  for i = 2, #stored, 2 do
    local worker = cjson.decode(stored[i])
    worker.id, worker.alive = stored[i - 1], time - worker.beat < worker.dead_after
    if time - worker.beat > C.dead_kept then call("HDEL", K .. "workers", worker.id) else push(workers, worker) end
  end
  return workers
end

for _, a in ipairs(cjson.decode(ARGV[4])) do
  now = a.now
  local ok, result = pcall(ops[a.op], a)
  if ok then
    push(out.results, { value = result or false })
  elseif type(result) == "table" and result.refusal then
    push(out.results, result)
  else
    push(out.results, { failure = type(result) == "table" and result.err or tostring(result) })
  end
end
for task in pairs(touched) do out.depths[task] = call("ZCARD", index_of("queued", 0, "task:" .. task)) end
if #news > 0 then
  call("XADD", K .. "changes", "MAXLEN", "~", 10000, "*", "origin", origin, "news", cjson.encode({ news, out.depths }))
end
table.insert(texts, 1, cjson.encode(out))
return texts
