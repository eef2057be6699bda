# Prometheus alert rules for triggerd. docs/how-to/monitor.md says what to do for each.
groups:
  - name: triggerd
    rules:
      - alert: TriggerdDown
        expr: up{job="triggerd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer"}

      - alert: TriggerdStoreDown
        expr: triggerd_store_up == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} cannot use the store, and acknowledges nothing"}

      - alert: TriggerdStreamDown
        expr: triggerd_stream_up == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} cannot read stream {{ $labels.stream }}"}

      - alert: TriggerdStreamStalled
        expr: triggerd_stream_stalled == 1
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Stream {{ $labels.stream }} has work and makes no progress on {{ $labels.instance }}"}

      - alert: TriggerdStreamProblem
        expr: max by (job, stream) (triggerd_stream_problems) > 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Stream {{ $labels.stream }} is missing or holding up messages; see triggerd status"}

      - alert: TriggerdStreamLagging
        expr: max by (job, stream) (triggerd_lag_seconds) > 300
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Stream {{ $labels.stream }} is {{ $value | humanizeDuration }} behind"}

      - alert: TriggerdSinkStalled
        expr: max by (job, sink) (triggerd_sink_stalled) == 1
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Sink {{ $labels.sink }} has work and makes no progress"}

      - alert: TriggerdSinkProblem
        expr: max by (job, sink) (triggerd_sink_problems) > 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "Sink {{ $labels.sink }} has a stuck event or starts no jobs; see triggerd status"}

      - alert: TriggerdSinkLagging
        expr: max by (job, sink) (triggerd_sink_lag_seconds unless triggerd_sink_paused == 1) > 900
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Sink {{ $labels.sink }} is {{ $value | humanizeDuration }} behind"}

      - alert: TriggerdTriggerQuarantined
        expr: max by (job) (triggerd_triggers{state="quarantined"}) > 0
        labels: {severity: critical}
        annotations: {summary: "Triggers in quarantine: {{ $value }}"}

      - alert: TriggerdSinkQuarantined
        expr: max by (job, sink) (triggerd_sink_quarantined) == 1
        labels: {severity: critical}
        annotations: {summary: "Sink {{ $labels.sink }} is quarantined"}

      - alert: TriggerdDeadLetters
        expr: sum by (job) (increase(triggerd_dead_letters_stored_total[15m])) > 0
        labels: {severity: warning}
        annotations: {summary: "New dead letters were stored in the last 15 minutes"}

      - alert: TriggerdParkedPileUp
        expr: max by (job) (triggerd_parked_messages) > 1000000
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $value | humanize }} messages are parked"}

      - alert: TriggerdParkedNearLimit
        expr: max by (job, stream) (triggerd_parked_limit_ratio) >= 0.8 < 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Stream {{ $labels.stream }} has {{ $value | humanizePercentage }} of its max_parked"}

      - alert: TriggerdParkedAtLimit
        expr: max by (job, stream) (triggerd_parked_limit_ratio) >= 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "Stream {{ $labels.stream }} waits, because its parked messages are at max_parked"}

      - alert: TriggerdStateNearLimit
        expr: max by (job) (triggerd_state_fullest_ratio) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "A trigger has {{ $value | humanizePercentage }} of its max_keys"}

      - alert: TriggerdNodesDisagree
        expr: max by (job) (triggerd_cluster_disagreements) > 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "The nodes have different triggers for a stream"}

      - alert: TriggerdUnowned
        expr: max by (job) (triggerd_cluster_unowned) > 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "A stream, sink or schedule has no node to run it"}

      - alert: TriggerdConfiguration
        expr: triggerd_reload_failed == 1 or ignoring (state) triggerd_triggers{state="invalid"} > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has refused its file, or has a stored trigger that does not fit it"}
