apiVersion: 1
datasources:
  - name: Pumps
    uid: pumps
    type: influxdb
    access: proxy
    url: http://influxdb:8086
    user: grafana
    jsonData: { dbName: pumps }
    secureJsonData: { password: $INFLUX_READ_PASSWORD }
