"""One connection to several Modbus units, of which a silent one must not hold up the rest."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from math import inf
from typing import Generic, NamedTuple, TypeVar

from pymodbus.exceptions import ConnectionException, ModbusException
from pymodbus.pdu import ModbusPDU

from ..interface import TIMEOUT, BusError, Server, Tag
from .transport import ModbusTransport, Request

T = TypeVar("T")

Ask = Callable[[Request], ModbusPDU]
"""Sends a request. Raises RequestError unless the unit has carried it out."""

# In seconds: the least wait for a reply, and the time between full waits for a silent unit.
_PROBE, _FULL_WAIT_EVERY = 0.1, 30.0
ILLEGAL_FUNCTION, _BUSY, NO_PATH, _NO_RESPONSE = 1, 6, 10, 11
_EXCEPTIONS = {
    ILLEGAL_FUNCTION: "illegal function",
    2: "illegal data address",
    3: "illegal data value",
    4: "server device failure",
    _BUSY: "server device busy",
    NO_PATH: "gateway path unavailable",
    _NO_RESPONSE: "gateway target device failed to respond",
}


class RequestError(Exception):
    """`code` is that of a Modbus exception, 0 for an unusable reply, and None without a reply."""

    def __init__(self, cause: str, code: int | None = None) -> None:
        super().__init__(cause)
        self.code = code

    @property
    def silent(self) -> bool:
        """Whether the unit has not answered, although a bridge may have in its place."""
        return self.code in (None, NO_PATH, _NO_RESPONSE)

    @property
    def illegal(self) -> bool:
        """Whether the request itself is wrong. The other exceptions may pass."""
        return self.code in (ILLEGAL_FUNCTION, 2, 3)


class Transfer(NamedTuple, Generic[T]):
    """The requests that read or write one tag."""

    unit: int
    run: Callable[[Ask], T]


class ModbusLink:
    """Each transfer gets its result, or the error that ended it.

    What it knows of the units outlasts a connection.
    """

    def __init__(self, server: Server) -> None:
        self._server, self._transport = server, ModbusTransport(server)
        # The causes, with the unit that was tried longest ago first.
        self._silent: dict[int, RequestError] = {}
        # When each silent unit fell silent, or last had the full wait.
        self._waited: dict[int, float] = {}
        self._last_full_wait = time.monotonic()
        self._response_times: dict[int, float] = {}
        self._abandoned = False
        # The RTU units that owe a reply, each with the end of the time that it has for that.
        self._owing: dict[int, float] = {}

    def open(self) -> None:
        self._transport.open()

    def close(self) -> None:
        self._transport.close()

    def survey(self, transfer: Transfer[T]) -> T | RequestError:
        """With the full wait, which shows how long the unit takes."""
        return self._run(transfer, TIMEOUT)

    def poll(self, transfers: Mapping[Tag, Transfer[T]]) -> dict[Tag, T | RequestError]:
        """Of the silent units only one is tried. Raises BusError if the server is gone."""
        answering, silent = self._units(transfers)
        return self._untried(transfers) | dict(self._sweep(transfers, answering + silent[:1]))

    def deliver(self, transfers: Mapping[Tag, Transfer[T]]) -> dict[Tag, T | RequestError]:
        """The silent units are tried too, after the others."""
        answering, silent = self._units(transfers)
        results: dict[Tag, T | RequestError] = {}
        try:
            for tag, result in self._sweep(transfers, answering + silent):
                results[tag] = result
        except BusError as error:
            lost = RequestError(f"may not have been delivered: {error}")
            return dict.fromkeys(transfers, lost) | results
        return self._untried(transfers) | results

    def _units(self, transfers: Mapping[Tag, Transfer[T]]) -> tuple[list[int], list[int]]:
        """Those that answer, and the silent ones that may be asked again."""
        units, now = dict.fromkeys(each.unit for each in transfers.values()), time.monotonic()
        silent = [u for u in self._silent if u in units and now >= self._owing.get(u, -inf)]
        return [unit for unit in units if unit not in self._silent], silent

    def _untried(self, transfers: Mapping[Tag, Transfer[T]]) -> dict[Tag, T | RequestError]:
        silent = self._silent
        return {tag: silent[each.unit] for tag, each in transfers.items() if each.unit in silent}

    def _sweep(
        self, transfers: Mapping[Tag, Transfer[T]], units: Iterable[int]
    ) -> Iterator[tuple[Tag, T | RequestError]]:
        """Once a unit has failed to answer, the rest of its requests are not sent."""
        for unit in units:
            wait, cause = self._wait(unit), None
            for tag, transfer in transfers.items():
                if transfer.unit == unit:
                    result: T | RequestError = cause or self._run(transfer, wait)
                    cause = silence(result)
                    yield tag, result
            self._silent.pop(unit, None)
            if cause:
                self._silent[unit] = cause
                self._waited.setdefault(unit, time.monotonic())
            else:
                self._waited.pop(unit, None)

    def _usual_wait(self, unit: int) -> float:
        return min(max(_PROBE, 2 * self._response_times.get(unit, 0.0)), TIMEOUT)

    def _wait(self, unit: int) -> float:
        now, usual = time.monotonic(), self._usual_wait(unit)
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

    def _run(self, transfer: Transfer[T], wait: float) -> T | RequestError:
        try:
            return transfer.run(partial(self._ask, transfer.unit, wait))
        except RequestError as error:
            # A silent unit's error is kept, and need not keep every frame alive.
            return error.with_traceback(None)

    def _ask(self, unit: int, wait: float, request: Request) -> ModbusPDU:
        if unit in self._owing:
            # This reply may be the one that was owed. Then its own follows, and is dropped too.
            self._exchange(unit, wait, request)
            time.sleep(self._usual_wait(unit))
            self.close()
            del self._owing[unit]
        if (reply := self._exchange(unit, wait, request)).isError():
            raise self._refusal(reply.exception_code)
        return reply

    def _exchange(self, unit: int, wait: float, request: Request) -> ModbusPDU:
        # Many devices drop a connection that has been idle, so a second one is tried.
        for _ in range(2):
            try:
                reply, seconds = self._transport.send(request, wait)
            except (ConnectionException, OSError):
                self.close()
            except ModbusException:
                # A late reply must not be taken for the next one.
                self.close()
                self._abandoned = True
                if self._transport.rtu:
                    self._owing[unit] = time.monotonic() + TIMEOUT - wait
                break
            else:
                # The time that a request spent behind an abandoned one is not the unit's own.
                queued = self._abandoned and unit not in self._silent
                if not (queued or reply.exception_code in (NO_PATH, _NO_RESPONSE)):
                    self._note(unit, seconds)
                self._abandoned = False
                return reply
        raise RequestError(f"got no answer from unit {unit} at {self._transport.name}")

    def _note(self, unit: int, seconds: float) -> None:
        """A peak that fades, so that one slow reply does not lengthen every later probe."""
        self._response_times[unit] = max(seconds, 0.9 * self._response_times.get(unit, 0.0))

    def _refusal(self, code: int) -> RequestError:
        cause = f"was refused with Modbus exception {code} ({_EXCEPTIONS.get(code, 'unknown')})"
        if code == _BUSY:
            remedy = "a longer `pause`" if self._server.options.pause else "a `pause`, such as 0.05"
            cause += f". If it needs time between requests, give the server {remedy}"
        return RequestError(cause, code)


def silence(result: object) -> RequestError | None:
    return result if isinstance(result, RequestError) and result.silent else None
