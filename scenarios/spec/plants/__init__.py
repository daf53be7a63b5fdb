"""The [plant] table."""

from typing import Any

from ....plants.libraries import systems
from ....plants.plant import Plant
from .benchmarks import GasLiftSpec, QuadrupleTankSpec, WilliamsOttoSpec
from .external import FmuSpec, PythonSpec
from .grid import GridSpec
from .linear import StateSpaceSpec, StaticSpec, TransferFunctionSpec

AnyPlant = (
    StaticSpec
    | StateSpaceSpec
    | TransferFunctionSpec
    | PythonSpec
    | QuadrupleTankSpec
    | WilliamsOttoSpec
    | GasLiftSpec
    | GridSpec
    | FmuSpec
)


def plant_table(plant: Any, period: float) -> dict[str, Any]:
    """The table for a Python object. A linear system becomes its matrices, which can be saved."""
    is_system = systems.is_system(plant)
    if not (is_system or callable(plant) or isinstance(plant, Plant)):
        raise ValueError(
            f"must be a table, a python-control system or a class, not a {type(plant).__name__} "
            "object. Each run makes an instance of its own. A scipy.signal system will do too"
        )
    linear = systems.matrices(plant) if is_system else None
    if linear is None:
        return {"type": "python", "source": plant}
    labels = systems.labels(plant)
    if len(linear[0]) == 0:
        return {"type": "static", "H": linear[3], **labels}
    dt = systems.sample_time(plant, period)
    return {"type": "state-space", **dict(zip("ABCD", linear, strict=True)), "dt": dt, **labels}
