"""`flowjump plant` on a clock of the test's, so that a busy machine cannot make it late."""

from unittest.mock import patch

from typer.testing import CliRunner

from flowjump.bridge import Client
from flowjump.cli.app import app
from flowjump.scenarios import realtime
from flowjump.scenarios.simulation import wall_clock


class SimulatedTime:
    """Time passes only while the plant sleeps, or when a test adds to `now`.

    Attributes:
        asked: when the plant asked the node for each command.
    """

    def __init__(self, before_step=lambda clock, client: None):
        self.now, self.asked, self._before_step = 0.0, [], before_step

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds

    def run(self, *arguments, status=0):
        """The command, in this process. Its node is a real one, and may take its time to answer."""
        clock = self

        class Patient(Client):
            def __init__(self, *arguments, **options):
                super().__init__(*arguments, **options | {"timeout": 60})

            def step(self, t, **measured):
                clock.asked.append(clock.now)
                clock._before_step(clock, self)
                return super().step(t, **measured)

        with patch.object(wall_clock, "time", self), patch.object(realtime, "Client", Patient):
            done = CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)
        assert done.exit_code == status, done.output
        return done
