"""Ways in and out: files, MQTT and payload formats. Nothing here knows of pumps."""
