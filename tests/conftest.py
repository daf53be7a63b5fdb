import signal

import pytest

from flowjump.bridge.client import connection

# A shell's background job ignores Ctrl-C, and so would every process that a test interrupts.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_repeats(monkeypatch):
    """A client repeats a request whose reply is late, and the node counts and logs each refusal."""
    monkeypatch.setattr(connection, "_FIRST_WAIT", 60.0)
