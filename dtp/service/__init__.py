"""MQTT: the link, the embedded broker, and the asyncio driver of the controller."""
