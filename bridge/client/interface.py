"""The client that connects a real plant to a node: sockets around a `Supervisor`."""

import logging
import time
from collections.abc import Mapping
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any, Self, TypeVar

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from ...controller.arrays import Array
from ...controller.objectives import Quadratic
from ...controller.settings import Settings, require
from ..protocol.messages import Measure, Open, PeerError, RefusedError
from .connection import DEADLINE, Dealer
from .labels import LabelOrder
from .session import Session, converse, usual_timeout
from .supervision.diagnostics import Diagnostics
from .supervision.status import Status
from .supervision.supervisor import Policy, Supervisor

T = TypeVar("T")

_log = logging.getLogger("flowjump")


class Client:
    """One loop on a node. Call `step` once a period, and apply what it returns.

    Args:
        endpoint: the node's address, such as "tcp://127.0.0.1:5555".
        name: the loop's name. A loop that is already open under it is rejoined.
        settings: the optimizer, from `Scenario.settings` or as a mapping (docs/protocol.md).
        objective: Q, R, y_ref and so on, if the node is to form the gradient from outputs.
        optimizer: which of a node's pinned optimizers to use; by default its first.
        key: this client's .key_secret file.
        server_key: the node's .key file.
        timeout: the longest that a step may take; by default half a period, and at most 1 s.
        safe: where to move while there is no new command; by default the last one is held.
        grace: how many such steps in a row hold the command before it moves to `safe`. By
            default 3 for late replies and refused readings, and none for a node that is gone.
        raising: false for `step` to return a command, and not raise, when a reading is refused.
        replace: to take over the loop of this name, even if it has other settings.
        advisory: the plant follows someone else, and `step` only says what it would command.

    Attributes:
        command: the command in force.
        fault: what was wrong in the last step, or None.
        answered: whether the node answered the last step. It may have, despite a fault.
        jumped: whether the optimizer reset in the last step.
        switching: its share of the guard in the last step, if nodes coordinate, and else 0.
    """

    def __init__(
        self,
        endpoint: str,
        name: str,
        *,
        settings: Settings | Mapping[str, Any] | None = None,
        objective: Mapping[str, Any] | None = None,
        optimizer: str | None = None,
        key: Path | str | None = None,
        server_key: Path | str | None = None,
        timeout: float | None = None,
        safe: ArrayLike | None = None,
        grace: int | None = None,
        raising: bool = True,
        replace: bool = False,
        advisory: bool = False,
    ) -> None:
        if grace is not None and not grace >= 0:
            raise ValueError(f"grace: must be zero or more periods, not {grace}")
        self._labels = labels = LabelOrder(name)
        settings, objective = labels.all_ordered(settings), labels.all_ordered(objective)
        given = _converted(settings, Settings), _converted(objective, Quadratic)
        self._session = Session(Open(name, *given, optimizer, replace), time.time)
        self._dealer = Dealer(endpoint, key=key, server_key=server_key)
        try:
            self.command: Array = converse(self._dealer, self._session.join(), DEADLINE)
            if names := self._session.names:
                labels.name(inputs=names.inputs, outputs=names.outputs, loads=names.loads)
            policy = Policy(_array(labels.ordered("safe", safe)), grace, advisory)
            require("safe", policy.safe, self.command.shape)
        except BaseException:
            self._dealer.close()
            raise
        if self._session.dropped:
            _log.warning("loop %r: %s", name, self._session.dropped)
        self._supervisor = Supervisor(self._session, policy, self.command.copy())
        self._timeout = usual_timeout(self._session.settings.period) if timeout is None else timeout
        self._name, self._raising, self._closed = name, raising, False
        self.fault: str | None = None
        self.answered = self.jumped = False
        self.switching = 0.0

    @property
    def mode(self) -> str:
        """After the last step: "auto", "manual" if any input is, "fault" or "advisory"."""
        return self._supervisor.mode

    @property
    def status(self) -> dict[str | int, Status]:
        """After the last step, by each variable's name, or else by its index with inputs first.

        An input is "auto", "low", "high", "manual", "stuck" or "lost". An output is "good", "low",
        "high", "predicted" or "bad". Any measured loads come last, as "good" or "bad".
        """
        sides = self._supervisor.status
        names: list[str | int] = []
        for own, statuses in zip(self._labels.names.values(), sides, strict=False):
            fits = len({*names, *own}) == len(names) + len(own) == len(names) + len(statuses)
            names += own if fits else range(len(names), len(names) + len(statuses))
        return dict(zip(names, chain(*sides), strict=True))

    @property
    def adjustments(self) -> dict[str, Array]:
        """What `retarget` and `limit` have set on the loop, by this client or an earlier one."""
        return {name: value.copy() for name, value in self._session.adjustments.items()}

    def step(
        self,
        t: float,
        *,
        gradient: ArrayLike | None = None,
        outputs: ArrayLike | None = None,
        cost: float | None = None,
        inputs: ArrayLike | None = None,
        output_gradient: ArrayLike | None = None,
        sensitivity: ArrayLike | None = None,
        manual: ArrayLike = False,
        loads: ArrayLike | None = None,
        summed: float | None = None,
        timeout: float | None = None,
    ) -> Array:
        """The next command, given the measurement at time t, in seconds.

        `inputs` is what the plant really has. `manual` says that the operator sets them: all, or
        those that a mask picks. `loads` are the model's `measured` ones. `summed` is the sum of
        all nodes' last `switching`, if they coordinate. `timeout` is for this step alone.

        A silent node raises nothing, and a measurement that is refused raises RefusedError. Both
        set `fault`, and may move `command`.
        """
        ordered = self._labels.ordered
        measure = Measure(
            self._name,
            0,
            float(t),
            _array(ordered("gradient", gradient)),
            _array(ordered("inputs", inputs)),
            _array(ordered("outputs", outputs)),
            _array(ordered("output_gradient", output_gradient)),
            None if cost is None else float(cost),
            _array(ordered("sensitivity", sensitivity)),
            None if summed is None else float(summed),
            loads=_array(ordered("loads", loads)),
        )
        supervisor = self._supervisor
        # A program may have told the client what is in force by setting this.
        supervisor.command = np.array(self.command, dtype=float, ndmin=1)
        try:
            diagnostics = Diagnostics(
                None if manual is False else _array(ordered("manual", manual))
            )
            seconds = self._timeout if timeout is None else timeout
            converse(self._dealer, supervisor.step(measure, diagnostics), seconds)
        except RefusedError:
            if self._raising:
                raise
        finally:
            if supervisor.fault and not self.fault:
                state = "is at fault" if supervisor.answered else "has no new command"
                _log.warning("loop %r %s: %s", self._name, state, supervisor.fault)
            self.command = supervisor.command.copy()
            self.fault, self.jumped = supervisor.fault, supervisor.jumped
            self.answered, self.switching = supervisor.answered, supervisor.switching
        return self.command.copy()

    def retarget(
        self,
        *,
        y_ref: ArrayLike | None = None,
        u_ref: ArrayLike | None = None,
        q: ArrayLike | None = None,
        r: ArrayLike | None = None,
    ) -> None:
        """Change the objective's set-points or prices, from the next step on.

        If the node refuses them, that step raises RefusedError, and the old ones stay in force.
        """
        self._session.adjust(**self._given(y_ref=y_ref, u_ref=u_ref, q=q, r=r))

    def limit(
        self,
        *,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        rate: ArrayLike | None = None,
        y_min: ArrayLike | None = None,
        y_max: ArrayLike | None = None,
        rate_down: ArrayLike | None = None,
    ) -> None:
        """Change limits, as `retarget` does set-points. They must lie within any pinned ones."""
        bounds = self._given(u_min=u_min, u_max=u_max, y_min=y_min, y_max=y_max)
        self._session.limit(**bounds, **self._given(rate=rate, rate_down=rate_down))

    def close(self) -> None:
        """End the loop on the node. If the node is silent, it will expire there instead."""
        self._end(keep=False)

    def leave(self) -> None:
        """Disconnect, but keep the loop on the node for the next client to resume."""
        self._end(keep=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        """After an exception the plant still has the last command, so the loop must outlive it."""
        self._end(keep=kind is not None)

    def _given(self, **values: ArrayLike | None) -> dict[str, Array]:
        ordered = self._labels.all_ordered(values).items()
        return {name: array for name, value in ordered if (array := _array(value)) is not None}

    def _end(self, keep: bool) -> None:
        if self._closed:
            return
        self._closed = True
        with suppress(PeerError):
            converse(self._dealer, self._session.close(keep), max(self._timeout, 0.5))
        self._dealer.close()


def _array(value: ArrayLike | None) -> Array | None:
    return None if value is None else np.array(value, dtype=float, ndmin=1)


def _plain(value: object) -> object:
    """With Python's scalars in place of NumPy's, which msgspec refuses."""
    if isinstance(value, Mapping):
        return {key: _plain(entry) for key, entry in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def _converted(value: T | Mapping[str, Any] | None, kind: type[T]) -> T | None:
    if value is None or isinstance(value, kind):
        return value
    try:
        return msgspec.convert(_plain(value), kind, dec_hook=lambda _, numbers: _array(numbers))
    except msgspec.ValidationError as error:
        raise ValueError(f"{kind.__name__.lower()}: {error}") from None
