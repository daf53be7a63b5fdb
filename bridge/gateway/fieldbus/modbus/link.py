"""One Modbus TCP connection to several units, of which a silent one must not hold up the rest."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException
from pymodbus.pdu import ModbusPDU

from ..interface import TIMEOUT, BusError, Server, Tag

# In seconds: the least wait for a reply, and the time between full waits for a silent unit.
_PROBE, _FULL_WAIT_EVERY = 0.1, 30.0
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal data address",
    3: "illegal data value",
    4: "server device failure",
    6: "server device busy",
    10: "gateway path unavailable",
    11: "gateway target device failed to respond",
}
# With these a TCP-to-serial bridge answers in place of a unit.
_UNREACHED = (10, 11)


class Request(NamedTuple):
    unit: int
    send: Callable[[ModbusTcpClient], ModbusPDU]


class ModbusLink:
    """Each request gets its reply, or the words for why there is none.

    What it knows of the units outlasts a connection.
    """

    def __init__(self, server: Server) -> None:
        self._server = server
        self._client = ModbusTcpClient(server.host, port=server.port, timeout=TIMEOUT, retries=0)
        # The causes, with the unit that was tried longest ago first.
        self._silent: dict[int, str] = {}
        # When each silent unit fell silent, or last had the full wait.
        self._waited: dict[int, float] = {}
        self._last_full_wait = time.monotonic()
        self._response_times: dict[int, float] = {}
        self._abandoned = False

    def open(self) -> None:
        self._client.comm_params.timeout_connect = TIMEOUT
        if not self._client.connect():  # type: ignore[no-untyped-call]
            raise BusError(f"cannot connect to {self._server.url}")

    def close(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]

    def survey(self, request: Request) -> ModbusPDU | str:
        """With the full wait, which shows how long the unit takes."""
        return self._exchange(request, TIMEOUT)

    def poll(self, requests: Mapping[Tag, Request]) -> dict[Tag, ModbusPDU | str]:
        """Of the silent units only one is tried. Raises BusError if the server is gone."""
        answering, silent = self._units(requests)
        replies = dict(self._sweep(requests, answering + silent[:1]))
        return {
            tag: replies[tag] if tag in replies else self._silent[request.unit]
            for tag, request in requests.items()
        }

    def deliver(self, requests: Mapping[Tag, Request]) -> dict[Tag, ModbusPDU | str]:
        """Every unit is tried, the silent ones last."""
        answering, silent = self._units(requests)
        replies: dict[Tag, ModbusPDU | str] = {}
        try:
            for tag, reply in self._sweep(requests, answering + silent):
                replies[tag] = reply
        except BusError as error:
            return dict.fromkeys(requests, f"may not have been delivered: {error}") | replies
        return replies

    def _units(self, requests: Mapping[Tag, Request]) -> tuple[list[int], list[int]]:
        units = dict.fromkeys(request.unit for request in requests.values())
        silent = [unit for unit in self._silent if unit in units]
        return [unit for unit in units if unit not in silent], silent

    def _sweep(
        self, requests: Mapping[Tag, Request], units: Iterable[int]
    ) -> Iterator[tuple[Tag, ModbusPDU | str]]:
        """Once a unit has failed to answer, the rest of its requests are not sent."""
        for unit in units:
            wait, cause = self._wait(unit), None
            for tag, request in requests.items():
                if request.unit == unit:
                    reply = cause or self._exchange(request, wait)
                    cause = silence(reply)
                    yield tag, reply
            self._silent.pop(unit, None)
            if cause:
                self._silent[unit] = cause
                self._waited.setdefault(unit, time.monotonic())
            else:
                self._waited.pop(unit, None)

    def _wait(self, unit: int) -> float:
        now = time.monotonic()
        usual = min(max(_PROBE, 2 * self._response_times.get(unit, 0.0)), TIMEOUT)
        if unit in self._silent:
            # It may have come back slower than it was. The silent units take turns.
            turn = self._waited[unit] + _FULL_WAIT_EVERY * len(self._silent)
            if now < max(turn, self._last_full_wait + _FULL_WAIT_EVERY):
                return usual
            self._waited[unit] = self._last_full_wait = now
            return TIMEOUT
        # A bridge's serial line may still be taken by the request that was abandoned.
        if self._abandoned or not self._response_times.keys() - {unit, *self._silent}:
            return TIMEOUT
        # Should it have died, the other units' readings must still be fresh.
        return min(max(usual, self._server.max_age / 2), TIMEOUT)

    def _exchange(self, request: Request, wait: float) -> ModbusPDU | str:
        # Many devices drop a connection that has been idle, so a second one is tried.
        for _ in range(2):
            self.open()
            self._client.comm_params.timeout_connect = wait
            began = time.monotonic()
            try:
                reply = request.send(self._client)
            except (ConnectionException, OSError):
                self.close()
            except ModbusException:
                # A late reply must not be taken for the next one.
                self.close()
                self._abandoned = True
                break
            else:
                # The time that a request spent behind an abandoned one is not the unit's own.
                queued = self._abandoned and request.unit not in self._silent
                if not (queued or silence(reply)):
                    self._note(request.unit, time.monotonic() - began)
                self._abandoned = False
                return reply
        return f"got no answer from unit {request.unit} at {self._server.url}"

    def _note(self, unit: int, seconds: float) -> None:
        """A peak that fades, so that one slow reply does not lengthen every later probe."""
        self._response_times[unit] = max(seconds, 0.9 * self._response_times.get(unit, 0.0))


def refusal(reply: ModbusPDU) -> str:
    code = reply.exception_code
    return f"was refused with Modbus exception {code} ({_EXCEPTIONS.get(code, 'unknown')})"


def silence(reply: ModbusPDU | str) -> str | None:
    """The cause, if the unit itself has not answered."""
    if isinstance(reply, str):
        return reply
    return refusal(reply) if reply.exception_code in _UNREACHED else None
