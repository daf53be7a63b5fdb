"""The names of a plant's variables, before the rest of its scenario has been read."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

from msgspec.structs import replace

from ....plants.black_box.user_class import UserPlant
from ....plants.plant import Plant
from ...data.folder import Folder
from ...spec.errors import at
from ...spec.frames import Frames, Names
from ...spec.keys import Keys, changed, checked
from ...spec.plants.base import Labelled
from ...spec.validation import plain
from ...spec.values import Reader
from .control_task import ControlTask, setup_of


def frames_for(keys: Keys, changes: Mapping[str, Any], folder: Folder) -> Frames:
    """What resolves the pandas objects among these changes to a scenario's keys."""
    scratch = Folder(folder.path)
    scratch.used.update(folder.used)

    def draft(names: Names) -> Keys:
        resolved = Frames(scratch, names, keys).resolved(changes)
        return changed(keys, resolved) if keys else dict(plain(resolved))

    return Frames(folder, _Variables(draft, Reader(scratch)).names, keys)


class _Variables:
    """Builds the plant only if it is asked, since most scenarios have no labels to match."""

    def __init__(self, draft: Callable[[Names], Keys], read: Reader) -> None:
        self._draft, self._read = draft, read

    def names(self, side: str) -> list[str]:
        learnt = side == "outputs" and isinstance(self._plant, UserPlant)
        return [each.name for each in getattr(self._stepped if learnt else self._plant, side)]

    @cached_property
    def _plant(self) -> Plant:
        document = checked(self._draft(lambda side: []))
        with at(document.plant_key):
            plant = document.plant.build(setup_of(document, self._read))
            if isinstance(plant, UserPlant) and isinstance(document.plant, Labelled):
                plant.outputs = ()
                replace(document.plant, outputs=None).labelled(plant)
        return plant

    @cached_property
    def _stepped(self) -> Plant:
        """A user's class shows its outputs only in a step, which needs an input that it accepts."""
        keys = self._draft(lambda side: [] if side == "outputs" else self.names(side))
        bare = {
            "objective": {"type": "quadratic", "r": [0.0] * len(self._plant.inputs)},
            "limits": {k: v for k, v in keys.get("limits", {}).items() if k.startswith("u_")},
        }
        return ControlTask(checked(keys | bare), self._read).plant
