# Example alerts for Prometheus. Name this file under `rule_files`, and scrape the gateways as the job `longhaul`.
groups:
  - name: longhaul
    rules:
      - alert: LonghaulGatewayDown
        expr: up{job="longhaul"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has stopped, or one of its workers is stuck"

      - alert: LonghaulPeerDown
        expr: longhaul_peer_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no tunnel to {{ $labels.peer }}; `longhaul status` says why"

      - alert: LonghaulFellBackFromXdp
        expr: longhaul_datapath_fallback == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses UDP sockets, not XDP; `longhaul status` says why"

      - alert: LonghaulLossyPath
        expr: avg_over_time(longhaul_peer_loss_ratio[10m]) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The path from {{ $labels.instance }} to {{ $labels.peer }} loses {{ $value | humanizePercentage }}"

      - alert: LonghaulCpuBound
        expr: avg_over_time(longhaul_peer_limit{limit="cpu"}[15m]) > 0.8
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The CPU of {{ $labels.instance }} limits the tunnel to {{ $labels.peer }}; give it more `cores`"

      - alert: LonghaulOutOfRoom
        expr: rate(longhaul_packets_dropped_total{reason="no_room"}[5m]) > 10
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops packets because a buffer, table or rate limit is full"

      - alert: LonghaulForgedPackets
        expr: rate(longhaul_packets_dropped_total{reason=~"unauthentic|unknown_key"}[5m]) > 10
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps dropping packets as {{ $labels.reason }}"

      - alert: LonghaulFlowsDenied
        expr: increase(longhaul_flows_denied_total[10m]) > 0
        labels: {severity: info}
        annotations:
          summary: "A peer of {{ $labels.instance }} asks for targets outside its `allow` list; the log names them"
