"""Reads and writes, in requests of no more nodes than an OPC UA server takes."""

from collections.abc import Awaitable, Callable
from typing import Self, TypeVar

from asyncua import ua
from asyncua.client.client import Client
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import UaStatusCodeError

from ..interface import BusError
from .quality import content

Item = TypeVar("Item")
Result = TypeVar("Result")

_LIMITS = {
    "read": ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    "write": ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
}


class Batches:
    def __init__(self, client: Client, url: str) -> None:
        self._client, self._url = client, url
        # By service, the most nodes in a request, if there is a limit.
        self._limits: dict[str, int] = {}

    @classmethod
    async def of(cls, client: Client, url: str) -> Self:
        """With the limits that the server states. It need not state any."""
        batches = cls(client, url)
        for service, number in _LIMITS.items():
            node = ua.NodeId.from_string(f"i={number}")
            (value,) = await batches.read([ua.ReadValueId(node, AttributeIds.Value)])
            if isinstance(limit := content(value), int) and limit > 0:
                batches._limits[service] = limit
        return batches

    async def read(self, items: list[ua.ReadValueId]) -> list[ua.DataValue]:
        def send(batch: list[ua.ReadValueId]) -> Awaitable[list[ua.DataValue]]:
            stamps = ua.TimestampsToReturn.Both
            return self._client.uaclient.read(
                ua.ReadParameters(TimestampsToReturn=stamps, NodesToRead=batch)
            )

        return await self._in_batches("read", items, send)

    async def write(self, items: list[ua.WriteValue]) -> list[ua.StatusCode]:
        return await self._in_batches(
            "write", items, lambda batch: self._client.uaclient.write(ua.WriteParameters(batch))
        )

    async def _in_batches(
        self, service: str, items: list[Item], send: Callable[[list[Item]], Awaitable[list[Result]]]
    ) -> list[Result]:
        results: list[Result] = []
        while batch := items[len(results) :][: self._limits.get(service)]:
            try:
                answers = await send(batch)
            except UaStatusCodeError as error:
                # The server has then carried out none of them.
                if error.code != StatusCodes.BadTooManyOperations or len(batch) == 1:
                    raise
                self._limits[service] = len(batch) // 2
                continue
            if len(answers) != len(batch):
                raise BusError(f"{self._url} sent {len(answers)} results for {len(batch)} nodes")
            results += answers
        return results
