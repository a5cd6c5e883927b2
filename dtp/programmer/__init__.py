"""Messages, the logic unit, the control circuit and the MQTT service."""
