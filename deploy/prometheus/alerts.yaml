# Alert rules for every mupir server. The names of the jobs that scrape them must start with "mupir".
groups:
  - name: mupir
    rules:
      - alert: MupirDown
        expr: up{job=~"mupir.*"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Check its host and its log."
      - alert: MupirUnhealthy
        expr: mupir_healthy == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot do its work, as when a database is down. Its /healthz says why."
      # With a spare database the site stays healthy, so only this tells of the loss.
      - alert: MupirDatabaseFaults
        expr: increase(mupir_database_faults_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Rounds do without {{ $labels.database }} ({{ $labels.kind }}). Tell its operator."
      - alert: MupirRoundsLate
        expr: increase(mupir_late_rounds_total[10m]) > 10
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Steady rounds leave {{ $labels.instance }} late. Give it more CPU, or a longer --window."
      - alert: MupirRoundsLeftOut
        expr: increase(mupir_left_out_rounds_total[10m]) > 10
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} leaves out steady rounds. A database is down, or the link is too slow."
      - alert: MupirCertificateExpires
        expr: mupir_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.role }} certificate of {{ $labels.instance }} has under 14 days left. Renew it."
      # The gauge is 0 for a library with no signature, or with one that never expires.
      - alert: MupirSignatureExpires
        expr: (mupir_signature_expiry_timestamp_seconds > 0) - time() < 7 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The library's signature at {{ $labels.instance }} has under 7 days left. Tell the publisher."
      - alert: MupirLibraryOutOfDate
        expr: time() - mupir_library_checked_timestamp_seconds > 6 * 3600
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not followed its library for 6 hours. Its status page says why."
