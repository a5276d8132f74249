# For `promtool test rules`: a healthy balancer raises no alert, and each fault raises its own.
rule_files: [../../../../conf/alerts.yml]

tests:
  - name: all is well, beside a backend that is off, a removed pool and denied clients
    interval: 1m
    input_series:
      - {series: 'up{job="ringway"}', values: 1x20}
      - {series: ringway_start_time_seconds, values: 100x20}
      - {series: ringway_last_reload_successful, values: 1x20}
      - {series: 'ringway_certificate_expiry_timestamp_seconds{file="a"}', values: 200000x20}
      - {series: ringway_store_up, values: 1x20}
      - {series: ringway_accepts_paused, values: 0x20}
      - {series: ringway_accept_pauses_total, values: 3x20}
      - {series: 'ringway_backend_state{pool="app",backend="a",state="up"}', values: 1x20}
      - {series: 'ringway_backend_state{pool="app",backend="off",state="down"}', values: 1x20}
      - {series: 'ringway_backend_check_failures_total{pool="app",backend="off"}', values: 0x20}
      - {series: 'ringway_backend_connect_failures_total{pool="app",backend="off"}', values: 0x20}
      - {series: 'ringway_backend_state{pool="gone",backend="a",state="up"}', values: 0x20}
      - {series: 'ringway_backend_state{pool="gone",backend="a",state="down"}', values: 0x20}
      - {series: 'ringway_listener_connections_total{listener="app"}', values: 0+100x20}
      - {series: 'ringway_listener_refused_total{listener="app",reason="denied"}', values: 0+50x20}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 20m, exp_samples: []}

  - name: everything is wrong
    interval: 1m
    input_series:
      - {series: 'up{job="ringway"}', values: 0x20}
      - {series: ringway_start_time_seconds, values: 100x10 700x10}
      - {series: ringway_last_reload_successful, values: 0x20}
      - {series: 'ringway_certificate_expiry_timestamp_seconds{file="a"}', values: 90000x20}
      - {series: ringway_store_up, values: 0x20}
      - {series: ringway_accepts_paused, values: 1x20}
      - {series: 'ringway_log_lines_dropped_total{log="access"}', values: 0+1x20}
      - {series: 'ringway_pool_unresolved_names{pool="app"}', values: 1x20}
      - {series: 'ringway_pool_queue_length{pool="app"}', values: 3x20}
      - {series: 'ringway_backend_state{pool="app",backend="a",state="up"}', values: 0x20}
      - {series: 'ringway_backend_state{pool="app",backend="a",state="down"}', values: 1x20}
      - {series: 'ringway_backend_check_failures_total{pool="app",backend="a"}', values: 0+30x20}
      - {series: 'ringway_backend_connect_failures_total{pool="app",backend="a"}', values: 0x20}
      - {series: 'ringway_backend_connect_seconds_bucket{backend="b",le="0.5"}', values: 0x20}
      - {series: 'ringway_backend_connect_seconds_bucket{backend="b",le="1.0"}', values: 0+9x20}
      - {series: 'ringway_backend_connect_seconds_bucket{backend="b",le="+Inf"}', values: 0+9x20}
      - {series: 'ringway_listener_connections_total{listener="app"}', values: 0+100x20}
      - {series: 'ringway_listener_refused_total{listener="app",reason="no_backend"}', values: 0+5x20}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="RingwayDown"}', value: 1}
          - {labels: '{alertname="RingwayAcceptsPaused"}', value: 1}
          - {labels: '{alertname="RingwayRestarted"}', value: 1}
          - {labels: '{alertname="RingwayReloadRejected"}', value: 1}
          - {labels: '{alertname="RingwayPoolDown"}', value: 1}
          - {labels: '{alertname="RingwayBackendDown"}', value: 1}
          - {labels: '{alertname="RingwayNameUnresolved"}', value: 1}
          - {labels: '{alertname="RingwayRefusingClients"}', value: 1}
          - {labels: '{alertname="RingwayClientsQueued"}', value: 1}
          - {labels: '{alertname="RingwaySlowConnects"}', value: 1}
          - {labels: '{alertname="RingwayCertificateExpiring"}', value: 1}
          - {labels: '{alertname="RingwayStoreOutOfStep"}', value: 1}
          - {labels: '{alertname="RingwayLogLinesDropped"}', value: 1}

  - name: refused handshakes jump at two listeners, and are as usual at a third
    interval: 1m
    input_series:
      - {series: 'ringway_listener_connections_total{listener="quiet"}', values: 0+100x90}
      - {series: 'ringway_listener_refused_total{listener="quiet",reason="tls_handshake"}', values: _x60 5+5x30}
      - {series: 'ringway_listener_connections_total{listener="scanned"}', values: 0+100x90}
      - {series: 'ringway_listener_refused_total{listener="scanned",reason="tls_handshake"}', values: 0+50x90}
      - {series: 'ringway_listener_connections_total{listener="both"}', values: 0+900x90}
      - {series: 'ringway_listener_refused_total{listener="both",reason="tls_handshake"}', values: 0+50x60 3500+500x29}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 60m, exp_samples: []}
      - expr: count by (alertname, listener) (ALERTS{alertstate="firing"})
        eval_time: 90m
        exp_samples:
          - {labels: '{alertname="RingwayHandshakesRefused",listener="quiet"}', value: 1}
          - {labels: '{alertname="RingwayHandshakesRefused",listener="both"}', value: 1}
