# Put the site's files in deploy/site/ and the passwords in deploy/.env. See docs/deployment.md.
services:
  scheduler:
    build: { context: .., dockerfile: deploy/Dockerfile }
    init: true
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    tmpfs: [/tmp]
    environment:
      MQTT_PASSWORD: ${MQTT_PASSWORD:?}
      INFLUX_PASSWORD: ${INFLUX_PASSWORD:?}
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["./site:/site:ro", "state:/state"]

  mosquitto:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    ports: ["127.0.0.1:1883:1883"]
    volumes: ["./mosquitto:/mosquitto/config:ro", "broker:/mosquitto/data"]

  influxdb:
    image: influxdb:1.8
    restart: unless-stopped
    environment:
      INFLUXDB_DB: pumps
      INFLUXDB_HTTP_AUTH_ENABLED: "true"
      INFLUXDB_REPORTING_DISABLED: "true"
      INFLUXDB_ADMIN_USER: admin
      INFLUXDB_ADMIN_PASSWORD: ${INFLUX_ADMIN_PASSWORD:?}
      INFLUXDB_USER: scheduler
      INFLUXDB_USER_PASSWORD: ${INFLUX_PASSWORD:?}
      INFLUXDB_READ_USER: grafana
      INFLUXDB_READ_USER_PASSWORD: ${INFLUX_READ_PASSWORD:?}
    volumes: ["history:/var/lib/influxdb"]

  grafana:
    image: grafana/grafana:11.3.0
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?}
      INFLUX_READ_PASSWORD: ${INFLUX_READ_PASSWORD:?}
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/pumps.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/pumps.yaml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/pumps.json:ro

volumes: { state: {}, broker: {}, history: {} }
