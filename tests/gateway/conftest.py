from contextlib import closing

import pytest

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
