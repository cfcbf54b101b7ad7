"""Send plans, advice and status out over MQTT and Sparkplug B, and to InfluxDB."""
