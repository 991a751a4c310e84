# For `promtool test rules`: each alert fires for the server called bad, and none for the one called good.
rule_files: [alerts.yaml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="mupir-site",instance="bad"}', values: 0x420}
      - {series: 'up{job="mupir-site",instance="good"}', values: 1x400 0x2 1x20}
      - {series: 'mupir_healthy{instance="bad"}', values: 0x420}
      - {series: 'mupir_healthy{instance="good"}', values: 1x400 0x2 1x20}
      - {series: 'mupir_database_faults_total{instance="bad"}', values: 0+1x420}
      - {series: 'mupir_database_faults_total{instance="good"}', values: 0x400 9x20}
      - {series: 'mupir_late_rounds_total{instance="bad"}', values: 0+5x420}
      - {series: 'mupir_late_rounds_total{instance="good"}', values: 0x390 99x30}
      - {series: 'mupir_left_out_rounds_total{instance="bad"}', values: 0+5x420}
      - {series: 'mupir_left_out_rounds_total{instance="good"}', values: 0x390 99x30}
      - {series: 'mupir_certificate_expiry_timestamp_seconds{instance="bad"}', values: 1200000x420}
      - {series: 'mupir_certificate_expiry_timestamp_seconds{instance="good"}', values: 1300000x420}
      - {series: 'mupir_signature_expiry_timestamp_seconds{instance="bad"}', values: 600000x420}
      - {series: 'mupir_signature_expiry_timestamp_seconds{instance="good"}', values: 0x200 700000x220}
      - {series: 'mupir_library_checked_timestamp_seconds{instance="bad"}', values: 0x420}
      - {series: 'mupir_library_checked_timestamp_seconds{instance="good"}', values: 0+60x420}
    promql_expr_test:
      - expr: count by (instance) (count_over_time(ALERTS{alertstate="firing"}[7h]))
        eval_time: 7h
        exp_samples: [{labels: '{instance="bad"}', value: 8}]
