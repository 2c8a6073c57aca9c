# Sample Prometheus rules for Prism. Add the file to rule_files, and fit the times to your services.
groups:
  - name: prism
    rules:
      - alert: PrismNotRunning
        expr: prism_running == 0 or time() - prism_heartbeat_timestamp_seconds > 120
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The agent on {{ $labels.instance }} is not in charge of its target. Run `prism doctor`.

      - alert: PrismVIPNotServing
        expr: prism_vip_serving == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: VIP {{ $labels.vip }} takes no new connections. It has no server that can, or is deleted and still drains.

      - alert: PrismMCTNearlyFull
        expr: prism_mct_entries > 0.8 * prism_mct_capacity
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The MCT on {{ $labels.instance }} is over 80% full, so changes of a pool will wait for room.

      - alert: PrismSCTNearlyFull
        expr: prism_sct_entries > 0.8 * prism_sct_capacity
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The SCT on {{ $labels.instance }} is over 80% full. Raise max_connections, or set syn_rate_limit.

      # Relearning takes one relearn_timeout, which is 15 minutes by default.
      - alert: PrismIncompleteBins
        expr: prism_vip_incomplete_bins > 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: VIP {{ $labels.vip }} keeps losing events, so {{ $value }} of its bins stay incomplete, and a drain may not end.

      - alert: PrismChangeWaits
        expr: prism_vip_bins_left > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A change of VIP {{ $labels.vip }} has not reached all new connections. `prism show vips` says why.

      - alert: PrismAgentStalls
        expr: increase(prism_lease_lapses_total[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: The agent on {{ $labels.instance }} keeps leaving SYNs waiting for a second. Give it more CPU.

      - alert: PrismStuckDrain
        expr: prism_dip_status{status="draining"} == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Server {{ $labels.dip }} of VIP {{ $labels.vip }} has been draining for an hour. `prism show dips` says why.

      - alert: PrismServerFailed
        expr: prism_dip_status{status="failed"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Server {{ $labels.dip }} of VIP {{ $labels.vip }} fails its health check.

      - alert: PrismConfigurationRefused
        expr: prism_config_errors > 0 or prism_vip_status{status="error"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A change on {{ $labels.instance }} is refused. `prism show status` and `prism show vips` say why.
