"""A simulated oven behind an OPC UA server, as a PLC would offer it. Stop it with Ctrl-C.

Any OPC UA client can change the targets, or turn Oven.Enable off and set the heaters by hand.
"""

import asyncio
import logging
from contextlib import suppress
from itertools import count

import numpy as np
from asyncua import Server, ua

ENDPOINT = "opc.tcp://127.0.0.1:4840"
ZONES = ("Front", "Back")
GAINS = np.array([[2.2, 0.5], [0.7, 1.8]])  # K for each % of heat
ROOM, TIME_CONSTANT, SCAN = 20.0, 5.0, 0.1  # °C, s, s
WATCHDOG = 30  # scans without a heartbeat


async def main() -> None:
    server = Server()
    await server.init()
    server.set_endpoint(ENDPOINT)
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    namespace = await server.register_namespace("urn:flowjump:oven")
    oven = await server.nodes.objects.add_object(namespace, "Oven")

    async def variable(name, value, kind=ua.VariantType.Float, writable=True):
        node = await oven.add_variable(f"ns={namespace};s=Oven.{name}", name, value, kind)
        await node.set_writable(writable)
        return node

    temperatures = ROOM + GAINS @ [30.0, 30.0]
    sensors = [await variable(f"{zone}.Temperature", 0.0, writable=False) for zone in ZONES]
    heaters = [await variable(f"{zone}.Heater", 30.0) for zone in ZONES]
    await variable("Front.Target", 180.0)
    await variable("Back.Target", 160.0)
    await variable("Enable", True, ua.VariantType.Boolean)
    heartbeat = await variable("Heartbeat", 0, ua.VariantType.Int16)

    async with server:
        print(f"The oven is listening at {ENDPOINT}", flush=True)
        last_beat, silence = 0, WATCHDOG
        for scan in count():
            heat = np.array([await heater.read_value() for heater in heaters])
            temperatures += (ROOM + GAINS @ heat - temperatures) * SCAN / TIME_CONSTANT
            for sensor, temperature in zip(sensors, temperatures, strict=True):
                await sensor.write_value(float(temperature), ua.VariantType.Float)
            beat = await heartbeat.read_value()
            last_beat, silence = beat, silence + 1 if beat == last_beat else 0
            if scan % 20 == 0:
                print(
                    "{:5.1f} °C and {:5.1f} °C, from {:4.1f}% and {:4.1f}% of heat.".format(
                        *temperatures, *heat
                    ),
                    "The gateway is alive." if silence < WATCHDOG else "There is no heartbeat.",
                    flush=True,
                )
            await asyncio.sleep(SCAN)


if __name__ == "__main__":
    logging.getLogger("asyncua").setLevel(logging.ERROR)
    with suppress(KeyboardInterrupt):
        asyncio.run(main())
