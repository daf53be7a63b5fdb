import numpy as np
import pytest

from flowjump.controller import ALGORITHMS, Measurement, State
from flowjump.controller.certificates import certify, lmi
from flowjump.scenarios.papers.le_teel import tunings
from support import cli, cli_json

# L, tuning: Nesterov; HHB-Nes as printed; sound, for law (15); the worst seen on quadratics.
RATES = {
    (10, "mistuned"): (0.9711, 0.9456, 0.9642, 0.828),
    (10, "tuned"): (0.8226, 0.8977, 0.8538, 0.684),
    (100, "mistuned"): (0.9952, 0.9942, 0.9943, 0.952),
    (100, "tuned"): (0.9486, 0.9900, 0.9850, 0.901),
}


@pytest.mark.parametrize(("lipschitz", "tuning"), RATES)
def test_reference_rates(lipschitz, tuning):
    def rho(name, form="sound"):
        return certify(name, 1.0, lipschitz, form=form, **tunings(lipschitz)[tuning]).rho

    *certified, seen = RATES[lipschitz, tuning]
    assert [
        rho("nesterov"),
        rho("hhb-nes", "printed"),
        rho("hhb-nes", "paper-law"),
    ] == pytest.approx(certified, abs=1e-4)
    assert seen < rho("hhb-nes") < certified[2] + 1e-4


@pytest.mark.parametrize("step", [0.05, 2 / 11, 0.19])
def test_gradient_descent_has_its_closed_form_rate(step):
    rho = certify("polyak", 1.0, 10.0, step=step, beta=0.0).rho
    assert rho == pytest.approx(max(1 - step, abs(1 - 10 * step)), abs=1e-4)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "name", ["polyak", "nesterov", "hhb-pol", "hhb-nes", "hihb-pol", "hihb-nes"]
)
def test_the_certified_function_falls_at_every_step_of_the_law_that_runs(name, seed):
    rng = np.random.default_rng(seed)
    lipschitz = rng.uniform(2, 12)
    parameters = {
        "step": rng.uniform(0.3, 1) / lipschitz,
        "beta": rng.uniform(0.5, 0.95) if "nes" in name else rng.uniform(0.1, 0.3),
    }
    parameters |= {"beta_low": parameters["beta"] / 2} if "hihb" in name else {}
    certificate, algorithm = (
        certify(name, 1.0, lipschitz, **parameters),
        ALGORITHMS[name](**parameters),
    )
    # Costs that are not quadratic: each coordinate has another curvature on either side of zero.
    left, right = rng.choice([1, lipschitz, (1 + lipschitz) / 2], (2, 2000, 3))

    def gradient(x):
        return np.where(x < 0, left, right) * x

    def lyapunov(z):
        state = np.stack([z.x, z.v])
        quadratic = np.einsum("irn,ij,jrn->r", state, np.array(certificate.P), state)
        return certificate.a * np.vecdot(gradient(z.x), z.x) / 2 / lipschitz + quadratic

    z = State.at_rest(rng.standard_normal((2000, 3)))._replace(v=rng.standard_normal((2000, 3)))
    for _ in range(30):
        before, m = lyapunov(z), Measurement(gradient(algorithm.probe(z)))
        if (guard := algorithm.guard(z, m)) is not None:
            z = algorithm.jump(z, m).where(guard > 0, z)
        z = algorithm.advance(z, m, 1.0)
        assert np.all(lyapunov(z) <= certificate.rho**2 * before * (1 + 1e-9))


def test_a_solvers_wrong_answer_is_no_certificate():
    stack = np.array([np.diag([-1.0, 1e-9])])
    assert lmi.verified(["a"], np.ones(1), [stack]) is None
    assert lmi.verified(["a"], np.ones(1), [-np.abs(stack)]).eigenvalue == -1e-9


def test_equal_mu_and_lipschitz():
    assert certify("hhb-nes", 2.0, 2.0, step=0.25, beta=0.0).rho == pytest.approx(0.5, abs=2e-3)


def test_the_command_says_where_there_is_no_certificate():
    common = ("certify", "--mu", 1, "--lipschitz", 10)
    assert cli_json(*common, "--algorithm", "nesterov", "--step", 0.3, "--beta", 0.9)["rho"] is None
    assert "infeasible" in cli(*common, "--algorithm", "hhb", "--damping", 2).stdout
    assert "did you mean 'hhb-nes'" in cli(*common, "--algorithm", "hbb-nes", status=2).stderr
