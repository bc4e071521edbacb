# promtool test rules metrics/alerts.test.yml
# Each alert must fire for the series named ill, and not for the one named well.
rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - series: up{job="slphost",instance="ill"}
        values: 0x20
      - series: up{job="slphost",instance="well"}
        values: 1x20
      - series: slphost_plugin_up{tenant="t",slp="ill"}
        values: 0x20
      - series: slphost_plugin_up{tenant="t",slp="well"}
        values: 1x18 0 0
      - series: slphost_plugin_reloads_total{tenant="t",slp="ill",result="failed"}
        values: 0x15 1x4
      - series: slphost_plugin_reloads_total{tenant="t",slp="well",result="failed"}
        values: 3x20
      - series: slphost_plugin_errors_total{tenant="t",slp="ill",kind="task"}
        values: 0+10x20
      - series: slphost_plugin_errors_total{tenant="t",slp="well",kind="task"}
        values: 0+1x20
      - series: slphost_tasks_ended_total{tenant="t",slp="ill"}
        values: 0+100x20
      - series: slphost_tasks_ended_total{tenant="t",slp="well"}
        values: 0+100x20
      - series: slphost_messages_total{instance="ill",direction="out",method="INVITE",class="5xx"}
        values: 0+10x20
      - series: slphost_messages_total{instance="well",direction="out",method="INVITE",class="5xx"}
        values: 0+1x20
      - series: slphost_messages_total{instance="ill",direction="in",method="INVITE",class="request"}
        values: 0+100x20
      - series: slphost_messages_total{instance="well",direction="in",method="INVITE",class="request"}
        values: 0+100x20
      - series: slphost_tenant_limit_hits_total{tenant="ill",limit="sessions"}
        values: 0+1x20
      - series: slphost_tenant_limit_hits_total{tenant="well",limit="sessions"}
        values: 0x17 1x2
      - series: slphost_runner_restarts_total{runner="ill"}
        values: 0+1x20
      - series: slphost_runner_restarts_total{runner="well"}
        values: 0x15 1x4
      - series: nodejs_eventloop_lag_p99_seconds{job="slphost",instance="ill"}
        values: 0.5x20
      - series: nodejs_eventloop_lag_p99_seconds{job="slphost",instance="well"}
        values: 0.01x20
      - series: slphost_diameter_peer_up{instance="ill",peer="a"}
        values: 0x20
      - series: slphost_diameter_peer_up{instance="well",peer="a"}
        values: 0x20
      - series: slphost_diameter_peer_up{instance="ill",peer="b"}
        values: 0x20
      - series: slphost_diameter_peer_up{instance="well",peer="b"}
        values: 1x20
      - series: slphost_trunk_up{tenant="t",trunk="ill"}
        values: 0x20
      - series: slphost_trunk_registered{tenant="t",trunk="refused"}
        values: 0x20
      - series: slphost_trunk_up{tenant="t",trunk="well"}
        values: 1x20
      - series: slphost_trunk_registered{instance="a",tenant="t",trunk="well"}
        values: 1x20
      - series: slphost_trunk_registered{instance="b",tenant="t",trunk="well"}
        values: 0x20
      - series: slphost_cdr_write_failures_total{instance="ill"}
        values: 0+60x20
      - series: slphost_cdr_write_failures_total{instance="well"}
        values: 5x20
      - series: slphost_snapshot_store_up{instance="ill"}
        values: 0x20
      - series: slphost_snapshot_store_up{instance="well"}
        values: 1x19 0
      - series: slphost_cluster_jetstream_up{instance="ill"}
        values: 0x20
      - series: slphost_cluster_jetstream_up{instance="well"}
        values: 1x19 0
      - series: slphost_cluster_nodes_lost_total{instance="ill"}
        values: 0x17 1x2
      - series: slphost_cluster_nodes_lost_total{instance="well"}
        values: 1x20
    alert_rule_test:
      - alertname: SlphostDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, job: slphost, instance: ill }
            exp_annotations: { summary: 'ill does not answer scrapes' }
      - alertname: SlphostPluginDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, tenant: t, slp: ill }
            exp_annotations: { summary: 't/ill takes no calls; slphost status says why' }
      - alertname: SlphostReloadFailed
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, tenant: t, slp: ill, result: failed }
            exp_annotations: { summary: 'A change to t/ill has not gone live' }
      - alertname: SlphostTasksFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, tenant: t, slp: ill }
            exp_annotations: { summary: 'Over 5% of the tasks of t/ill fail' }
      - alertname: SlphostCallsFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, instance: ill }
            exp_annotations: { summary: 'Over 5% of the calls to ill get a 5xx' }
      - alertname: SlphostTenantAtLimit
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, tenant: ill, limit: sessions }
            exp_annotations: { summary: 'ill keeps reaching limits.sessions' }
      - alertname: SlphostRunnerRestarting
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, runner: ill }
            exp_annotations: { summary: 'The runner ill keeps ending' }
      - alertname: SlphostMainThreadSlow
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, job: slphost, instance: ill }
            exp_annotations: { summary: 'The main thread of ill is overloaded' }
      - alertname: SlphostChargingDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, instance: ill }
            exp_annotations: { summary: 'ill reaches no charging server' }
      - alertname: SlphostTrunkDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, tenant: t, trunk: ill }
            exp_annotations: { summary: 'The trunk ill of t is down, or not registered' }
          - exp_labels: { severity: critical, tenant: t, trunk: refused }
            exp_annotations: { summary: 'The trunk refused of t is down, or not registered' }
      - alertname: SlphostCdrsNotWritten
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, instance: ill }
            exp_annotations: { summary: 'ill cannot write CDRs' }
      - alertname: SlphostCallsNotStored
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, instance: ill }
            exp_annotations: { summary: 'The calls of ill would not outlive it' }
      - alertname: SlphostNatsDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, instance: ill }
            exp_annotations: { summary: 'ill is cut off from its cluster' }
      - alertname: SlphostNodeLost
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, instance: ill }
            exp_annotations: { summary: 'ill has lost another node' }
