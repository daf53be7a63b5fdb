"""Each kind of report in a real browser, wide and narrow."""

from pathlib import Path

import pytest

from flowjump.plants.progress import silent
from flowjump.scenarios import run, solve, stress, sweep
from flowjump.scenarios.papers import reproduce
from support import NOISE, bowl, lagged

HOSTILE = "<script>document.title='hacked'</script><b>$\\frac{$ 漢字 & " + "x" * 70
NAMED = {
    "description": HOSTILE,
    "optimizers": {HOSTILE: {"algorithm": "hand-2"}, "b": {"algorithm": "hhb"}},
}
PLANT = {"type": "static", "H": [1.0, 2.0], "inputs": [f"{HOSTILE} [{HOSTILE}]", "u"]}

REPORTS = {
    "run": lambda: run(
        lagged(plant=PLANT, disturbances=NOISE, limits={"u_max": 2.0, "y_max": 0.9}, **NAMED),
        transport="direct",
    ),
    "solve": lambda: solve(bowl([1.0, 4.0], duration=2.0, **NAMED)),
    "stress": lambda: stress(bowl([1.0], disturbances=NOISE, **NAMED), workers=1),
    "sweep": lambda: sweep(
        bowl([1.0], **NAMED),
        {"network.loss": "0:0.5", "description": [HOSTILE, "b"]},
        samples=25,
        workers=1,
    ),
    "reproduce": lambda: reproduce("kolarijani-2018", silent),
}

INSPECT = """
document.querySelectorAll("details").forEach(part => part.open = true);
return {
    overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
    cut: [...document.querySelectorAll(".wide")].filter(
        table => table.parentNode.scrollWidth > table.parentNode.clientWidth).length,
    widths: [...document.images].map(image => image.naturalWidth && image.clientWidth),
    injected: document.querySelectorAll("script, b").length,
    fetched: performance.getEntriesByType("resource").length,
    text: document.body.textContent,
};
"""


@pytest.mark.parametrize("kind", REPORTS)
def test_a_report_fits_shows_its_plots_and_keeps_text_as_text(browser, kind):
    page = REPORTS[kind]().save(Path("out")).resolve() / "report.html"
    for width in (1280, 375):
        metrics = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        browser.get(page.as_uri())
        seen = browser.execute_script(INSPECT)
        assert browser.title.startswith(f"flowjump {kind}")
        assert (seen["overflow"], seen["injected"], seen["fetched"]) == (0, 0, 0)
        assert width > 400 or seen["cut"] == 0
        assert len(seen["widths"]) >= 2
        assert min(seen["widths"]) > 300
        assert HOSTILE in seen["text"] or kind == "reproduce"
