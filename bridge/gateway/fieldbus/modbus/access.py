"""The requests that read and write one Modbus tag."""

from pymodbus.pdu import ModbusPDU

from ..interface import Reading, Tag
from .link import ILLEGAL_FUNCTION, Ask, RequestError
from .location import UNTYPED, Block, Location, packed, unpacked
from .transport import ModbusClient

# The most registers that one request may read.
_LONGEST_READ = 125
# SunSpec's scale factors: the mark for "not implemented", and the largest power of ten.
_NOT_IMPLEMENTED, _LARGEST_EXPONENT = -(2**15), 10
# How often a value is read between two readings of its scale factor, until those agree.
_ATTEMPTS = 3
_ALL_BITS = 0xFFFF
_WRITE_COIL, _WRITE_REGISTER, _WRITE_REGISTERS, _MASK_WRITE = 5, 6, 16, 22


class TagAccess:
    """Its methods raise RequestError.

    Attributes:
        exponent: the scale factor for which commands are scaled.
    """

    def __init__(self, tag: Tag) -> None:
        self._tag, self.location, self.exponent = tag, Location.of(tag), 0
        _, block, _, factor = self.location
        self._span = _span(block, factor) if factor else None
        self._has_written = False

    @property
    def write_function(self) -> int:
        if self.location.block.holds_bits:
            return _WRITE_COIL
        if self._tag.bit is not None:
            # To read the register and write it back would undo what the PLC did in between.
            return _MASK_WRITE
        return self._tag.write_function or _WRITE_REGISTERS

    def read(self, ask: Ask) -> Reading:
        _, block, _, factor = self.location
        if not factor:
            return self._decoded(self._fetch(ask, block))
        words, exponent = self._together(ask, factor) or self._apart(ask)
        return self._decoded(words)._replace(exponent=exponent)

    def read_exponent(self, ask: Ask) -> int:
        if not (factor := self.location.factor):
            return 0
        try:
            (word,) = self._fetch(ask, factor)
        except RequestError as error:
            if error.silent:
                raise
            raise self._bad_factor(str(error), error.code) from None
        return self._exponent(word)

    def write(self, raw: float, ask: Ask) -> None:
        if (exponent := self.read_exponent(ask)) != self.exponent:
            change = f"has changed from {self.exponent} to {exponent}"
            raise self._bad_factor(f"{change}. Restart the gateway to scale its commands anew")
        try:
            ask(lambda client: self._store(raw, client))
        except RequestError as error:
            # Some devices ignore a function that they lack.
            if not (error.code == ILLEGAL_FUNCTION or (error.silent and not self._has_written)):
                raise
            raise RequestError(f"{error}{self._other_function()}", error.code) from None
        self._has_written = True

    def _together(self, ask: Ask, factor: Block) -> tuple[list[int], int] | None:
        """Some inverters change the factor with the value, and one request sees both at once."""
        if not (span := self._span):
            return None
        try:
            held = dict(zip(span.addresses, self._fetch(ask, span), strict=True))
        except RequestError as error:
            # The device may have no registers between the two.
            if error.illegal:
                return None
            raise
        return [held[i] for i in self.location.block.addresses], self._exponent(held[factor.first])

    def _apart(self, ask: Ask) -> tuple[list[int], int]:
        after = self.read_exponent(ask)
        for _ in range(_ATTEMPTS):
            before, words = after, self._fetch(ask, self.location.block)
            if (after := self.read_exponent(ask)) == before:
                self._span = None
                return words, after
        raise self._bad_factor("changed each time that the value was read")

    def _exponent(self, word: int) -> int:
        exponent = int(unpacked("h", [word], self._tag))
        if exponent == _NOT_IMPLEMENTED:
            raise self._bad_factor("is 0x8000, for not implemented")
        if abs(exponent) > _LARGEST_EXPONENT:
            raise self._bad_factor(f"is {exponent}, and so no exponent from -10 to 10")
        return exponent

    def _bad_factor(self, what: str, code: int | None = 0) -> RequestError:
        return RequestError(
            f"has the `scale_factor` {self._tag.scale_factor!r}, which {what}", code
        )

    def _decoded(self, words: list[int]) -> Reading:
        tag, (_, block, number, _) = self._tag, self.location
        if block.holds_bits:
            return Reading(words[0])
        raw = unpacked(self._code, words, tag)
        if tag.bit is not None:
            if raw == _ALL_BITS and not tag.type:
                return Reading(
                    trouble="has every bit set, which devices send when they have no value. "
                    'If it is a true value, give `type = "bool"`'
                )
            return Reading(int(raw) >> tag.bit & 1)
        if number is UNTYPED and raw < 0:
            return Reading(trouble=f"is {raw} as int16, and {raw + 2**16} as uint16: give its type")
        return Reading(raw)

    @property
    def _code(self) -> str:
        """A bool takes a whole register."""
        return self.location.number.code.replace("?", "H")

    def _fetch(self, ask: Ask, block: Block) -> list[int]:
        def request(client: ModbusClient) -> ModbusPDU:
            function = {
                "holding": client.read_holding_registers,
                "input": client.read_input_registers,
                "coil": client.read_coils,
                "discrete": client.read_discrete_inputs,
            }[block.table]
            return function(block.first, count=block.size, device_id=self.location.unit)

        reply = ask(request)
        # Bits come in whole bytes.
        found = [*map(int, reply.bits[: block.size])] if block.holds_bits else reply.registers
        if len(found) != block.size:
            raise RequestError("came with the wrong length", 0)
        return list(found)

    def _store(self, raw: float, client: ModbusClient) -> ModbusPDU:
        tag, unit, first = self._tag, self.location.unit, self.location.block.first
        if self.write_function == _WRITE_COIL:
            return client.write_coil(first, bool(raw), device_id=unit)
        if tag.bit is not None:
            (mask,) = packed("H", 1 << tag.bit, tag)
            return client.mask_write_register(
                address=first, and_mask=_ALL_BITS ^ mask, or_mask=mask * bool(raw), device_id=unit
            )
        words = packed(self._code, int(raw) if self.location.number.whole else raw, tag)
        if self.write_function == _WRITE_REGISTER:
            return client.write_register(first, words[0], device_id=unit)
        # One request for all of its registers, so that half a number is never seen.
        return client.write_registers(first, words, device_id=unit)

    def _other_function(self) -> str:
        """The remedy for a device that lacks the function."""
        if self.write_function == _MASK_WRITE:
            return ". One `bit` needs function 22. Without that, use a coil or a whole register"
        if self.write_function == _WRITE_COIL:
            return ""
        if self.location.block.size > 1:
            return ". If it has only function 6, use a 16-bit register, with `write_function = 6`"
        other = _WRITE_REGISTER if self.write_function == _WRITE_REGISTERS else _WRITE_REGISTERS
        return f". If it lacks function {self.write_function}, give `write_function = {other}`"


def _span(block: Block, factor: Block) -> Block | None:
    """The registers from the one to the other, if one request can read them."""
    first = min(block.first, factor.first)
    size = max(block.addresses.stop, factor.addresses.stop) - first
    near = block.table == factor.table and size <= _LONGEST_READ
    return Block(block.table, first, size) if near else None
