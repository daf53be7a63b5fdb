"""A node in this process, behind a link that a test can break. Its clock is `now`."""

from flowjump.bridge import Client, PeerError
from flowjump.bridge.client.connection import Connection
from flowjump.bridge.node.hosted_loop import storable
from flowjump.bridge.node.requests import Node
from flowjump.bridge.protocol.messages import LateError, decode_reply


class Wire(Connection):
    """`trouble` is None, "gone", "request lost" or "reply lost"."""

    def __init__(self, monkeypatch, **options):
        monkeypatch.setattr("flowjump.bridge.client.interface.Dealer", lambda *_, **__: self)
        self.node, self.trouble, self.now = Node(**options), None, 0.0

    def client(self, **options):
        return Client("tcp://127.0.0.1:1", "rig", **options)

    def restart_node(self, with_state, **options):
        loops, self.node = self.node.loops, Node(**options)
        for key, entry in loops.items() if with_state else ():
            self.node.restore(key, entry.opening, storable(entry.progress), self.now, entry.left)

    def state(self):
        (entry,) = self.node.loops.values()
        return entry.loop.state_of(entry.progress)

    def close(self):
        """Every client shares the wire, so it stays."""

    def _exchange(self, data, deadline):
        if self.trouble == "gone":
            raise PeerError("the node did not answer")
        if self.trouble != "request lost":
            reply = self.node.handle(data, now=self.now).reply
            if self.trouble is None:
                return decode_reply(reply)
        raise LateError("the node did not answer")
