"""The catalogue: every built-in algorithm, under the name that scenarios and clients use."""

from ..algorithm import Algorithm
from .adaptive_averaging import AdaptiveAveraging
from .gradient_flow import GradientFlow
from .hand_1 import Hand1
from .hand_2 import Hand2
from .heavy_ball import HeavyBall
from .hessian_damping import HessianDamping
from .hhb import Hhb
from .hihb import Hihb
from .nesterov import HhbNes, HihbNes, Nesterov
from .nesterov_ode import NesterovOde
from .nesterov_strong import NesterovStrong
from .polyak import HhbPol, HihbPol, Polyak
from .projection_qp import ProjectionQp
from .restart import GradientRestart, SpeedRestart
from .structure_1 import Structure1
from .structure_2 import Structure2
from .structure_euler import Structure1Euler, Structure2Euler
from .uniting import Uniting

__all__ = ["ALGORITHMS"]

ALGORITHMS: dict[str, type[Algorithm]] = {
    "gradient-flow": GradientFlow,
    "heavy-ball": HeavyBall,
    "nesterov-ode": NesterovOde,
    "speed-restart": SpeedRestart,
    "gradient-restart": GradientRestart,
    "hessian-damping": HessianDamping,
    "adaptive-averaging": AdaptiveAveraging,
    "hand-1": Hand1,
    "hand-2": Hand2,
    "hhb": Hhb,
    "hihb": Hihb,
    "structure-1": Structure1,
    "structure-2": Structure2,
    "nesterov-strong": NesterovStrong,
    "uniting": Uniting,
    "polyak": Polyak,
    "nesterov": Nesterov,
    "hhb-pol": HhbPol,
    "hhb-nes": HhbNes,
    "hihb-pol": HihbPol,
    "hihb-nes": HihbNes,
    "structure-1-euler": Structure1Euler,
    "structure-2-euler": Structure2Euler,
    "projection-qp": ProjectionQp,
}
