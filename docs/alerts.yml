# Prometheus alert rules for sealstore. They assume that one `job` is one cluster.
groups:
  - name: sealstore
    rules:
      - alert: SealstoreRotationOverdue
        expr: sealstore_key_age_seconds > 7 * 86400
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The newest key is over 7 days old. Check the rotation's cron job or schedule.

      - alert: SealstoreKeyRingStale
        expr: sealstore_key_ring_staleness_seconds > 60
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A node cannot read its key ring, or that has been rolled back. See its log.

      - alert: SealstoreKeyRingsDiffer
        expr: max by (job) (sealstore_key_ring_generation) != min by (job) (sealstore_key_ring_generation)
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: The nodes have different key rings. Run `sealstore-keys check`.

      - alert: SealstoreRevocationListStale
        expr: sealstore_revocation_lag_seconds > 30
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: A node cannot read the revocation list. It answers 503, or with `fail_open` it misses sign-outs.

      - alert: SealstoreStoreFailing
        expr: sum by (job, instance, backend) (rate(sealstore_store_errors_total[2m])) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Calls to a server store keep failing.

      - alert: SealstoreNotOneLeader
        expr: sum by (job) (sealstore_leader) != 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The cluster has no leader, or several. Jobs and rotation depend on one.

      - alert: SealstoreManyLockouts
        expr: sum by (job, lockout) (increase(sealstore_lockouts_total[10m])) > 50
        labels: { severity: warning }
        annotations:
          summary: Many accounts are being locked, as when someone guesses passwords.

      - alert: SealstoreWritesTooLarge
        expr: sum by (job) (rate(sealstore_refused_writes_total{reason="too_large"}[5m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Writes keep passing the cookie budget. Store less, or keep the data on a server.
