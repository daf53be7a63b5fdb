from contextlib import ExitStack, closing

import pytest

from flowjump.bridge.gateway.fieldbus.interface import Server
from gateway_support import Plc, certificate


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    return {name: certificate(folder / name) for name in ("server", "gateway", "stranger")}


@pytest.fixture(scope="session")
def _modbus():
    with closing(Plc("modbus")) as plc:
        yield plc


@pytest.fixture(scope="session")
def _opcua(certificates):
    own, key = certificates["server"]
    with closing(Plc("opc.tcp", certificate=own, key=key)) as plc:
        yield plc


@pytest.fixture
def modbus(_modbus):
    _modbus.set(reset=True)
    return _modbus


@pytest.fixture
def opcua(_opcua):
    _opcua.set(reset=True)
    return _opcua


@pytest.fixture
def mqtt():
    with closing(Plc("mqtt")) as plc:
        yield plc


@pytest.fixture
def connected():
    """Connects a protocol's bus to a port on loopback, until the test ends."""

    def connect(protocol, port, *tags, max_age=2.0):
        scheme = {"Modbus": "modbus", "OpcUa": "opc.tcp", "Mqtt": "mqtt"}[protocol.__name__]
        url = f"{scheme}://127.0.0.1:{port}"
        bus = protocol(Server(url, scheme, "127.0.0.1", port, max_age), tags)
        stack.callback(bus.disconnect)
        bus.connect()
        return bus

    with ExitStack() as stack:
        yield connect
