# Prometheus alert rules. They expect the scrape job to be named trove-ledger.
groups:
  - name: trove-ledger
    rules:
      - alert: TroveLedgerDown
        expr: up{job="trove-ledger"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. If it is the only server, only pools give out handles."

      - alert: TroveLedgerExhausted
        expr: trove_ledger_handles{list="free"} == 0 unless ignoring (list) trove_ledger_paused == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Ledger {{ $labels.ledger }} has no handle free. Add ranges, or shorten the delay."

      - alert: TroveLedgerExhaustionSoon
        expr: trove_ledger_exhaustion_seconds < 24 * 3600 unless trove_ledger_paused == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Ledger {{ $labels.ledger }} runs out within a day at this rate. Add ranges."

      - alert: TroveLedgerDiskFull
        expr: increase(trove_ledger_refusals_total{reason="DISK_FULL"}[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Changes are refused because the disk is full. Free some space."

      - alert: TroveLedgerDiskLow
        expr: trove_ledger_disk_free_bytes < 1024 * 1024 * 1024
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The store's volume has under 1 GiB free."

      - alert: TroveLedgerSlowCommits
        expr: histogram_quantile(0.99, rate(trove_ledger_commit_duration_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One commit in a hundred takes over 100 ms. Look at the disk."

      - alert: TroveLedgerOverloaded
        expr: rate(trove_ledger_refusals_total{reason="OVERLOADED"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Calls are turned away. Have nodes use pools, or look at the disk."

      - alert: TroveLedgerPaused
        expr: trove_ledger_paused == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Ledger {{ $labels.ledger }} allocates nothing. Finish its restore or import."

      - alert: TroveLedgerLeaseLapsed
        expr: increase(trove_ledger_lapses_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "An owner in ledger {{ $labels.ledger }} lost its lease, and its handles were freed."

      - alert: TroveLedgerRepliesDropped
        # A client retries for 30 s by default, so this is when ids last under a minute on average.
        expr: trove_ledger_remembered_replies / rate(trove_ledger_replies_dropped_early_total[5m]) < 60
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Request ids are forgotten within a minute, so retries may leak handles. Use sessions."

      - alert: TroveLedgerCallersRefused
        expr: rate(trove_ledger_refusals_total{reason=~"UNAUTHENTICATED|PERMISSION_DENIED|WRONG_STORE"}[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Calls keep being refused as {{ $labels.reason }}. The log names a peer."

      - alert: TroveLedgerNoLeader
        expr: trove_ledger_cluster_has_leader == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A member has no leader, and serves no calls. See `trove-ledger cluster status`."

      - alert: TroveLedgerMemberDown
        expr: trove_ledger_cluster_member_up == 0 and ignoring (member) trove_ledger_cluster_is_leader == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Member {{ $labels.member }} takes no part. Start it, or replace it."

      - alert: TroveLedgerMemberBehind
        expr: trove_ledger_cluster_member_lag_entries > 10000 and ignoring (member) trove_ledger_cluster_is_leader == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Member {{ $labels.member }} stays far behind. Look at its disk and its network."

      - alert: TroveLedgerElections
        expr: changes(trove_ledger_cluster_term[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "The leader keeps changing. Look at the members' disks and their network."

      - alert: TroveLedgerBackupOld
        expr: time() - trove_ledger_last_backup_time_seconds > 2 * trove_ledger_backup_interval_seconds
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The last good backup is over two intervals old. The log says why."

      - alert: TroveLedgerCertificateExpiring
        # Two weeks before its end, or in the last quarter of a shorter life.
        expr: >-
          trove_ledger_certificate_expiry_time_seconds - time() < clamp_max(
          (trove_ledger_certificate_expiry_time_seconds - trove_ledger_certificate_start_time_seconds) / 4,
          14 * 24 * 3600)
        labels: {severity: warning}
        annotations:
          summary: "A certificate of --{{ $labels.option }} is about to expire, or has. Replace it, and send SIGHUP."
