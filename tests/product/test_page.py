"""The operator's page in a real browser. Every wait is for a state, and none for a time."""

import signal
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from selenium.webdriver.common.by import By

from flowjump.bridge import Client
from support import serving, wait_for

MARKUP = "<img src=x onerror=\"document.title='hacked'\"><b>漢字 & " + "x" * 60
# So long a period that the loop cannot count as stopped, however slow this machine is.
PERIOD = 3600.0
OVEN = {
    "format": 1,
    "duration": 100 * PERIOD,
    "period": PERIOD,
    "u0": [10.0],
    "model": {
        "type": "transfer-function",
        "inputs": [f"{MARKUP} [<i>kW</i>]"],
        "outputs": ["temperature [°C]"],
        "num": [2.0],
        "den": [PERIOD, 1.0],
    },
    "objective": {"type": "quadratic", "Q": 1.0, "y_ref": 110.0},
    "limits": {"u_min": 0.0, "u_max": 50.0},
    "optimizers": {"flow": {"algorithm": "gradient-flow"}},
}
INSPECT = """
return {
    overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
    injected: document.querySelectorAll("body :is(img, b, script)").length,
    foreign: performance.getEntriesByType("resource")
        .filter(({name}) => !name.startsWith(location.origin)).length,
};
"""


@pytest.fixture(scope="module")
def oven(tmp_path_factory):
    path = Path(tmp_path_factory.mktemp("page"), "oven.toml")
    path.write_text(tomli_w.dumps(OVEN), "utf-8")
    return path


@pytest.fixture(scope="module")
def node(oven):
    with serving(oven, "--page", ":0") as node:
        yield node


def steered(node, name, **options):
    """A client whose plant has come to rest: at the bound, unless it only advises."""
    client, u, y = Client(node.endpoint, name, timeout=60, raising=False, **options), 10.0, 20.0
    for k in range(60):
        (command,) = client.step(k * PERIOD, outputs=[y], inputs=[u])
        u = u if options else command
        y = 2 * u + (y - 2 * u) / np.e
    return client


def visit(browser, node, query="", width=1280, scheme="light"):
    metrics = {"width": width, "height": 1400, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    features = [{"name": "prefers-color-scheme", "value": scheme}]
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})
    browser.get(f"{node.hello['page']}/{query}")


def shows(browser, selector, *phrases):
    """Wait until the visible text of the elements has all of these."""
    script = """return [...document.querySelectorAll(arguments[0])]
        .filter(part => part.checkVisibility()).map(part => part.innerText).join(" ")"""
    wait_for(lambda: all(p in browser.execute_script(script, selector) for p in phrases), 120)


@pytest.mark.parametrize(("width", "scheme"), [(1280, "light"), (360, "dark")])
def test_it_shows_what_a_loop_does_and_why_and_keeps_text_as_text(browser, node, width, scheme):
    with steered(node, MARKUP):
        visit(browser, node, width=width, scheme=scheme)
        shows(browser, "#loops", MARKUP)
        browser.find_element(By.CSS_SELECTOR, "#loops a").click()
        shows(browser, "header", MARKUP, "AUTO")
        shows(browser, "[data-kind=output]", "100.0 °C", "set-point 110", "heading for 100.0")
        shows(browser, "[data-kind=input]", MARKUP, "50.00 <i>kW</i>", "at upper limit", "0 to 50")
        # The cost ½(2u − 110)² has the slope −20 at u = 50.
        shows(browser, "#holding", f"{MARKUP} ≤ 50", "\n20\n", "cost saved for 1 <i>kW</i> more")
        shows(browser, "#events", f"Opened: {MARKUP}", "Mode: auto")
        # The set-point, the measurement and the prediction.
        lines = "[data-kind=output] .trend path.js-line"
        wait_for(lambda: len(browser.find_elements(By.CSS_SELECTOR, lines)) == 3, 120)
        assert browser.execute_script(INSPECT) == {"overflow": 0, "injected": 0, "foreign": 0}


def test_a_fault_comes_first_in_the_list_and_shows_its_cause(browser, node):
    with steered(node, "a"), steered(node, "z") as broken:
        broken.step(60 * PERIOD, outputs=[np.nan], inputs=[50.0])
        visit(browser, node, width=360)
        shows(browser, "#loops li:first-child", "z", "fault", broken.fault)
        shows(browser, "#mode", "1 AT FAULT")
        visit(browser, node, "?loop=z", width=360)
        shows(browser, "#fault, #mode", "FAULT", broken.fault)
        shows(browser, "[data-kind=output]", "no reading")
        assert browser.execute_script(INSPECT)["overflow"] == 0


def test_advice_stands_beside_the_present_input(browser, node):
    with steered(node, "rig", advisory=True):
        visit(browser, node, "?loop=rig")
        shows(browser, "#mode", "ADVISORY")
        shows(browser, "[data-kind=input]", "10.00", "advice 50.00")
        shows(browser, "[data-kind=output]", "20.0 °C", "with the advice 100.0")


def test_it_is_stale_while_the_node_is_frozen_and_once_it_is_gone(browser, oven):
    with serving(oven, "--page", ":0") as node:
        steered(node, "rig").leave()
        visit(browser, node, "?loop=rig")
        # This browser's calendar is a day ahead of the node's.
        browser.execute_script("const now = Date.now; Date.now = () => now() + 864e5")
        for trouble in (signal.SIGSTOP, signal.SIGKILL):
            node.send_signal(signal.SIGCONT)
            shows(browser, "body:not(.stale) #mode", "AUTO")
            node.send_signal(trouble)
            shows(browser, "body.stale :is(#stale, #mode)", "NO LIVE DATA", "STALE")


def test_it_is_stale_when_the_loop_stops_stepping(browser):
    settings = {"algorithm": "gradient-flow", "period": 0.1, "u0": [0.0]}
    with serving("--page", ":0") as node, Client(node.endpoint, "rig", settings=settings):
        visit(browser, node, "?loop=rig")
        shows(browser, "body.stale :is(#stale, #mode)", "LOOP STOPPED", "STALE")
        visit(browser, node)
        shows(browser, "#loops", "stopped")
