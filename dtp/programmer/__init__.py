"""Messages, the logic unit, the control circuit and the controller. No sockets or threads."""
