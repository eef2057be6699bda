openapi: 3.1.0
info:
  title: triggerd
  version: "1"
  description: |
    The API of one triggerd node. Any node of a cluster will do, as triggers, events and dead letters are in the store.
    Later releases may add routes, parameters, fields and the values of enumerations, and remove none.
    A parameter that is empty counts as not given, and one that is unknown is a mistake.
  license: {name: Apache-2.0, identifier: Apache-2.0}
servers: [{url: /}]
security: [{token: []}, {}]

paths:
  /healthz:
    get:
      operationId: getHealth
      summary: Whether the process runs
      security: []
      responses:
        "200": {description: It does., content: &plain {text/plain: {schema: &string {type: string}}}}
        default: &refused {$ref: "#/components/responses/Refused"}
  /readyz:
    get:
      operationId: getReadiness
      summary: Whether every stream is being read and the store answers
      security: []
      responses:
        "200": {description: It is ready., content: *plain}
        "503": {description: It is not. The causes are given only to a caller that has any token needed., content: *plain}
        default: *refused
  /metrics:
    get:
      operationId: getMetrics
      summary: Prometheus metrics
      responses:
        "200": {description: The metrics., content: *plain}
        default: *refused
  /v1/openapi.json:
    get:
      operationId: getDescription
      summary: This document
      responses:
        "200": {description: The document., content: {application/json: {schema: {type: object}}}}
        default: *refused
  /v1/status:
    get:
      operationId: getStatus
      summary: The daemon as this node sees it
      responses:
        "200": {description: The status., content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}}
        default: *refused
  /v1/history:
    get:
      operationId: getHistory
      summary: The cluster's recent counters and lag, oldest first, without the streams and sinks whose figures were stale
      responses:
        "200": {description: The samples., content: {application/json: {schema: {$ref: "#/components/schemas/History"}}}}
        default: *refused
  /v1/recorder:
    get:
      operationId: listTimelines
      summary: What became of this node's recent messages, newest first
      parameters:
        - &stream {name: stream, in: query, description: Only those of this stream., schema: *string}
        - &trigger {name: trigger, in: query, description: Only those of this trigger., schema: *string}
        - {name: q, in: query, description: Only those that hold this text., schema: *string}
        - {name: limit, in: query, description: "Without it, 100, or all for a download.", schema: {type: integer, minimum: 1, maximum: 100000}}
        - {name: download, in: query, description: Marks the answer as a file to save., schema: &boolean {type: boolean}}
      responses:
        "200": {description: The timelines., content: {application/json: {schema: {$ref: "#/components/schemas/Timelines"}}}}
        default: *refused
  /v1/triggers:
    get:
      operationId: listTriggers
      summary: The triggers, by name
      parameters:
        - {name: q, in: query, description: "Only those whose name or definition holds this text, in any case.", schema: *string}
        - *stream
        - {name: state, in: query, description: Only those in this state., schema: {$ref: "#/components/schemas/TriggerState"}}
        - {name: offset, in: query, description: How many to skip., schema: {type: integer, minimum: 0, default: 0}}
        - &limit {name: limit, in: query, description: The most to list., schema: {type: integer, minimum: 1, maximum: 1000, default: 100}}
      responses:
        "200": {description: One page., content: {application/json: {schema: {$ref: "#/components/schemas/Triggers"}}}}
        default: *refused
    post:
      operationId: applyTriggers
      summary: Make the stored triggers match a set, in one change
      description: All of it is stored, or with any mistake none. The body may have 16 MiB. No variable is expanded.
      parameters:
        - {name: prune, in: query, description: "Also delete the stored triggers that the set lacks, with their state, timers and parked messages.", schema: {type: boolean, default: false}}
        - {name: dry_run, in: query, description: "Say what would change, and change nothing.", schema: {type: boolean, default: false}}
      requestBody:
        required: true
        content:
          application/json: &triggerSet {schema: {$ref: "#/components/schemas/TriggerSet"}}
          application/yaml: *triggerSet
      responses:
        "200": {description: Every live node has taken the change up., content: &applied {application/json: {schema: {$ref: "#/components/schemas/Applied"}}}}
        "202": {description: "The change is stored, and some node has yet to take it up.", content: *applied}
        "409": {description: "The configuration file defines one of them, or the store would have over 100,000 triggers.", content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}}
        default: *refused
  /v1/triggers/{name}:
    parameters: &name [{name: name, in: path, required: true, schema: *string}]
    get:
      operationId: getTrigger
      summary: One trigger
      responses:
        "200": {description: The trigger., content: &oneTrigger {application/json: {schema: {$ref: "#/components/schemas/Trigger"}}}}
        "404": &missing {description: There is none of that name., content: &error {application/json: {schema: {$ref: "#/components/schemas/Error"}}}}
        default: *refused
    put:
      operationId: putTrigger
      summary: Create or change a trigger
      description: The body may have 64 KiB. Its name and status are ignored, so what was read can be put back. No variable is expanded.
      parameters:
        - {name: If-None-Match, in: header, description: "Create the trigger, but do not change one that exists.", schema: {type: string, enum: ["*"]}}
      requestBody:
        required: true
        content:
          application/json: &definition {schema: {$ref: "#/components/schemas/Definition"}}
          application/yaml: *definition
      responses:
        "200": {description: "It is changed, and every live node runs it.", content: *oneTrigger}
        "201": {description: "It is created, and every live node runs it.", content: *oneTrigger}
        "202": {description: "It is stored, and some node does not run it yet.", content: *oneTrigger}
        "409": {description: "The configuration file defines it, or the store has 100,000 triggers.", content: *error}
        "412": {description: "If-None-Match was given, and the store or the configuration file has a trigger of that name.", content: *error}
        default: *refused
    delete:
      operationId: deleteTrigger
      summary: Delete a trigger, with its state, timers and parked messages
      responses:
        "200": &spread {description: Every live node has taken the change up., content: &outcome {application/json: {schema: {$ref: "#/components/schemas/Outcome"}}}}
        "202": &spreading {description: "The change is stored, and some node has yet to take it up.", content: *outcome}
        "404": *missing
        "409": {description: The configuration file defines it., content: *error}
        default: *refused
  /v1/triggers/{name}/pause:
    parameters: *name
    post:
      operationId: pauseTrigger
      summary: Park a trigger's messages and hold back its timers
      responses: &heldTrigger
        "200": {description: Every live node has taken the change up., content: *oneTrigger}
        "202": {description: "The change is stored, and some node has yet to take it up.", content: *oneTrigger}
        "404": *missing
        default: *refused
  /v1/triggers/{name}/resume:
    parameters: *name
    post: {operationId: resumeTrigger, summary: End a trigger's pause or quarantine, responses: *heldTrigger}
  /v1/sinks/{name}/pause:
    parameters: *name
    post:
      operationId: pauseSink
      summary: Stop a sink's deliveries
      responses: &heldSink {"200": *spread, "202": *spreading, "404": *missing, default: *refused}
  /v1/sinks/{name}/resume:
    parameters: *name
    post: {operationId: resumeSink, summary: End a sink's pause or quarantine, responses: *heldSink}
  /v1/sinks/{name}/dead-letter:
    parameters: *name
    post:
      operationId: deadLetterEvents
      summary: Have a sink give up on stuck events, and store them as dead letters
      description: The IDs are those of events. If the sink is not waiting to deliver one of them, nothing is done.
      requestBody: &ids {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/IDs"}}}}
      responses:
        "200": {description: The sink has finished with them all., content: &givenUp {application/json: {schema: {$ref: "#/components/schemas/GivenUp"}}}}
        "202": {description: "The request is stored, and some have yet to fail again.", content: *givenUp}
        "404": *missing
        default: *refused
  /v1/events:
    get:
      operationId: listEvents
      summary: The stored events, as a page or a live stream
      description: |
        With `follow=true` or `Accept: text/event-stream` the answer is a stream of server-sent events. Each has its cursor
        as `id` and an Event as `data`. One of type `gap` stands for the field of that name in a page.
      parameters:
        - {name: after, in: query, description: "Only those past this cursor, or `now` for those not yet stored.", schema: {type: string, pattern: "^([0-9]+|now)$"}}
        - &before {name: before, in: query, description: Only those before this cursor., schema: &cursor {$ref: "#/components/schemas/Cursor"}}
        - *limit
        - &order {name: order, in: query, description: Which come first., schema: {type: string, enum: [oldest, newest], default: oldest}}
        - *stream
        - *trigger
        - {name: wait, in: query, description: "How long to wait if there are none, such as `30s` or `30`; at most a minute.", schema: {type: string, pattern: "^[0-9.]+(ms|s|m)?$"}}
        - {name: follow, in: query, description: Asks for a live stream., schema: *boolean}
        - {name: Last-Event-ID, in: header, description: Takes the place of `after` in a live stream., schema: *cursor}
      responses:
        "200":
          description: The events.
          content:
            application/json: {schema: {$ref: "#/components/schemas/Events"}}
            text/event-stream: {schema: *string}
        "409": {description: "The cursor lies past the store's last, as one from another store may.", content: *error}
        default: *refused
  /v1/dead:
    get:
      operationId: listDeadLetters
      summary: The dead letters
      parameters:
        - {name: after, in: query, description: Only those past this cursor., schema: *cursor}
        - *before
        - *limit
        - *order
        - *stream
        - *trigger
        - {name: sink, in: query, description: Only those of this sink., schema: *string}
      responses:
        "200": {description: One page., content: {application/json: {schema: {$ref: "#/components/schemas/DeadLetters"}}}}
        default: *refused
  /v1/dead/retry:
    post:
      operationId: retryDeadLetters
      summary: Put dead letters to their triggers or sinks again
      requestBody: *ids
      responses:
        "200": {description: How many were stored and not partial., content: &count {application/json: {schema: {$ref: "#/components/schemas/Count"}}}}
        default: *refused
  /v1/dead/drop:
    post:
      operationId: dropDeadLetters
      summary: Delete dead letters
      requestBody: *ids
      responses:
        "200": {description: How many were stored., content: *count}
        default: *refused
  /v1/try:
    post:
      operationId: tryMessage
      summary: What the triggers would do with a message
      description: Nothing is stored. Triggers that keep state answer as if they had none.
      requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Question"}}}}
      responses:
        "200": {description: The answer., content: {application/json: {schema: {$ref: "#/components/schemas/Answer"}}}}
        default: *refused

components:
  securitySchemes:
    token: {type: http, scheme: bearer, description: "The configuration's `http.token`, if it has one."}
  responses:
    Refused:
      description: |
        400 for a mistake in the request, 401 without the token, 403 for another origin or an unknown host name, 405 for
        another method, 413 for a body that is too long, and 503 while the store is away or a limit is reached.
      content: *error
  schemas:
    Error:
      type: object
      required: [error]
      properties:
        error: *string
        mistakes:
          type: array
          items:
            type: object
            required: [key, line, message]
            properties:
              key: {type: string, description: "The parameter or dotted key at fault, or empty."}
              line: {type: integer, description: "The line of a trigger's definition, or 0."}
              message: *string
    Cursor: {type: string, pattern: "^[0-9]+$", description: "A position in the store. Cursors rise, with gaps."}
    Outcome:
      type: object
      required: [nodes, behind]
      properties:
        nodes: {type: integer, description: How many are live.}
        behind: {type: array, items: *string, description: Those that have yet to take the change up.}

    TriggerSet:
      type: object
      required: [triggers]
      properties:
        triggers: {type: object, description: By name., additionalProperties: {$ref: "#/components/schemas/Definition"}}
    Applied:
      allOf: [{$ref: "#/components/schemas/Outcome"}]
      required: [created, changed, deleted, unchanged, warnings]
      properties:
        created: {type: array, items: *string}
        changed: {type: array, items: *string}
        deleted: {type: array, items: *string}
        unchanged: {type: integer}
        warnings: {type: array, items: *string, description: About expressions that are valid and probably wrong.}

    Definition:
      type: object
      description: A trigger's keys, as in the configuration file and as they were written.
      # The daemon adds a property for each of its kinds of trigger, and lists those under x-kinds.
      properties:
        enabled: {type: [boolean, string, integer], description: With false the trigger does not run.}
        stream: *string
        when: &expression {$ref: "#/components/schemas/Expression"}
        emit: *expression
        max_steps: {type: [integer, string, "null"], description: A lower limit on the work of each expression.}
        to: {type: [array, string, "null"], items: *string}
    Expression: {type: [string, number, boolean], description: An expression in CEL.}
    TriggerState: {type: string, enum: [active, pending, paused, quarantined, restarting, stalled, catching_up, invalid, disabled]}
    Trigger:
      allOf: [{$ref: "#/components/schemas/Definition"}]
      type: object
      required: [name, status]
      properties:
        name: *string
        status:
          type: object
          description: The counts cover all nodes and runs. Another node's work takes a few seconds to show.
          required: [state, kind, source, parked, handled, fired, rejected, crashes, keys]
          properties:
            state: {$ref: "#/components/schemas/TriggerState"}
            reason: {type: string, description: Explains any state but active.}
            unrouted: {type: string, description: Why the trigger sees every message of its stream. A list leaves it out.}
            warnings: &expressionWarnings
              type: array
              description: What in the trigger's expressions is valid and probably wrong, with what to write instead.
              items: *string
            kind: {type: string, description: "`match`, or the key that selects another kind."}
            source: {type: string, enum: [file, api]}
            parked: &integer {type: integer, format: int64}
            handled: *integer
            fired: *integer
            rejected: *integer
            crashes: *integer
            keys: *integer
            last_fired: &time {type: string, format: date-time}
    Triggers:
      type: object
      required: [triggers, total]
      properties:
        triggers: {type: array, items: {$ref: "#/components/schemas/Trigger"}}
        total: {type: integer, description: "How many match, on all pages."}

    Event:
      type: object
      required: [id, trigger, stream, message_id, key, time, data, cursor]
      properties:
        id: {type: string, description: The same however often its message is delivered.}
        trigger: *string
        stream: *string
        message_id: *string
        message_id_base64: &exact {type: string, contentEncoding: base64, description: The exact bytes of a value that is not UTF-8.}
        key: *string
        key_base64: *exact
        time: *time
        to: {type: string, description: The sink that another sink's output is for.}
        data: {description: Any JSON value.}
        data_base64: *exact
        cursor: *cursor
    Events:
      type: object
      required: [events]
      properties:
        events: {type: array, items: {$ref: "#/components/schemas/Event"}}
        next: &next
          $ref: "#/components/schemas/Cursor"
          description: Oldest first, it is always given, to pass as `after`. Newest first, it is given while there are more, to pass as `before`.
        gap: {type: boolean, description: "Set if retention has passed `after`, so that events may have been missed."}
    DeadLetter:
      type: object
      required: [id, stream, trigger, sink, reason, time, message_id, key, headers, cursor]
      properties:
        id: *string
        stream: *string
        trigger: {type: string, description: Empty if the stream refused the message.}
        sink: {type: string, description: Set if a sink refused an event.}
        reason: *string
        reason_base64: *exact
        time: *time
        message_id: *string
        message_id_base64: *exact
        key: *string
        key_base64: *exact
        headers:
          type: array
          items: {type: object, required: [name, value], properties: {name: *string, name_base64: *exact, value: *string, value_base64: *exact}}
        body: {type: [string, "null"], description: "Null for a tombstone, and left out if it is not UTF-8."}
        body_base64: *exact
        topic: *string
        topic_base64: *exact
        parent: {type: string, description: The body of the message that this is a part of.}
        parent_base64: *exact
        partial: {type: boolean, description: "Set if its source could not make a message of it, so that it cannot be retried."}
        retry: {type: boolean, description: Set while it waits for another try.}
        cursor: *cursor
    DeadLetters:
      type: object
      required: [dead_letters]
      properties: {dead_letters: {type: array, items: {$ref: "#/components/schemas/DeadLetter"}}, next: *next}
    IDs: {type: object, required: [ids], properties: {ids: {type: array, items: *string, minItems: 1, maxItems: 1000}}}
    Count: {type: object, required: [count], properties: {count: *integer}}

    Question:
      type: object
      properties:
        stream: {type: string, description: Needed unless a trigger is named.}
        body: {type: [string, "null"], description: "The body, after any decoding, or null for a tombstone. Give this or `body_base64`."}
        body_base64: {type: string, contentEncoding: base64, description: The body as the broker has it. The stream decodes it.}
        topic: *string
        parent: {type: string, description: "The whole message, if the body is one of its parts and is not to be split."}
        key: *string
        headers: {type: object, additionalProperties: *string}
        trigger: {type: string, description: Tries only this one.}
        limit: {type: integer, minimum: 1, maximum: 1000, default: 100}
    Answer:
      type: object
      required: [total, fired, results]
      properties:
        refused: {type: string, description: Why the stream would make a dead letter of it before any trigger saw it.}
        parts: {type: integer, description: "How many the message was split into, if the stream splits."}
        total: {type: integer, description: How many triggers were tried.}
        fired: {type: integer, description: How many of them fired.}
        results:
          type: array
          description: In the order of the outcomes and then by name, up to the limit or about 4 MiB.
          items:
            type: object
            required: [trigger, outcome, reason, events]
            properties:
              trigger: *string
              outcome: {type: string, enum: [fired, rejected, tracked, passed]}
              reason: {type: string, description: A line for each term that was false or field that was missing.}
              events: {type: array, items: {description: An event's data.}}
              warnings: *expressionWarnings

    Status:
      type: object
      required: [version, node, time, started, problems, warnings, store, streams, triggers, sinks, tasks, recorder, nodes, departed]
      properties:
        version: *string
        node: {type: string, description: The node that answers.}
        time: *time
        started: *time
        problems:
          type: array
          description: What needs an operator's attention, the gravest first.
          items: &problem
            type: object
            required: [subject, message]
            properties:
              subject: {type: string, enum: [store, stream, trigger, sink, cluster, configuration]}
              name: *string
              message: *string
        warnings:
          type: array
          description: What is probably a mistake, though nothing has stopped.
          items: *problem
        store:
          type: object
          required: [kind, dead_letters]
          properties: {kind: {type: string, enum: [sqlite, postgres]}, error: *string, dead_letters: *integer}
        streams: &streams {type: array, items: {$ref: "#/components/schemas/Stream"}}
        triggers:
          type: object
          required: [total, by_state, parked]
          properties: {total: *integer, by_state: {type: object, additionalProperties: *integer}, parked: *integer}
        sinks: &sinks {type: array, items: {$ref: "#/components/schemas/Sink"}}
        tasks: &tasks {$ref: "#/components/schemas/Tasks"}
        recorder: {type: boolean, description: Whether the node that answers keeps timelines.}
        departed:
          type: array
          description: The nodes that have died or frozen in the last day, the latest first, up to 20.
          items:
            type: object
            required: [id, last_heard, cause, work]
            properties:
              id: *string
              address: &address {type: string, description: The URL of its API and page.}
              last_heard: *time
              cause: {type: string, enum: [died, froze, silent], description: "`silent` if it is not known which."}
              work:
                type: array
                description: "What it ran, such as `sink/ops`, and the nodes that run that now."
                items: {type: object, required: [name, nodes], properties: {name: *string, nodes: {type: array, items: *string}}}
        nodes:
          type: array
          items:
            type: object
            required: [id, version, started, silent_seconds, owns, streams, sinks, tasks]
            properties:
              id: *string
              address: *address
              stale: &stale {type: boolean, description: "Set if the figures are only the last that were known, as a node is silent or the store is away."}
              version: *string
              started: *time
              silent_seconds: &number {type: number}
              owns: {type: array, items: *string, description: "Its leases, such as `sink/ops`."}
              streams: *streams
              sinks: *sinks
              tasks: *tasks
    Stream:
      type: object
      description: Its counts cover all nodes and runs. Under `nodes`, they are since that node started.
      required: [name, kind, state, triggers, received, acknowledged, events, dead_letters, outstanding, lag_messages, lag_seconds, lanes]
      properties:
        name: *string
        kind: *string
        state: {type: string, enum: [active, pending, idle, down, stalled]}
        error: *string
        problems: &diagnosis {type: array, items: *string, description: What it says of itself. The status's own list repeats this.}
        warnings: *diagnosis
        owner: {type: string, description: "The one node that reads it, unless the nodes share it."}
        triggers: *integer
        stale: *stale
        lag_unknown: &lagUnknown {type: boolean, description: "Set if the lag cannot be measured just now, so that its figures mean nothing."}
        received: *integer
        acknowledged: *integer
        events: *integer
        dead_letters: *integer
        empty_splits: {type: integer, description: "The messages that were split into no parts, if there are any."}
        outstanding: *integer
        lag_messages: &lag {type: [integer, "null"], description: Null if the broker cannot tell.}
        lag_seconds: *number
        lanes:
          type: array
          description: Those with messages outstanding, the longest held first.
          items:
            type: object
            required: [name, outstanding, head_id, head_seconds, held_by]
            properties:
              name: *string
              outstanding: *integer
              head_id: {type: string, description: The message that the rest wait for.}
              head_seconds: *number
              held_by:
                type: array
                items:
                  type: object
                  required: [trigger, stage]
                  properties: {trigger: *string, stage: {type: string, enum: [queued, handling, storing, vacant]}}
    Sink:
      type: object
      required: [name, kind, state, lag_events, lag_seconds, delivered, dead_letters, skipped, retries, busy, concurrency]
      properties:
        name: *string
        kind: *string
        runs_tasks: {type: boolean, description: Whether it runs programs.}
        state: {type: string, enum: [active, pending, down, stalled, paused, quarantined]}
        error: *string
        problems: *diagnosis
        warnings: *diagnosis
        owner: {type: string, description: The node that runs it.}
        stale: *stale
        lag_unknown: *lagUnknown
        lag_events: *integer
        lag_seconds: *number
        delivered: *integer
        dead_letters: *integer
        skipped: *integer
        retries: *integer
        busy: *integer
        concurrency: *integer
        stuck: {type: array, description: "The oldest events that keep failing, up to ten.", items: {$ref: "#/components/schemas/StuckEvent"}}
        failing: {type: integer, description: "The events whose latest attempt failed, if there are any."}
    StuckEvent:
      type: object
      required: [id, since, error]
      properties: {id: *string, key: *string, since: {type: string, format: date-time}, error: *string}
    GivenUp:
      type: object
      description: An event that is in neither list was delivered first.
      required: [dead, waiting]
      properties:
        dead: {type: array, description: The events that are dead letters now., items: *string}
        waiting: {type: array, description: Those that become dead letters when they next fail., items: *string}
    Tasks: {type: object, required: [size, running, waiting], properties: {size: *integer, running: *integer, waiting: *integer}}

    History:
      type: object
      required: [samples]
      properties:
        samples:
          type: array
          items:
            type: object
            required: [time, streams, sinks]
            properties:
              time: *time
              streams:
                type: array
                items:
                  type: object
                  required: [name, received, acknowledged, events, dead_letters, lag_messages, lag_seconds]
                  properties: {name: *string, received: *integer, acknowledged: *integer, events: *integer, dead_letters: *integer, lag_messages: *lag, lag_seconds: *number, lag_unknown: *lagUnknown}
              sinks:
                type: array
                items:
                  type: object
                  required: [name, delivered, dead_letters, lag_events, lag_seconds]
                  properties: {name: *string, delivered: *integer, dead_letters: *integer, lag_events: *integer, lag_seconds: *number, lag_unknown: *lagUnknown}
    Timelines: {type: object, required: [timelines], properties: {timelines: {type: array, items: {$ref: "#/components/schemas/Timeline"}}}}
    Timeline:
      type: object
      required: [stream, message_id, key, lane, time, headers, body, truncated, from_event, partial, steps, omitted]
      properties:
        stream: *string
        message_id: *string
        key: *string
        lane: *string
        topic: *string
        parent: {type: string, description: The body of the message that this is a part of.}
        time: *time
        headers: {type: array, items: {type: object, required: [name, value], properties: {name: *string, value: *string}}}
        body: *string
        truncated: {type: boolean, description: "Set if the key, headers, body or parent were cut short."}
        from_event: {type: boolean, description: "Set if no message was seen, and the body is an event's data."}
        partial: {type: boolean, description: "Set if recording began after receipt, so that steps may be missing."}
        steps: {type: array, items: {$ref: "#/components/schemas/Step"}}
        omitted: {type: integer, description: How many steps there was no room for.}
        deliveries:
          type: array
          description: Each sink of each of its events, from the store, whichever node runs the sink.
          items:
            type: object
            required: [event, sink, state]
            properties:
              event: *string
              sink: *string
              state: {type: string, enum: [delivered, dead_lettered, waiting, finished, unknown], description: "`finished` is delivered, skipped or dropped."}
    Step:
      type: object
      required: [time, kind]
      properties:
        time: *time
        kind:
          type: string
          enum: [received, fired, rejected, parked, crashed, stored, dead_lettered, acknowledged, unacknowledged, delivered, undelivered, task, output]
        trigger: *string
        sink: *string
        id: {type: string, description: That of the event or dead letter.}
        detail: *string
        events: *integer
        seconds: *number
        repeats: {type: integer, description: How many earlier failures of the same kind this one has replaced.}
        task: {type: object, required: [exit_code, stdout, stderr], properties: {exit_code: *integer, stdout: *string, stderr: *string}}
