"""How far a step may rely on what has been learnt."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array

RADIUS = 0.06
"""The share of their ranges that the inputs travel in a lag: a quarter in a settling time."""

# The share of the room to an output's limit that one lag's travel may use.
_USABLE = 0.6
# On a limit the radius shrinks to this share, until moves are predicted to so much of their effect.
_ALONG_A_LIMIT, _ACCURATE = 0.25, 0.05


class Forecast(NamedTuple):
    """The outputs, as the learnt model has them.

    Attributes:
        predicted, deviation: at rest under the algorithm's inputs, and the error to expect of that.
        settled: at rest, if the inputs stayed where the plant has followed them to.
        distance: between those two inputs, in ranges.
    """

    present: Array
    settled: Array
    predicted: Array
    deviation: Array
    distance: Array


class Approach(NamedTuple):
    """A cautious way to the limits of outputs that have these `swings`."""

    low: Array
    high: Array
    swings: Array

    def allowed(self, outputs: Forecast, economic: Array) -> tuple[tuple[Array, Array], Array]:
        """The least and the greatest change of the prediction, and the share of the radius left.

        Only as far as the task is `economic` are the limits backed off, by one deviation.
        """
        present, settled, predicted, deviation, distance = outputs
        rooms = np.minimum(settled, present) - self.low, self.high - np.maximum(settled, present)
        usable = 1 - (1 - _USABLE) * economic
        below, above = (np.minimum(room, usable * room) - economic * deviation for room in rooms)
        # Between two limits the back-offs may overlap, and then they meet halfway.
        overlap = np.minimum(below + above, 0.0) / 2
        below, above = below - overlap, above - overlap
        accuracy = _ACCURATE * self.swings * distance / (deviation + 1e-150)
        near = np.minimum(*rooms) / (2 * RADIUS * self.swings + 1e-150)
        pace = np.maximum(near, _ALONG_A_LIMIT * np.maximum(accuracy, 1.0)).min(-1, keepdims=True)
        least = settled - predicted - below
        return (least, np.maximum(settled - predicted + above, least)), np.minimum(pace, 1.0)
