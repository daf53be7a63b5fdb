"""The plant's end of the wire. Start reading at interface.py."""

from .interface import Client as Client
