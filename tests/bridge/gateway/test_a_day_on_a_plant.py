"""The command, through each protocol's real server. The optimum is heater = (target − 10)/2."""

import signal

import pytest

from gateway_support import assert_within_limits, gateway_file, running
from support import wait_for

BAD = {"modbus": "exception 4", "opcua": "UncertainSensorNotAccurate", "mqtt": "holds no number"}


def settle(plc, heater):
    wait_for(lambda: abs(plc["heater"] - heater) < 0.3)


def assert_nothing_is_written(plc, gateway, fault):
    gateway.until("fault", fault, periods=3)
    before = plc.writes()
    gateway.until("fault", fault, periods=4)
    assert plc.writes() == before


@pytest.mark.parametrize("protocol", BAD)
def test_the_loop_survives_it(protocol, request):
    plc = request.getfixturevalue(protocol)
    index = plc["namespace"]
    file = gateway_file(
        plc.url,
        # A server that is polled may well be steady, so it is stale only when asked.
        output=None if protocol == "mqtt" else {"max_age": 2.0},
        input={"tag": f"ns={index};s=heater"} if protocol == "opcua" else None,
        enable=plc.tags["enable"],
        heartbeat=plc.tags["beat"],
        set_points={"temperature": plc.tags["target"]},
    )
    with running(file) as gateway:
        settle(plc, 50.0)
        assert_within_limits(20.0, plc.writes("heater"))
        assert plc.writes("beat")[:3] == [1, 2, 3]

        for trouble, fault in (("bad", BAD[protocol]), ("frozen", "is stale")):
            plc.set(**{trouble: True})
            assert_nothing_is_written(plc, gateway, fault)
            plc.set(**{trouble: False})
            gateway.until("auto")

        plc.set(enable=0)
        gateway.until("manual", periods=3)
        plc.set(heater=80.0, target=130.0)
        commands, beats = len(plc.writes("heater")), len(plc.writes("beat"))
        wait_for(lambda: gateway.until("manual")["inputs"] == {"heater": 80.0})
        wait_for(lambda: len(plc.writes("beat")) > beats)
        assert len(plc.writes("heater")) == commands
        plc.set(enable=1)
        settle(plc, 60.0)
        assert_within_limits(80.0, plc.writes("heater")[commands:])

        plc.close()
        gateway.until("fault", plc.url)
        # The PLC comes back cold, and under OPC UA with its namespaces in another order.
        plc.start(heater=5.0, target=70.0, namespace=index + 1)
        settle(plc, 30.0)
        assert_within_limits(5.0, plc.writes("heater"))

        gateway.process.send_signal(signal.SIGINT if protocol == "mqtt" else signal.SIGTERM)
        assert gateway.process.wait(60) == 0
        assert gateway.log[-1]["event"] == "stopped"
        *_, last = (line["commands"] for line in gateway.log if line.get("commands"))
        wait_for(lambda: plc["heater"] == pytest.approx(last["heater"], abs=1e-3))
