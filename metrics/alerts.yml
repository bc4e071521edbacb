groups:
  - name: slphost
    rules:
      - alert: SlphostDown
        expr: up{job="slphost"} == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: '{{ $labels.instance }} does not answer scrapes' }
      - alert: SlphostPluginDown
        expr: slphost_plugin_up == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: '{{ $labels.tenant }}/{{ $labels.slp }} takes no calls; slphost status says why' }
      - alert: SlphostReloadFailed
        expr: increase(slphost_plugin_reloads_total{result="failed"}[10m]) > 0
        labels: { severity: warning }
        annotations: { summary: 'A change to {{ $labels.tenant }}/{{ $labels.slp }} has not gone live' }
      - alert: SlphostTasksFailing
        expr: rate(slphost_plugin_errors_total{kind="task"}[5m]) / ignoring (kind) rate(slphost_tasks_ended_total[5m]) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations: { summary: 'Over 5% of the tasks of {{ $labels.tenant }}/{{ $labels.slp }} fail' }
      - alert: SlphostCallsFailing
        expr: sum by (instance) (rate(slphost_messages_total{direction="out",method="INVITE",class="5xx"}[5m])) / sum by (instance) (rate(slphost_messages_total{direction="in",method="INVITE",class="request"}[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations: { summary: 'Over 5% of the calls to {{ $labels.instance }} get a 5xx' }
      - alert: SlphostTenantAtLimit
        expr: rate(slphost_tenant_limit_hits_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: '{{ $labels.tenant }} keeps reaching limits.{{ $labels.limit }}' }
      - alert: SlphostRunnerRestarting
        expr: increase(slphost_runner_restarts_total[15m]) > 2
        labels: { severity: warning }
        annotations: { summary: 'The runner {{ $labels.runner }} keeps ending' }
      - alert: SlphostMainThreadSlow
        expr: nodejs_eventloop_lag_p99_seconds{job="slphost"} > 0.1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: 'The main thread of {{ $labels.instance }} is overloaded' }
      - alert: SlphostChargingDown
        expr: max by (instance) (slphost_diameter_peer_up) == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: '{{ $labels.instance }} reaches no charging server' }
      - alert: SlphostTrunkDown
        expr: max by (tenant, trunk) (slphost_trunk_up) == 0 or max by (tenant, trunk) (slphost_trunk_registered) == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: 'The trunk {{ $labels.trunk }} of {{ $labels.tenant }} is down, or not registered' }
      - alert: SlphostCdrsNotWritten
        expr: increase(slphost_cdr_write_failures_total[2m]) > 0
        labels: { severity: critical }
        annotations: { summary: '{{ $labels.instance }} cannot write CDRs' }
      - alert: SlphostCallsNotStored
        expr: slphost_snapshot_store_up == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: 'The calls of {{ $labels.instance }} would not outlive it' }
      - alert: SlphostNatsDown
        expr: slphost_cluster_jetstream_up == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: '{{ $labels.instance }} is cut off from its cluster' }
      - alert: SlphostNodeLost
        expr: increase(slphost_cluster_nodes_lost_total[5m]) > 0
        labels: { severity: warning }
        annotations: { summary: '{{ $labels.instance }} has lost another node' }
