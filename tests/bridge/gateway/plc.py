"""One small PLC behind any of the three protocols. Its arguments: PROTOCOL PORT STATE.

The temperature is 2·heater + 10, with a flicker that shows that its sensor is alive. Each line on
standard input is JSON that changes the state. The reply is that state, and what clients wrote.
"""

import asyncio
import gc
import json
import sys
from datetime import UTC, datetime, timedelta
from itertools import count

NAMES = ("temperature", "enable", "target", "position", "heater", "fan", "beat")
WRITABLE = ("heater", "fan", "beat")
STATE = {"temperature": 0.0, "enable": 1, "target": 110.0, "position": 0.0, "heater": 20.0}
STATE |= {"fan": 0.0, "beat": 0, "bad": False, "frozen": False, "locked": False, "jammed": False}
STATE |= {"raw": {}, "age": 0}
state, writes = STATE | {"namespace": 2}, []


def written(name, value):
    state[name] = value
    writes.append([name, value])


async def modbus(port):
    """Tenths, from holding:0 and holding:10 on. `raw` is what unit 7 holds."""
    from pymodbus.constants import ExcCodes
    from pymodbus.server import ModbusTcpServer
    from pymodbus.simulator import DataType, SimData, SimDevice

    names = dict(zip((0, 1, 2, 3, 10, 11, 12), NAMES, strict=True))

    scale = dict.fromkeys(NAMES, 10) | {"enable": 1, "beat": 1}

    async def plant(function, start, address, size, registers, values):
        name = names.get(address)
        if (name == "temperature" and state["bad"]) or (
            name == "fan" and values and state["locked"]
        ):
            return ExcCodes.DEVICE_FAILURE
        if function in (1, 2):
            registers[0] = 8 * state["enable"]  # Bit 3.
        elif values and function == 5:
            written("coil", values[0])
        elif values:
            written(name, (values[0] - 2**16 * (values[0] >= 2**15)) / scale[name])
        elif name:
            registers[address] = round(state[name] * scale[name]) % 2**16
        return None

    async def memory(function, start, address, size, registers, values):
        if values:
            writes.append([address, values])
        registers[:40] = [state["raw"].get(str(i), 0) for i in range(40)]

    def device(unit, action):
        bits = [[SimData(0, count=16, values=False, datatype=DataType.BITS)] for _ in "cd"]
        words = [[SimData(0, count=40, datatype=DataType.REGISTERS)] for _ in "hi"]
        return SimDevice(unit, (*bits, *words), action=action)

    server = ModbusTcpServer([device(1, plant), device(7, memory)], address=("127.0.0.1", port))
    await server.serve_forever(background=True)
    return lambda changed: asyncio.sleep(0)


async def opcua(port):
    from asyncua import Server, ua
    from asyncua.common.callback import CallbackType
    from asyncua.crypto.permission_rules import User, UserRole

    class Users:
        def get_user(self, iserver, username=None, password=None, certificate=None):
            known = (username, password) in ((None, None), ("operator", "s3cret-word"))
            return User(UserRole.User) if known else None

    server = Server(user_manager=Users())
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    kinds = ua.SecurityPolicyType
    server.set_security_policy([kinds.NoSecurity, kinds.Basic256Sha256_SignAndEncrypt])
    await server.load_certificate(state["certificate"])
    await server.load_private_key(state["key"])
    for i in range(2, state["namespace"]):
        await server.register_namespace(f"urn:other:{i}")
    index, nodes = await server.register_namespace("urn:plc"), {}
    types = dict.fromkeys(NAMES, ua.VariantType.Float)
    types |= {"enable": ua.VariantType.Boolean, "beat": ua.VariantType.Byte}
    for name in NAMES:
        nodes[name] = await server.nodes.objects.add_variable(
            f"ns={index};s={name}", name, state[name], types[name]
        )
        await nodes[name].set_writable(name in WRITABLE)

    def note(event, _):
        for item, status in zip(
            event.request_params.NodesToWrite, event.response_params, strict=True
        ):
            if event.is_external and status.is_good():
                written(item.NodeId.Identifier, item.Value.Value.Value)

    async def show(changed):
        if "locked" in changed:
            await nodes["fan"].set_writable(not state["locked"])
        for name in nodes.keys() & changed:
            bad = name == "temperature" and state["bad"]
            status = ua.StatusCode(ua.StatusCodes.UncertainSensorNotAccurate if bad else 0)
            stamp = datetime.now(UTC) - timedelta(seconds=state["age"])
            await nodes[name].write_value(
                ua.DataValue(ua.Variant(state[name], types[name]), status, stamp)
            )

    server.subscribe_server_callback(CallbackType.PostWrite, note)
    await server.start()
    return show


async def mqtt(port):
    """It reports as JSON on plc/state, and takes each command on a topic of its own."""
    from paho.mqtt.client import CallbackAPIVersion, Client

    client, ready = Client(CallbackAPIVersion.VERSION2), asyncio.Event()
    loop = asyncio.get_running_loop()
    client.on_connect = lambda *_: client.subscribe("plc/set/+")
    client.on_subscribe = lambda *_: loop.call_soon_threadsafe(ready.set)
    client.on_message = lambda _, __, message: loop.call_soon_threadsafe(
        written, message.topic.split("/")[-1], json.loads(message.payload)
    )
    client.connect("127.0.0.1", port)
    client.loop_start()
    await ready.wait()

    async def show(changed):
        report = {name: state[name] for name in ("heater", "target")}
        if "temperature" in changed:
            report["temperature"] = None if state["bad"] else state["temperature"]
        client.publish("plc/state", json.dumps(report))
        if "enable" in changed:
            client.publish("plc/enable", "ON" if state["enable"] else "OFF", retain=True)

    return show


async def scan(show):
    for i in count():
        if not state["jammed"]:
            state["position"] = state["heater"]
        if not state["frozen"]:
            state["temperature"] = 2 * state["position"] + 10 + 0.1 * ((i % 7 + i % 3) % 3 - 1)
        await show({"position"} if state["frozen"] else {"position", "temperature"})
        await asyncio.sleep(0.02)


async def main(protocol, port, first):
    state.update(json.loads(first))
    show = await {"modbus": modbus, "opc.tcp": opcua, "mqtt": mqtt}[protocol](int(port))
    state["temperature"] = 2 * state["heater"] + 10
    await show(state.keys())
    scanning = asyncio.create_task(scan(show))
    while line := await asyncio.to_thread(sys.stdin.readline):
        changes = json.loads(line)
        if changes.pop("reset", False):
            changes = STATE | {"temperature": 50.0, "position": 20.0} | changes
            writes.clear()
        state.update(changes)
        if changes:
            await show(changes.keys())
        print(json.dumps({"state": state, "writes": writes}), flush=True)
    scanning.cancel()


if __name__ == "__main__":
    # The collector nearly doubles the time that asyncua's server takes to start.
    gc.disable()
    asyncio.run(main(*sys.argv[1:]))
