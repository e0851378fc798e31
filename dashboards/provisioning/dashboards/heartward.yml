apiVersion: 1
providers:
  - name: Heartward
    type: file
    folder: Heartward
    folderUid: heartward
    options:
      path: /etc/grafana/dashboards
