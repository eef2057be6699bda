# For `promtool test rules`. Each series is healthy for 10 minutes and then is not.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'triggerd_lag_seconds{instance="a", stream="orders"}', values: 0x9 600x30}
      - {series: 'triggerd_lag_seconds{instance="b", stream="orders"}', values: 0x40}
      - {series: 'triggerd_stream_stalled{instance="a", stream="orders"}', values: 0x9 1x30}
      - {series: 'triggerd_sink_stalled{sink="ops"}', values: 0x9 1x30}
      - {series: 'triggerd_sink_lag_seconds{sink="ops"}', values: 0x9 1200x30}
      - {series: 'triggerd_sink_lag_seconds{sink="resting"}', values: 0x9 1200x30}
      - {series: 'triggerd_sink_paused{sink="resting"}', values: 0x9 1x30}
      - {series: 'triggerd_triggers{state="quarantined"}', values: 0x9 2x30}
      - {series: 'triggerd_triggers{state="paused"}', values: 3x40}
      - {series: 'triggerd_dead_letters_stored_total{stream="orders"}', values: 7x9 8x30}
      - {series: 'triggerd_parked_limit_ratio{stream="orders"}', values: 0x9 0.9x9 1x20}
    alert_rule_test:
      - {eval_time: 19m, alertname: TriggerdParkedAtLimit}
      - {eval_time: 21m, alertname: TriggerdParkedNearLimit}
      - eval_time: 16m
        alertname: TriggerdParkedNearLimit
        exp_alerts:
          - exp_labels: {severity: warning, stream: orders}
            exp_annotations: {summary: Stream orders has 90% of its max_parked}
      - eval_time: 22m
        alertname: TriggerdParkedAtLimit
        exp_alerts:
          - exp_labels: {severity: critical, stream: orders}
            exp_annotations: {summary: "Stream orders waits, because its parked messages are at max_parked"}
      - {eval_time: 9m, alertname: TriggerdTriggerQuarantined}
      - {eval_time: 9m, alertname: TriggerdDeadLetters}
      - {eval_time: 11m, alertname: TriggerdStreamStalled}
      - {eval_time: 19m, alertname: TriggerdStreamLagging}
      - {eval_time: 30m, alertname: TriggerdDeadLetters}
      - eval_time: 21m
        alertname: TriggerdStreamLagging
        exp_alerts:
          - exp_labels: {severity: warning, stream: orders}
            exp_annotations: {summary: Stream orders is 10m 0s behind}
      - eval_time: 21m
        alertname: TriggerdStreamStalled
        exp_alerts:
          - exp_labels: {severity: critical, stream: orders, instance: a}
            exp_annotations: {summary: Stream orders has work and makes no progress on a}
      - eval_time: 21m
        alertname: TriggerdSinkStalled
        exp_alerts:
          - exp_labels: {severity: critical, sink: ops}
            exp_annotations: {summary: Sink ops has work and makes no progress}
      - eval_time: 21m
        alertname: TriggerdSinkLagging
        exp_alerts:
          - exp_labels: {severity: warning, sink: ops}
            exp_annotations: {summary: Sink ops is 20m 0s behind}
      - eval_time: 10m
        alertname: TriggerdTriggerQuarantined
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Triggers in quarantine: 2"}
      - eval_time: 11m
        alertname: TriggerdDeadLetters
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: New dead letters were stored in the last 15 minutes}
