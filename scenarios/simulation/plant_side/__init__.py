"""The plant, with its sensors, actuators and disturbances. Start reading at process.py."""
