"""The optimizer's end of the wire. Start reading at requests.py."""

from .requests import Node as Node
