-- Reads and writes the records, with their indexes and tickets. What to write is decided in Python.
-- One call applies a batch of operations, in order.
-- ARGV: the prefix of our keys, the caller's id, constants as JSON, the batch as JSON, and the
-- states that the caller has hooks for.
--
-- Format 4. Instants are Unix milliseconds. Earlier formats have fewer keys and columns.
--   run:ID                   JSON, with the columns of the SQLite store's `runs`
--   log:ID, sections:ID, corrections:ID, steps:ID, events:ID, messages:ID
--   arguments:ID             long ones, of a run whose own `arguments` are "null"
--   starts:TASK              the latest times, newest first, of a task with a rate limit
--   index:STATE:ARCHIVED:DIMENSION   run ids by number
--   due, ended:ARCHIVED      run ids by time
--   ordinals:SCHEDULE        run ids by their position among the schedule's
--   keys                     the unfinished run of each task and dedupe key
--   outbox                   tickets that BullMQ may not have yet
--   reminders:MACHINE        the runners there that have reminders, each in reminders:MACHINE:RUNNER
--   schedules, workers, tasks, paused, switches, number, format
--   changes                  a stream, through which other runners learn of changes

local K, origin, C = ARGV[1], ARGV[2], cjson.decode(ARGV[3])
local call, now = redis.call, 0
local out = { results = {}, events = {}, issue = {}, withdraw = {}, depths = {}, arguments = {} }
local texts, news, touched = {}, {}, {}

local function push(list, value) list[#list + 1] = value end
local function is_unfinished(run) return run.ended == nil end
local function holds_key(run) return run.dedupe_key and is_unfinished(run) and run.cause ~= C.follows end

-- Adds a run's JSON text to the reply, so that it is encoded only once, and returns its position.
-- Long arguments are sent too, unless `lean` says that the caller already has them.
local function attach(text, lean)
  if not lean and string.find(text, '"arguments":"null"', 1, true) then
    local id = cjson.decode(text).id
    out.arguments[id] = call("GET", K .. "arguments:" .. id) or "{}"
  end
  push(texts, text)
  return #texts - 1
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
  if run.paused then push(dimensions, "paused:" .. run.task) end
  if run.cause == "incompatible" then push(dimensions, "incompatible:" .. run.task) end
  for name, value in pairs(run.labels and cjson.decode(run.labels) or {}) do
    push(dimensions, label_dimension(name, value))
  end
  for _, dimension in ipairs(dimensions) do push(keys, index_of(run.state, run.archived, dimension)) end
  return keys
end

local function dedupe_field(run) return #run.task .. ":" .. run.task .. run.dedupe_key end

local function remove_from_indexes(run)
  for _, key in ipairs(indexes(run)) do call("ZREM", key, run.id) end
  if run.due then call("ZREM", K .. "due", run.id) end
  if run.ended then call("ZREM", K .. "ended:" .. run.archived, run.id) end
  if holds_key(run) then call("HDEL", K .. "keys", dedupe_field(run)) end
end

local function save(run)
  if run.long_arguments then call("SET", K .. "arguments:" .. run.id, run.long_arguments) end
  run.long_arguments = nil
  local text = cjson.encode(run)
  call("SET", K .. "run:" .. run.id, text)
  return text
end

local function index_and_save(run)
  for _, key in ipairs(indexes(run)) do call("ZADD", key, run.number, run.id) end
  if run.due then call("ZADD", K .. "due", run.due, run.id) end
  if run.ended then call("ZADD", K .. "ended:" .. run.archived, run.ended, run.id) end
  if holds_key(run) then call("HSET", K .. "keys", dedupe_field(run), run.id) end
  touched[run.task] = true
  return save(run)
end

local reminders, hooked = K .. "reminders:" .. C.machine, {}
for i = 5, #ARGV do hooked[ARGV[i]] = true end

local function remind(name)
  call("SADD", reminders, C.owner)
  call("SADD", reminders .. ":" .. C.owner, name)
end

local function announce(run, text, kind, lean)
  if hooked[run.state] then remind(C.hooks .. run.id) end
  local position = attach(text, lean)
  push(out.events, { kind or "run", position })
  push(news, { "run", run.id })
  return position
end

local function ticket_of(run) return { run.ticket, run.task, run.id, run.due and run.due - now or 0 } end

local function withdraw_ticket(run)
  if run.ticket then call("HDEL", K .. "outbox", run.ticket) end
  if run.ticket and run.state == "queued" then push(out.withdraw, ticket_of(run)) end
  run.ticket = nil
end

local function issue_ticket(run)
  if run.cause == C.follows or run.cause == "incompatible" or run.paused then return end
  run.generation = (run.generation or 0) + 1
  run.ticket = table.concat({ run.priority, run.number, run.crashes, run.generation }, "-")
  call("HSET", K .. "outbox", run.ticket, run.id)
  push(out.issue, ticket_of(run))
end

-- If the state or due time changes and the run is then queued, it gets a new ticket.
-- A run that starts keeps the ticket through which it was claimed.
local function update(run, changes)
  local moves = changes.state or changes.due or (changes.paused and run.state == "queued")
  local reindexes = moves or changes.paused
  if reindexes then remove_from_indexes(run) end
  if moves then
    if changes.state == "running" then call("HDEL", K .. "outbox", run.ticket) else withdraw_ticket(run) end
  end
  for field, value in pairs(changes) do
    if value == cjson.null then run[field] = nil else run[field] = value end
  end
  if moves and run.state == "queued" then issue_ticket(run) end
  return reindexes and index_and_save(run) or save(run)
end

local function delete(run)
  remove_from_indexes(run)
  if run.schedule then call("ZREM", K .. "ordinals:" .. run.schedule, run.id) end
  call("DEL", K .. "run:" .. run.id, K .. "log:" .. run.id, K .. "sections:" .. run.id, K .. "corrections:" .. run.id,
    K .. "steps:" .. run.id, K .. "events:" .. run.id, K .. "messages:" .. run.id, K .. "arguments:" .. run.id)
end

local function trim(schedule, keep)
  local key = K .. "ordinals:" .. schedule
  local latest = tonumber(call("ZREVRANGE", key, 0, 0, "WITHSCORES")[2])
  for _, id in ipairs(call("ZRANGEBYSCORE", key, "-inf", latest - keep, "LIMIT", 0, 500)) do
    local run = load(id)
    if run.ended then delete(run) end
  end
end

local function announce_schedule(id) push(out.events, { "schedule", id, call("HGET", K .. "schedules", id) }) end

local function announce_pause()
  local stored, switches = call("HGETALL", K .. "switches"), {}
  for i = 2, #stored, 2 do switches[stored[i - 1]] = tonumber(stored[i]) end
  push(out.events, { "paused", call("EXISTS", K .. "paused") == 1, switches })
end

local function server_time()
  local time = call("TIME")
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

-- The reads that a transaction can make. Those that return a run also return its JSON text.
local ask = { run = load }

function ask.key(task, key)
  local id = call("HGET", K .. "keys", dedupe_field({ task = task, dedupe_key = key }))
  if id then return load(id) end
end

function ask.runs(least, ...)
  for _, index in ipairs({ ... }) do least = least - call("ZCARD", K .. "index:" .. index) end
  return least <= 0
end

function ask.corrections_of_run(least, id) return call("LLEN", K .. "corrections:" .. id) >= least end
function ask.started(task, position, since) return tonumber(call("LINDEX", K .. "starts:" .. task, position) or since) > since end
function ask.schedules(least) return call("HLEN", K .. "schedules") >= least end
function ask.schedule(id) return call("HGET", K .. "schedules", id) end

local function fits(answer, expected)
  if type(answer) ~= "table" or type(expected) ~= "table" then return (answer or false) == expected end
  for field, value in pairs(expected) do
    if (answer[field] or cjson.null) ~= value then return false end
  end
  return true
end

local write = {}

function write.insert(w)
  local run = w.run
  run.number = call("INCR", K .. "number")
  if run.state == "queued" then issue_ticket(run) end
  call("SADD", K .. "tasks", run.task)
  local position = announce(run, index_and_save(run), "new")
  if run.schedule then
    local key = K .. "ordinals:" .. run.schedule
    call("ZADD", key, (call("ZREVRANGE", key, 0, 0, "WITHSCORES")[2] or 0) + 1, run.id)
    trim(run.schedule, C.per_schedule)
  end
  return { position, {} }
end

function write.update(w, loaded)
  local run = loaded[w.id] or load(w.id)
  local text = update(run, w.changes)
  local position = w.quietly and attach(text, w.lean) or announce(run, text, "run", w.lean)
  return { position, w.changes.state == "running" and call("LRANGE", K .. "corrections:" .. w.id, 0, -1) or {} }
end

function write.update_all(w)
  local positions, field, name = {}, next(w.match)
  w.runs = {}
  for _, state in ipairs(w.states) do
    local ids = w.match.id and { w.match.id } or w.delayed and call("ZRANGE", K .. "due", 0, -1)
      or w.match.cause == "incompatible" and call("ZRANGE", index_of(state, 0, "incompatible:" .. w.match.task), 0, -1)
      or call("ZRANGE", index_of(state, 0, field and field .. ":" .. name or "all"), 0, C.many - 1)
    for _, id in ipairs(ids) do
      local run = load(id)
      if run and run.state == state and fits(run, w.match) then
        push(positions, announce(run, update(run, w.changes)))
        push(w.runs, run)
      end
    end
  end
  return positions
end

local tied = {}

function tied.follower(run, found)
  if run.follower then push(found, load(run.follower) or nil) end
end

local function descendants(run, found, only)
  local parents = { run.children and run.id }
  while #parents > 0 do
    local dimension = "parent:" .. table.remove(parents)
    for _, state in ipairs(C.states) do
      for archived = 0, 1 do
        for _, id in ipairs(call("ZRANGE", index_of(state, archived, dimension), 0, -1)) do
          local child = load(id)
          if child.spawned and only(child) then
            push(found, child)
            if child.children then push(parents, id) end
          end
        end
      end
    end
  end
end

function tied.offspring(run, found) descendants(run, found, function() return true end) end
function tied.paused_along(run, found) descendants(run, found, function(child) return child.paused ~= 1 end) end
function tied.unhandled(run, found) descendants(run, found, function(child) return not child.handled end) end

function tied.failed(run, found)
  descendants(run, found, function(child)
    return not child.handled and (child.state == "failed" or child.state == "timed_out" or child.cause == "parent")
  end)
end

-- Updates the runs related to the run `id`, or to the runs that the earlier write `after` changed.
function write.update_tied(w, _, writes)
  for _, origin_run in ipairs(w.id and { (load(w.id)) } or writes[w.after].runs) do
    local found = {}
    tied[w.tie](origin_run, found)
    for _, run in ipairs(found) do
      if w.states[run.state] then announce(run, update(run, w.changes)) end
    end
  end
end

function write.step(w)
  local key = K .. w.list .. ":" .. w.id
  if w.list == "events" and w.position == 0 then call("DEL", key) end
  call("RPUSH", key, w.text)
end

function write.start(w)
  call("LPUSH", K .. "starts:" .. w.task, w.at)
  call("LTRIM", K .. "starts:" .. w.task, 0, w.keep - 1)
end

function write.unstart(w) call("LREM", K .. "starts:" .. w.task, 1, w.at) end

function write.append(w)
  for _, entry in ipairs(w.log) do call("RPUSH", K .. "log:" .. w.id, entry) end
  if #w.log > 0 then call("LTRIM", K .. "log:" .. w.id, -C.log_entries, -1) end
  for name, text in pairs(w.sections) do call("HSET", K .. "sections:" .. w.id, name, text) end
end

function write.correct(w)
  call("RPUSH", K .. "corrections:" .. w.id, w.text)
  push(out.events, { "corrections", w.id, call("LRANGE", K .. "corrections:" .. w.id, 0, -1) })
  push(news, { "corrected", w.id })
end

function write.put_schedule(w)
  if w.text then call("HSET", K .. "schedules", w.id, w.text) else call("HDEL", K .. "schedules", w.id) end
  announce_schedule(w.id)
  push(news, { "schedule", w.id })
end

local ops, stopped = {}, false

-- Applies all the writes if every guess was right, and otherwise none.
-- Each question is a list: the guessed answer, the name of a function in `ask`, and its arguments.
function ops.transact(a)
  local answers, found, loaded, written, wrong = {}, {}, {}, {}, stopped
  for i, q in ipairs(a.questions) do
    local answer, text = ask[q[2]](unpack(q, 3))
    answers[i], found[i] = answer or false, text or nil
    if text then loaded[answer.id] = answer end
    if not fits(answer, q[1]) then
      wrong = true
      if q[2] == "schedule" then announce_schedule(q[3]) end
    end
  end
  stopped = wrong
  if stopped then
    for i, text in pairs(found) do answers[i] = attach(text) end
    return answers
  end
  for i, w in ipairs(a.writes) do written[i] = write[w.kind](w, loaded, a.writes) or false end
  return written
end

function ops.open()
  if tonumber(call("GET", K .. "format") or 0) < 4 then call("SET", K .. "format", 4) end
  local last = call("XREVRANGE", K .. "changes", "+", "-", "COUNT", 1)[1]
  return { tonumber(call("GET", K .. "format")), last and last[1] or "0-0" }
end

-- Announces the current state of the given runs and schedules.
-- With `everything`, it also announces every schedule, the pause and every queue depth.
function ops.refresh(a)
  for _, id in ipairs(a.runs) do
    local text = call("GET", K .. "run:" .. id)
    if text then push(out.events, { "elsewhere", attach(text) }) end
  end
  for _, id in ipairs(a.corrected) do
    push(out.events, { "corrections", id, call("LRANGE", K .. "corrections:" .. id, 0, -1) })
  end
  for _, id in ipairs(a.schedules) do announce_schedule(id) end
  if a.everything then
    for _, id in ipairs(call("HKEYS", K .. "schedules")) do announce_schedule(id) end
    for _, task in ipairs(call("SMEMBERS", K .. "tasks")) do touched[task] = true end
    announce_pause()
  end
end

function ops.issued(a)
  for _, ticket in ipairs(a.tickets) do call("HDEL", K .. "outbox", ticket) end
  push(news, { "ready" })
end

function ops.reissue()
  local pending = call("HSCAN", K .. "outbox", 0, "COUNT", 500)[2]
  for i = 2, #pending, 2 do
    local run = load(pending[i])
    if run and run.ticket == pending[i - 1] then push(out.issue, ticket_of(run)) else call("HDEL", K .. "outbox", pending[i - 1]) end
  end
end

-- Returns the head of each queue, the number of running runs of each task, the next due time,
-- and the recent start times of rate-limited tasks.
function ops.peek(a)
  local now_due = call("ZRANGEBYSCORE", K .. "due", "-inf", now, "LIMIT", 0, 500)
  for _, id in ipairs(now_due) do
    local run, null = load(id), cjson.null
    if run.state == "waiting" then
      announce(run, update(run, { state = "queued", cause = null, due = null, expects = null }))
    else
      update(run, { due = null })
    end
  end
  local heads, running = {}, {}
  for _, queue in ipairs(a.queues) do
    for _, id in ipairs(call("LRANGE", queue[2], -a.free, -1)) do push(heads, { id, queue[1], true }) end
    for _, id in ipairs(call("ZRANGE", queue[3], 0, a.free - 1)) do push(heads, { id, queue[1], false }) end
    running[queue[1]] = call("ZCARD", index_of("running", 0, "task:" .. queue[1]))
  end
  local due = call("ZRANGE", K .. "due", 0, 0, "WITHSCORES")[2]
  local starts = {}
  for task, window in pairs(a.windows) do starts[task] = call("LRANGE", K .. "starts:" .. task, window[1], window[2]) end
  return { heads, running, #now_due > 0 and now or tonumber(due) or false, starts }
end

function ops.shorten_delays()
  for _, id in ipairs(call("ZRANGEBYSCORE", K .. "due", now, "+inf")) do
    local run = load(id)
    if run.due > now + run.delay then
      run.due = now + run.delay
      index_and_save(run)
    end
  end
  for _, task in ipairs(call("SMEMBERS", K .. "tasks")) do
    local key, position = K .. "starts:" .. task, 0
    while tonumber(call("LINDEX", key, position) or 0) > now do
      call("LSET", key, position, string.format("%d", now))
      position = position + 1
    end
  end
end

function ops.get(a)
  local text = call("GET", K .. "run:" .. a.id)
  return text and attach(text)
end

-- Scans and merges the indexes of the first dimension. The other dimensions act as filters.
function ops.find(a)
  local dimensions, found = a.dimensions, {}
  for _, label in ipairs(a.labels) do table.insert(dimensions, a.narrow + 1, label_dimension(label[1], label[2])) end
  for _, partition in ipairs(a.partitions) do
    local before, count, page = a.before, 0, nil
    repeat
      page = call("ZREVRANGEBYSCORE", index_of(partition[1], partition[2], dimensions[1]), "(" .. before, "-inf", "WITHSCORES", "LIMIT", 0, a.limit)
      for i = 1, #page, 2 do
        local fits = true
        for d = 2, #dimensions do fits = fits and call("ZSCORE", index_of(partition[1], partition[2], dimensions[d]), page[i]) end
        if fits then
          push(found, { tonumber(page[i + 1]), page[i] })
          count = count + 1
        end
        before = page[i + 1]
      end
    until count >= a.limit or #page < 2 * a.limit
  end
  table.sort(found, function(x, y) return x[1] > y[1] end)
  local positions = {}
  for i = 1, math.min(#found, a.limit) do push(positions, attach(call("GET", K .. "run:" .. found[i][2]))) end
  return positions
end

function ops.read_log(a)
  local run, key = load(a.id), K .. "log:" .. a.id
  local dropped = run and run.log_length - call("LLEN", key) or 0
  local first = math.max(0, a.offset - dropped)
  return { dropped + first, call("LRANGE", key, first, first + a.limit - 1) }
end

function ops.read_steps(a) return call("LRANGE", K .. a.list .. ":" .. a.id, a.offset, a.offset + a.limit - 1) end

function ops.read_section(a) return call("HGET", K .. "sections:" .. a.id, a.name) end

function ops.set_paused(a)
  if a.paused then call("SET", K .. "paused", 1) else call("DEL", K .. "paused") end
  announce_pause()
  push(news, { "paused" })
end

function ops.set_switch(a)
  if a.value then call("HSET", K .. "switches", a.name, a.value) else call("HDEL", K .. "switches", a.name) end
  announce_pause()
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
  -- A child that its parent may still need is looked at again in a day.
  local function delete_unless_needed(run)
    if not (run.spawned and call("EXISTS", K .. "run:" .. run.parent) == 1) then return delete(run) end
    call("ZADD", K .. "ended:" .. run.archived, now - a.delete_after + 86400000, run.id)
  end
  for archived = 0, a.delete_after and 1 or -1 do each_older(archived, a.delete_after, delete_unless_needed) end
  if a.archive_after then
    each_older(0, a.archive_after, function(run)
      remove_from_indexes(run)
      run.archived = 1
      index_and_save(run)
      if a.delete_after then soonest = math.min(soonest or math.huge, run.ended + a.delete_after) end
    end)
  end
  return soonest
end

function ops.latest_end()
  local latest = false
  for archived = 0, 1 do
    local at = call("ZREVRANGEBYSCORE", K .. "ended:" .. archived, now, "-inf", "WITHSCORES", "LIMIT", 0, 1)[2]
    if at then latest = math.max(latest or 0, tonumber(at)) end
  end
  return latest
end

function ops.remind(a) remind(a.name) end
function ops.reminder_owners() return call("SMEMBERS", reminders) end

function ops.clear_reminders(a)
  for _, name in ipairs(a.names) do call("SREM", reminders .. ":" .. C.owner, name) end
  if call("EXISTS", reminders .. ":" .. C.owner) == 0 then call("SREM", reminders, C.owner) end
end

function ops.adopt_reminders(a)
  for _, owner in ipairs(a.owners) do
    for _, name in ipairs(call("SMEMBERS", reminders .. ":" .. owner)) do remind(name) end
    call("DEL", reminders .. ":" .. owner)
    call("SREM", reminders, owner)
  end
  return call("SMEMBERS", reminders .. ":" .. C.owner)
end

function ops.count_delayed() return call("ZCOUNT", K .. "due", "(" .. string.format("%d", now), "+inf") end

-- Heartbeats use the server's clock, which all workers share.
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
    if time - worker.beat > 86400000 then call("HDEL", K .. "workers", worker.id) else push(workers, worker) end
  end
  return workers
end

for _, a in ipairs(cjson.decode(ARGV[4])) do
  now = a.now
  local ok, result = true, false
  if a.op == "transact" or not stopped then ok, result = pcall(ops[a.op], a) end
  if ok then
    push(out.results, { [stopped and "answers" or "value"] = result or false })
  elseif stopped then
    push(out.results, { answers = false })
  else
    push(out.results, { failure = type(result) == "table" and result.err or tostring(result) })
  end
end
for task in pairs(touched) do
  local function count(state, dimension) return call("ZCARD", index_of(state, 0, dimension .. ":" .. task)) end
  out.depths[task] = count("queued", "task")
  out.depths["waiting\0" .. task] = count("waiting", "task")
  out.depths["paused\0" .. task] = count("queued", "paused") + count("running", "paused") + count("waiting", "paused")
  out.depths["incompatible\0" .. task] = count("queued", "incompatible")
end
if #news > 0 then
  call("XADD", K .. "changes", "MAXLEN", "~", 10000, "*", "origin", origin, "news", cjson.encode({ news, out.depths }))
end
table.insert(texts, 1, cjson.encode(out))
return texts
