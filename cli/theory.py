"""tune, certify and reproduce."""

import json
from enum import StrEnum
from typing import Annotated

from typer import Argument, Option

from .options import Force, Json, Out, ScenarioName
from .output import deliver, destination, working
from .simulate import load


class Form(StrEnum):
    sound = "sound"
    paper = "paper-law"
    printed = "printed"


def tune(scenario: ScenarioName, as_json: Json = False) -> None:
    """Find each optimizer's largest stable gain, and recommend parameters."""
    from ..scenarios.lab.tuning.gain_tuning import tune
    from ..scenarios.results.reports.tuning_text import as_text
    from ..scenarios.scenario import plan_of

    with working() as progress:
        found = tune(plan_of(load(scenario)), progress)
    print(json.dumps(found, indent=2, allow_nan=False) if as_json else as_text(found))


def certify(
    algorithm: Annotated[
        str,
        Option(
            metavar="NAME", help="polyak, nesterov, hhb-pol, hhb-nes, hihb-pol, hihb-nes, or hhb."
        ),
    ],
    mu: Annotated[float, Option(metavar="M", help="The cost's least curvature.")],
    lipschitz: Annotated[float, Option(metavar="L", help="Its greatest curvature.")],
    step: Annotated[float | None, Option(metavar="H", help="The step.")] = None,
    beta: Annotated[float | None, Option(metavar="B", help="The momentum.")] = None,
    beta_low: Annotated[
        float | None, Option(metavar="B", help="The momentum uphill, for hihb-pol and hihb-nes.")
    ] = None,
    damping: Annotated[float | None, Option(metavar="K", help="The damping, for hhb.")] = None,
    form: Annotated[
        Form,
        Option(
            help="For hhb-nes and hihb-nes: the law that flowjump runs, "
            "the paper's law, or LMI (25) as printed."
        ),
    ] = Form.sound,
    as_json: Json = False,
) -> None:
    """Certify a convergence rate by a linear matrix inequality."""
    import msgspec

    from ..scenarios.spec.errors import extra

    with extra("certify"):
        from ..controller.certificates import certify

    with working():
        found = certify(
            algorithm,
            mu,
            lipschitz,
            step=step,
            beta=beta,
            beta_low=beta_low,
            damping=damping,
            form=form.value,
        )
    print(msgspec.json.encode(found).decode() if as_json else found.statement)


def reproduce(
    paper: Annotated[
        str | None,
        Argument(
            metavar="[PAPER]",
            help="poveda-li, le-teel, kolarijani-2018, kolarijani-2020 or uniting; by default all.",
        ),
    ] = None,
    out: Out = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Redo the papers' examples and figures, and compare."""
    from ..scenarios.papers import reproduce

    folder = destination(
        out, paper if paper and paper.replace("-", "").isalnum() else "papers", force
    )
    with working() as progress:
        result = reproduce(paper, progress)
    deliver(result, folder, as_json=as_json, force=force)
