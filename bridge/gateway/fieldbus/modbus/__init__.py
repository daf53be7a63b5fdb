"""Modbus, over TCP or a serial line, through pymodbus."""
