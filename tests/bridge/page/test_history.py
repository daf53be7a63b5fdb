import numpy as np

from flowjump.bridge.page.history import Frame, LoopHistory
from flowjump.bridge.page.views import captions_of, headline
from flowjump.bridge.protocol.messages import Names


def history_of(period, outputs=1):
    return LoopHistory(captions_of(Names(["u"], [f"y{i}" for i in range(outputs)]), False), period)


def step(history, t, mode="auto", fault=None, status="good"):
    statuses = [status] * len(history.captions)
    frame = Frame(mode, fault, ["", *statuses[2:], "auto"], *np.zeros((5, len(statuses))))
    history.tick(t)
    history.add(frame)
    return frame


def times(history, after=0, variables=3):
    return np.frombuffer(history.rows_after(after)[1]).reshape(-1, 1 + 5 * variables)[:, 0]


def test_a_fast_loop_keeps_ten_minutes_and_a_viewer_gets_only_what_is_new():
    history = history_of(0.25)
    for k in range(4000):
        step(history, 0.25 * k)
    count = history.rows_after(0)[0]
    assert (count, history.span) == (1000, 600.0)
    assert np.diff(times(history)).tolist() == [1.0] * 599
    assert times(history, count - 2).tolist() == times(history)[-2:].tolist()
    assert len(times(history, count)) == len(times(history, count + 5)) == 0


def test_the_trends_clock_runs_on_through_a_hold_a_gap_and_a_clock_that_is_set_back():
    history = history_of(2.0)
    for t in (100.0, 102.0, None, None, 108.0, 120.0, 5.0, 7.0):
        step(history, t)
    assert np.diff(times(history)).tolist() == [2.0, 2.0, 2.0, 2.0, 12.0, 2.0, 2.0]


def test_each_change_is_one_event_and_advice_stays_advice_in_a_fault():
    history = history_of(1.0)
    faults = [("fault", f"y0 is {value}", "bad") for value in (400.5, -3, 1e20)]
    for t, state in enumerate([("advisory",)] * 3 + faults):
        frame = step(history, t, *state)
    assert [(event.text, event.abnormal) for event in history.events] == [
        ("Mode: advisory", False),
        ("Fault: y0 is 400.5", True),
        ("y0 is bad", True),
    ]
    assert history.detail(headline(("", ""), "fault", None, 0.0, 1.0), "", frame, "").advisory


def test_a_large_loop_has_trends_for_its_first_outputs_and_its_inputs():
    history = history_of(1.0, outputs=500)
    step(history, 0.0)
    assert len(times(history, variables=18)) == 1


def test_a_loop_has_stopped_once_it_has_missed_a_period():
    stopped = [headline(("", ""), "auto", None, idle, 60.0).stopped for idle in (119.0, 122.0)]
    assert stopped == [False, True]
