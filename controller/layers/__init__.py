"""The layers of an optimizer, in the order in which a sample passes through them."""

from typing import Any

from ..settings import Settings
from ..traits import Traits
from .command import Commanding
from .curvature import Hessian, Secant
from .estimators import ExtremumSeeking, LeastSquares, StepTest
from .exploration import Exploration
from .feedforward import Feedforward
from .governor import Governor
from .gradient import ChainRule, Maximization
from .input_limits import Confinement, FreeGradient
from .layer import Layer
from .learner import Learner
from .membership import Membership
from .multipliers import AugmentedLagrangian
from .preconditioner import Preconditioner
from .predictor import Predictor
from .projection import ProjectedGradient, Projection
from .stepping import Stepping

ESTIMATION: tuple[type[Layer[Any]], ...] = (
    StepTest,
    LeastSquares,
    ExtremumSeeking,
    Maximization,
    Feedforward,
    Predictor,
    Learner,
)
"""The first layers, which make of a sample what is known of the plant at rest."""

CHAIN: tuple[type[Layer[Any]], ...] = (
    *ESTIMATION,
    AugmentedLagrangian,
    ChainRule,
    Hessian,
    Secant,
    FreeGradient,
    ProjectedGradient,
    Preconditioner,
    Exploration,
    Stepping,
    Projection,
    Confinement,
    Commanding,
    Governor,
)


def traits_of(settings: Settings) -> Traits:
    """What the layers that these settings ask for need, and do."""
    traits = Traits()
    for kind in CHAIN:
        traits = kind.declare(settings, traits)
    return Membership.declare(settings, traits)
