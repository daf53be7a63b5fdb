"""The protocol between a plant and an optimizer node, and both of its ends."""

from .client.interface import Client
from .protocol.messages import PeerError, RefusedError

__all__ = ["Client", "PeerError", "RefusedError"]
