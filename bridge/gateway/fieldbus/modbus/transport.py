"""The three ways to a Modbus device: TCP, RTU frames over TCP, and RTU on a serial line."""

import errno
import os
import time
from collections.abc import Callable
from typing import Any

from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.pdu import ModbusPDU
from serial import Serial

from ..interface import TIMEOUT, BusError, Server

ModbusClient = ModbusTcpClient | ModbusSerialClient
Request = Callable[[ModbusClient], ModbusPDU]

# RTU frames are 3.5 characters of 11 bits apart, and at least 1.75 ms.
_GAP_BITS, _LEAST_GAP = 3.5 * 11, 0.00175


class ModbusTransport:
    """It keeps the pause between requests.

    Attributes:
        rtu: whether its frames are RTU, in which a reply does not say which request it answers.
        name: the server, with the settings of its line.
    """

    def __init__(self, server: Server) -> None:
        self.rtu, self.name = server.scheme != "modbus", server.url
        self._pause, self._quiet_until = server.options.pause or 0.0, 0.0
        self._client: ModbusClient
        self._line: dict[str, Any] = {}
        if server.scheme == "modbus-rtu":
            options = server.options
            baud, stops = options.baud_rate or 9600, options.stop_bits or 1
            parity = options.parity or "none"
            self._line = {"port": server.url.partition("://")[2], "baudrate": baud}
            self._line |= {"parity": parity[0].upper(), "stopbits": stops}
            self._client = ModbusSerialClient(**self._line, timeout=TIMEOUT, retries=0)
            self._pause = max(self._pause, _GAP_BITS / baud, _LEAST_GAP)
            self.name += f' (baud_rate = {baud}, parity = "{parity}", stop_bits = {stops})'
        else:
            framer = FramerType.RTU if self.rtu else FramerType.SOCKET
            self._client = ModbusTcpClient(
                server.host, port=server.port, framer=framer, timeout=TIMEOUT, retries=0
            )

    def open(self) -> None:
        if self._client.connected:
            return
        self._client.comm_params.timeout_connect = TIMEOUT
        if not self._client.connect():
            raise BusError(f"cannot connect to {self.name}{self._obstacle()}")
        # Some devices also ignore a request that comes right after the connection.
        self._quiet_until = time.monotonic() + self._pause

    def close(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]

    def send(self, request: Request, wait: float) -> tuple[ModbusPDU, float]:
        """The reply, and the seconds that it took. Raises pymodbus's errors, and BusError."""
        self.open()
        time.sleep(max(self._quiet_until - time.monotonic(), 0.0))
        self._client.comm_params.timeout_connect = wait
        began = time.monotonic()
        try:
            return request(self._client), time.monotonic() - began
        finally:
            self._quiet_until = time.monotonic() + self._pause

    def _obstacle(self) -> str:
        """Why a serial port does not open, which pymodbus keeps to itself."""
        try:
            if self._line:
                Serial(**self._line, exclusive=True).close()
        except Exception as error:  # pyserial lets the errors of each platform through.
            code = getattr(error, "errno", None)
            if code == errno.EWOULDBLOCK:
                return ": another program, or another server in this file, has the port"
            return f": {os.strerror(code) if code else error.args[-1]}"
        return ""
