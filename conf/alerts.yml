# Alert rules for Prometheus. Name this file under `rule_files`, and scrape `status_listen` as the
# job `ringway`.

groups:
  - name: ringway
    rules:
      - alert: RingwayDown
        expr: up{job="ringway"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      - alert: RingwayRestarted
        expr: changes(ringway_start_time_seconds[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has restarted, which ends every connection"

      - alert: RingwayReloadRejected
        expr: ringway_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has rejected its file, and a restart may fail on it"

      # A pool that has been removed has only draining backends, and is no cause for alarm.
      - alert: RingwayPoolDown
        expr: |
          sum without (backend, state) (ringway_backend_state{state="up"}) == 0
          and sum without (backend, state) (ringway_backend_state{state=~"down|ejected"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Pool {{ $labels.pool }} has no backend that is up"

      # `down: true` in the file fails no check and no connect.
      - alert: RingwayBackendDown
        expr: |
          sum without (state) (ringway_backend_state{state=~"down|ejected"}) == 1
          and increase(ringway_backend_check_failures_total[10m])
            + increase(ringway_backend_connect_failures_total[10m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Backend {{ $labels.backend }} of pool {{ $labels.pool }} is down"

      - alert: RingwayNameUnresolved
        expr: ringway_pool_unresolved_names > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Pool {{ $labels.pool }} has a host name with no address"

      # Only for want of room or of a backend: the rules for clients are meant to refuse some.
      - alert: RingwayRefusingClients
        expr: |
          sum without (reason) (rate(ringway_listener_refused_total{
            reason=~"no_backend|queue_full|queue_timeout|retry_budget|max_connections"}[5m]))
          / rate(ringway_listener_connections_total[5m]) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Listener {{ $labels.listener }} refuses {{ $value | humanizePercentage }} of its clients"

      - alert: RingwayAcceptsPaused
        expr: ringway_accepts_paused == 1 or increase(ringway_accept_pauses_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} leaves clients waiting for lack of file descriptors"

      - alert: RingwayClientsQueued
        expr: ringway_pool_queue_length > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Clients keep waiting for room in pool {{ $labels.pool }}"

      - alert: RingwaySlowConnects
        expr: histogram_quantile(0.99, rate(ringway_backend_connect_seconds_bucket[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Connects to {{ $labels.backend }} take up to {{ $value | humanizeDuration }}"

      # Certificates that live six days are renewed with two left.
      - alert: RingwayCertificateExpiring
        expr: ringway_certificate_expiry_timestamp_seconds - time() < 36 * 3600
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.file }} ends in {{ $value | humanizeDuration }}"

      # Scanners fail handshakes all day, so the last five minutes are held against the usual rate.
      # A listener that has refused nobody yet has no such series, and counts as zero.
      - alert: RingwayHandshakesRefused
        expr: |
          sum without (reason) (increase(ringway_listener_refused_total{reason="tls_handshake"}[5m]))
          > 10 + 3 * quantile_over_time(0.5, (
            sum without (reason) (increase(ringway_listener_refused_total{reason="tls_handshake"}[5m]))
            or 0 * increase(ringway_listener_connections_total[5m])
          )[6h:5m])
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Listener {{ $labels.listener }} has refused {{ $value | humanize }} TLS handshakes in 5 minutes"

      - alert: RingwayStoreOutOfStep
        expr: ringway_store_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is out of step with its store"

      - alert: RingwayLogLinesDropped
        expr: increase(ringway_log_lines_dropped_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops lines of its {{ $labels.log }} log"
