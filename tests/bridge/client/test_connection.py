"""A client's connection, against sockets that misbehave as a real node can."""

import resource
import subprocess
import sys
import time
from contextlib import closing

import psutil
import pytest
import zmq

from flowjump.bridge import PeerError
from flowjump.bridge.client.connection import Dealer
from flowjump.bridge.protocol.messages import LateError, Report, Status
from flowjump.bridge.protocol.security import generate
from support import serving, wait_for


@pytest.fixture
def mute():
    """A peer that completes the handshake, and then never answers."""
    with zmq.Context() as context, context.socket(zmq.ROUTER) as socket:
        socket.linger = 0
        socket.bind("tcp://127.0.0.1:*")
        yield socket


def silence(dealer, deadline=0.2):
    with pytest.raises(PeerError) as caught:
        dealer.ask(Status(), Report, deadline)
    return type(caught.value)


def test_a_late_node_is_told_from_one_that_is_gone(mute):
    with closing(Dealer(mute.last_endpoint.decode())) as dealer:
        wait_for(lambda: silence(dealer) is LateError)
        assert silence(dealer, 0.001) is LateError
        mute.close()
        wait_for(lambda: silence(dealer) is PeerError)
        assert silence(dealer) is PeerError


def test_an_idle_client_does_not_keep_dialling(mute, tmp_path):
    """Each failed handshake is an event, and unread events end up blocking the whole process."""
    public, secret = generate(tmp_path / "rig")
    endpoint = mute.last_endpoint.decode()
    with mute.get_monitor_socket(zmq.EVENT_ACCEPTED) as calls:
        with closing(Dealer(endpoint, key=secret, server_key=public)):
            assert calls.poll(20_000)
            calls.recv_multipart()
            time.sleep(0.3)
            assert not calls.poll(0)
        mute.disable_monitor()


THOUSAND = """
import sys
from flowjump.bridge.client.connection import Dealer
from flowjump.bridge.protocol.messages import PeerError, Report, Status

dealers = []
for _ in range(1100):
    dealers.append(Dealer(sys.argv[1]))
    dealers[-1].ask(Status(), Report)
print("connected", flush=True)
input()
for dealer in dealers:
    try:
        dealer.ask(Status(), Report, 0.0)
    except PeerError as error:
        assert "did not answer" in str(error), error
"""


def test_a_process_holds_a_thousand_connections_under_the_usual_limit_on_files():
    def usual():
        resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 8192))

    with (
        serving(preexec_fn=usual) as node,
        subprocess.Popen(
            [sys.executable, "-c", THOUSAND, node.endpoint],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            preexec_fn=usual,
        ) as plants,
    ):
        assert plants.stdout.readline() == b"connected\n"
        assert psutil.Process(node.pid).num_fds() > 1100
        node.kill()
        plants.communicate(b"\n", timeout=60)
    assert plants.returncode == 0
