# promtool test rules alerts.test.yml
#
# Each alert is quiet while all is well or the trouble is brief, and then fires.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="trove-ledger", instance="a"}', values: '1x20 0x20'}
    alert_rule_test:
      - {eval_time: 20m, alertname: TroveLedgerDown}
      - eval_time: 23m
        alertname: TroveLedgerDown
        exp_alerts:
          - exp_labels: {severity: critical, job: trove-ledger, instance: a}
            exp_annotations:
              summary: "a does not answer. If it is the only server, only pools give out handles."

  - interval: 1m
    input_series:
      - {series: 'trove_ledger_handles{ledger="a", list="free"}', values: '9x20 0x20'}
      - {series: 'trove_ledger_handles{ledger="a", list="overflow"}', values: '0x41'}
    alert_rule_test:
      - {eval_time: 20m, alertname: TroveLedgerExhausted}
      - eval_time: 23m
        alertname: TroveLedgerExhausted
        exp_alerts:
          - exp_labels: {severity: critical, ledger: a, list: free}
            exp_annotations:
              summary: "Ledger a has no handle free. Add ranges, or shorten the delay."

  - interval: 1m
    input_series:
      - {series: 'trove_ledger_exhaustion_seconds{ledger="a"}', values: '90000x20 80000x20'}
      - {series: 'trove_ledger_exhaustion_seconds{ledger="restored"}', values: '0x40'}
      - {series: 'trove_ledger_paused{ledger="restored"}', values: '1x40'}
    alert_rule_test:
      - {eval_time: 35m, alertname: TroveLedgerExhaustionSoon}
      - eval_time: 37m
        alertname: TroveLedgerExhaustionSoon
        exp_alerts:
          - exp_labels: {severity: warning, ledger: a}
            exp_annotations:
              summary: "Ledger a runs out within a day at this rate. Add ranges."

  - interval: 1m
    input_series:
      - {series: 'trove_ledger_refusals_total{reason="DISK_FULL"}', values: '0x20 1x20'}
    alert_rule_test:
      - {eval_time: 20m, alertname: TroveLedgerDiskFull}
      - eval_time: 22m
        alertname: TroveLedgerDiskFull
        exp_alerts:
          - exp_labels: {severity: critical, reason: DISK_FULL}
            exp_annotations:
              summary: "Changes are refused because the disk is full. Free some space."

  - interval: 1m
    input_series:
      - {series: 'trove_ledger_disk_free_bytes', values: '2000000000x20 1000000000x20'}
    alert_rule_test:
      - {eval_time: 25m, alertname: TroveLedgerDiskLow}
      - eval_time: 27m
        alertname: TroveLedgerDiskLow
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "The store's volume has under 1 GiB free."

  - interval: 1m
    input_series:
      - {series: 'trove_ledger_commit_duration_seconds_bucket{le="0.0512"}', values: '0+100x20 2090+90x20'}
      - {series: 'trove_ledger_commit_duration_seconds_bucket{le="0.4096"}', values: '0+100x41'}
      - {series: 'trove_ledger_commit_duration_seconds_bucket{le="+Inf"}', values: '0+100x41'}
    alert_rule_test:
      - {eval_time: 25m, alertname: TroveLedgerSlowCommits}
      - eval_time: 38m
        alertname: TroveLedgerSlowCommits
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "One commit in a hundred takes over 100 ms. Look at the disk."

  - interval: 1m
    input_series:
      - {series: 'trove_ledger_refusals_total{reason="OVERLOADED"}', values: '0x5 9x15 9+1x20'}
    alert_rule_test:
      - {eval_time: 20m, alertname: TroveLedgerOverloaded}
      - eval_time: 38m
        alertname: TroveLedgerOverloaded
        exp_alerts:
          - exp_labels: {severity: warning, reason: OVERLOADED}
            exp_annotations:
              summary: "Calls are turned away. Have nodes use pools, or look at the disk."

  - interval: 1m
    input_series:
      - {series: 'trove_ledger_paused{ledger="a"}', values: '0x20 1x20'}
    alert_rule_test:
      - {eval_time: 35m, alertname: TroveLedgerPaused}
      - eval_time: 37m
        alertname: TroveLedgerPaused
        exp_alerts:
          - exp_labels: {severity: warning, ledger: a}
            exp_annotations:
              summary: "Ledger a allocates nothing. Finish its restore or import."

  - interval: 1m
    input_series:
      - {series: 'trove_ledger_lapses_total{ledger="a"}', values: '3x20 4x20'}
    alert_rule_test:
      - {eval_time: 20m, alertname: TroveLedgerLeaseLapsed}
      - eval_time: 22m
        alertname: TroveLedgerLeaseLapsed
        exp_alerts:
          - exp_labels: {severity: warning, ledger: a}
            exp_annotations:
              summary: "An owner in ledger a lost its lease, and its handles were freed."

  - interval: 1m
    input_series:
      - {series: 'trove_ledger_remembered_replies', values: '500000x41'}
      - {series: 'trove_ledger_replies_dropped_early_total', values: '0+100000x20 2600000+600000x20'}
    alert_rule_test:
      - {eval_time: 25m, alertname: TroveLedgerRepliesDropped}
      - eval_time: 39m
        alertname: TroveLedgerRepliesDropped
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "Request ids are forgotten within a minute, so retries may leak handles. Use sessions."

  - interval: 1m
    input_series:
      - {series: 'trove_ledger_refusals_total{reason="UNAUTHENTICATED"}', values: '0x5 9x10 9+1x25'}
    alert_rule_test:
      - {eval_time: 20m, alertname: TroveLedgerCallersRefused}
      - eval_time: 38m
        alertname: TroveLedgerCallersRefused
        exp_alerts:
          - exp_labels: {severity: warning, reason: UNAUTHENTICATED}
            exp_annotations:
              summary: "Calls keep being refused as UNAUTHENTICATED. The log names a peer."

  - interval: 1m
    input_series:
      - {series: 'trove_ledger_cluster_is_leader{instance="a"}', values: '1x40'}
      - {series: 'trove_ledger_cluster_is_leader{instance="b"}', values: '0x40'}
      - {series: 'trove_ledger_cluster_member_up{instance="a", member="3"}', values: '1x10 0x30'}
      - {series: 'trove_ledger_cluster_member_up{instance="b", member="3"}', values: '1x10 0x30'}
      - {series: 'trove_ledger_cluster_member_lag_entries{instance="a", member="3"}', values: '0x10 0+5000x30'}
      - {series: 'trove_ledger_cluster_has_leader', values: '1x5 0 1x20 0x10'}
      - {series: 'trove_ledger_cluster_term', values: '1x5 2x20 3+1x10'}
    alert_rule_test:
      - {eval_time: 6m, alertname: TroveLedgerNoLeader}
      - {eval_time: 14m, alertname: TroveLedgerMemberDown}
      - {eval_time: 20m, alertname: TroveLedgerMemberBehind}
      - {eval_time: 20m, alertname: TroveLedgerElections}
      - eval_time: 35m
        alertname: TroveLedgerNoLeader
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "A member has no leader, and serves no calls. See `trove-ledger cluster status`."
      - eval_time: 35m
        alertname: TroveLedgerMemberDown
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, member: "3"}
            exp_annotations:
              summary: "Member 3 takes no part. Start it, or replace it."
      - eval_time: 35m
        alertname: TroveLedgerMemberBehind
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, member: "3"}
            exp_annotations:
              summary: "Member 3 stays far behind. Look at its disk and its network."
      - eval_time: 35m
        alertname: TroveLedgerElections
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "The leader keeps changing. Look at the members' disks and their network."

  - interval: 1m
    input_series:
      - {series: 'trove_ledger_last_backup_time_seconds', values: '0x60'}
      - {series: 'trove_ledger_backup_interval_seconds', values: '600x60'}
    alert_rule_test:
      - {eval_time: 34m, alertname: TroveLedgerBackupOld}
      - eval_time: 37m
        alertname: TroveLedgerBackupOld
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "The last good backup is over two intervals old. The log says why."

  - interval: 1m
    input_series:
      - {series: 'trove_ledger_certificate_start_time_seconds{option="tls-cert"}', values: '0x60'}
      - {series: 'trove_ledger_certificate_expiry_time_seconds{option="tls-cert"}', values: '3600x60'}
      - {series: 'trove_ledger_certificate_start_time_seconds{option="peer-tls-ca"}', values: '-90000000x60'}
      - {series: 'trove_ledger_certificate_expiry_time_seconds{option="peer-tls-ca"}', values: '1300000x60'}
    alert_rule_test:
      - {eval_time: 44m, alertname: TroveLedgerCertificateExpiring}
      - eval_time: 47m
        alertname: TroveLedgerCertificateExpiring
        exp_alerts:
          - exp_labels: {severity: warning, option: tls-cert}
            exp_annotations:
              summary: "A certificate of --tls-cert is about to expire, or has. Replace it, and send SIGHUP."
