apiVersion: 1
providers:
  - name: pump-scheduler
    type: file
    options: { path: /etc/grafana/dashboards }
