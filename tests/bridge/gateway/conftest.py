from contextlib import ExitStack, closing

import pytest

from flowjump.bridge.gateway.fieldbus.interface import Credentials
from flowjump.bridge.gateway.fieldbus.options import ServerOptions
from flowjump.bridge.gateway.fieldbus.protocols import server_at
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
    """Connects a protocol's bus to a port on loopback, or to an address, until the test ends."""

    def connect(protocol, port, *tags, max_age=2.0, login=None, **options):
        scheme = {"Modbus": "modbus", "OpcUa": "opc.tcp", "Mqtt": "mqtt"}[protocol.__name__]
        url = f"{scheme}://127.0.0.1:{port}" if isinstance(port, int) else port
        server = server_at(url, 1.0, login or Credentials(), ServerOptions(**options))
        bus = protocol(server._replace(max_age=max_age), tags)
        stack.callback(bus.disconnect)
        bus.connect()
        return bus

    with ExitStack() as stack:
        yield connect
