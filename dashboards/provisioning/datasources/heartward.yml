apiVersion: 1
datasources:
  - name: Heartward
    uid: heartward
    type: grafana-postgresql-datasource
    access: proxy
    isDefault: true
    url: timescaledb:5432
    user: heartward_grafana
    jsonData:
      database: heartward
      sslmode: disable  # the database's network is internal to compose
      postgresVersion: 1500
      maxOpenConns: 10  # many open dashboards must not starve the writer or alerting
    secureJsonData:
      password: $__file{/run/heartward/database-password}
