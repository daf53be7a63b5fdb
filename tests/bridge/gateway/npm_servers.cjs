// An oven behind a server from npm, in which temperature = 2·heater + 10.
// Its arguments: LIBRARY PORT. Each line on standard input is JSON with new settings. The reply
// holds the heater's writes since the line before. It ends when standard input does.
const net = require("node:net");
const path = require("node:path");
const readline = require("node:readline");

const [library, port] = [process.argv[2], Number(process.argv[3])];
const host = "127.0.0.1";
const oven = { heater: 20, writes: [] };
const temperature = () => 2 * oven.heater + 10;

function heat(value) {
  oven.heater = value;
  oven.writes.push(value);
}

// Tenths, in input:0 and holding:10. Bit 3 of holding:1 is the switch.
async function modbusSerial() {
  const { ServerTCP } = require("modbus-serial");
  const vector = {
    getInputRegister: () => Math.round(10 * temperature()),
    getHoldingRegister: (address) => (address === 1 ? 0b1001 : Math.round(10 * oven.heater)),
    setRegister: (_, value) => heat(value / 10),
  };
  const server = new ServerTCP(vector, { host, port });
  await new Promise((ready) => server.on("initialized", ready));
  return () => ({});
}

// It reports as Tasmota does, with an array for the phases.
async function aedes() {
  const broker = require("aedes")();
  const report = () => {
    const payload = JSON.stringify({ ENERGY: { Power: [0, temperature()] }, heater: `${oven.heater}` });
    broker.publish({ topic: "oven/state", payload });
  };
  broker.on("publish", ({ topic, payload }) => {
    if (topic === "oven/set") {
      heat(Number(payload));
      report();
    }
  });
  setInterval(report, 50);
  await new Promise((ready) => net.createServer(broker.handle).listen(port, host, ready));
  return () => ({});
}

// The heater is element 1 of `heaters`, and the temperature element 0 of `temperatures`.
async function nodeOpcua() {
  const ua = require("node-opcua");
  const store = (name) =>
    new ua.OPCUACertificateManager({
      rootFolder: path.resolve(name),
      automaticallyAcceptUnknownCertificate: true,
    });
  const policies = ["None", "Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"];
  const server = new ua.OPCUAServer({
    port,
    host,
    hostname: host,
    serverCertificateManager: store("server"),
    userCertificateManager: store("users"),
    securityPolicies: policies.map((name) => ua.SecurityPolicy[name]),
  });
  await server.initialize();
  const { addressSpace, serverCapabilities } = server.engine;
  const array = (values) => ({
    dataType: "Double",
    arrayType: ua.VariantArrayType.Array,
    value: Float64Array.from(values),
  });
  const add = (name, value, valueRank) =>
    addressSpace.getOwnNamespace().addVariable({
      organizedBy: addressSpace.rootFolder.objects,
      browseName: name,
      nodeId: `s=${name}`,
      dataType: "Double",
      valueRank,
      value,
    });
  const temperatures = add("temperatures", array([temperature(), 0]), 1);
  const heaters = add("heaters", array([7, oven.heater, 9]), 1);
  for (const name of "abc") add(name, { dataType: "Double", value: 1 }, -1);
  const held = () => [...heaters.readValue().value.value];
  heaters.on("value_changed", () => {
    heat(held()[1]);
    temperatures.setValueFromSource(array([temperature(), 0]));
  });
  let policy;
  server.on("create_session", ({ channel }) => (policy = channel.securityPolicy.split("#")[1]));
  await server.start();
  const [listener] = server.endpoints;
  const endpoints = listener.endpointDescriptions();
  return ({ limits, offered }) => {
    Object.assign(serverCapabilities.operationLimits, limits);
    if (offered) {
      const isOffered = ({ securityPolicyUri, securityMode }) =>
        offered.includes(`${securityPolicyUri.split("#")[1]} ${ua.MessageSecurityMode[securityMode]}`);
      listener.endpointDescriptions = () => endpoints.filter(isOffered);
    }
    return { heaters: held(), policy, certificate: server.certificateFile };
  };
}

async function main() {
  const configure = await { "modbus-serial": modbusSerial, aedes, "node-opcua": nodeOpcua }[library]();
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const reply = { ...configure(JSON.parse(line)), writes: oven.writes.splice(0) };
    // node-opcua logs on standard output too.
    console.log(`REPLY ${JSON.stringify(reply)}`);
  }
  process.exit();
}

main();
