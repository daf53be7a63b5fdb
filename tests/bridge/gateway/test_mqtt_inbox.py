"""For how long an MQTT message is believed, on a clock that the test sets."""

import pytest

from flowjump.bridge.gateway.fieldbus.interface import Reading, Tag
from flowjump.bridge.gateway.fieldbus.mqtt.inbox import Inbox, Publication


class Listener:
    """One tag on the topic `value`, subscribed to at time 0, with a default age of 2."""

    def __init__(self, role, availability=None, max_age=None, key=(), command="set"):
        self.tag = Tag("x", role, "value", None, max_age, None, None, key, availability)
        self.inbox = Inbox([self.tag, self.tag._replace(role="command", address=command)], 2.0)
        self.inbox.restart(0.0)

    def hear(self, at, payload, topic="value", **flags):
        self.inbox.hear(Publication(topic, str(payload).encode(), **flags), at)

    def at(self, now):
        return self.inbox.readings(now)[self.tag]


@pytest.mark.parametrize(
    ("payload", "online"),
    [(p, True) for p in ("Online", "online\n", '{"state":"online"}', "true", "ready", "1", '"1"')]
    + [(p, False) for p in ("Offline", '{"state":"offline"}', "false", "lost", "init", "0", "")]
    + [(p, False) for p in ("sleeping", "alert", "{}", "[1]", "null", "2", '{"state":{}}')],
)
def test_the_words_for_online(payload, online):
    sensor = Listener("output", "status")
    sensor.hear(1, payload, "status")
    sensor.hear(2, 80)
    assert sensor.at(1e6) == (
        Reading(80) if online else Reading(trouble="is offline, as 'status' says")
    )


def test_a_stale_tag_names_the_remedy():
    plain, unheard = Listener("output"), Listener("output", "status")
    limited = Listener("output", "status", max_age=5.0)
    limited.hear(0, "online", "status")
    for sensor in (plain, unheard, limited):
        sensor.hear(1, 80)
        assert sensor.at(2.9) == Reading(80)
    assert "a `max_age`, or an `availability`" in plain.at(4).trouble
    assert "'status' has had no message" in unheard.at(4).trouble
    assert limited.at(4) == Reading(80) and "raise its `max_age`" in limited.at(7).trouble


def test_partial_updates_keep_no_other_key_fresh():
    sensor = Listener("output", key=("y",))
    sensor.hear(1, '{"y": 80}')
    sensor.hear(2.5, '{"battery": 3}')
    assert sensor.at(2.5) == Reading(80) and "is stale" in sensor.at(4).trouble


def test_a_retained_output_is_believed_if_its_device_is_online_and_sends_no_other():
    sensor = Listener("output", "status")
    sensor.hear(0, 80, retained=True)
    assert "only a retained" in sensor.at(3).trouble
    sensor.hear(0, "online", "status", retained=True)
    assert "only a retained" in sensor.at(1).trouble and sensor.at(3) == Reading(80)


@pytest.mark.parametrize("role", ["output", "read-back", "switch", "set-point"])
@pytest.mark.parametrize(("sent", "believed"), [(9, False), (11, False), (19, True), (21, True)])
def test_after_an_outage_only_a_value_from_the_return_is_believed(role, sent, believed):
    device = Listener(role, "status")
    for message in sorted([(10, "offline", "status"), (20, "online", "status"), (sent, 1)]):
        device.hear(*message)
    assert (device.at(100) == Reading(1)) is believed


def test_a_brief_outage_counts_too():
    device = Listener("read-back", "status")
    for message in (5.0, 60), (5.1, "offline", "status"), (5.2, "online", "status"):
        device.hear(*message)
    assert "since its device was offline" in device.at(5.3).trouble


@pytest.mark.parametrize(("stored", "believed"), [(60, False), (10, True)])
def test_a_reconnection_brings_back_no_value_from_before_an_outage(stored, believed):
    device = Listener("read-back", "status")
    device.hear(1, 60)
    device.hear(2, "offline", "status")
    device.inbox.restart(10)
    assert "is offline" in device.at(10).trouble and device.inbox.unheard() == []
    device.hear(10, "online", "status", retained=True)
    device.hear(10, stored, retained=True)
    assert (device.at(20) == Reading(stored)) is believed


@pytest.mark.parametrize("retained", [True, False])
def test_a_command_outlasts_an_outage_only_if_the_broker_retains_it(retained):
    device = Listener("read-back", "status", command="value")
    device.hear(0, 50, retained=retained)
    device.hear(5, "offline", "status")
    device.hear(6, 60, ours=True)
    device.hear(7, "online", "status")
    assert (device.at(8) == Reading(60)) is retained


@pytest.mark.parametrize(("period", "limit"), [(0.2, 2.0), (10.0, 25.0)])
def test_a_periodic_read_back_goes_stale_but_not_between_its_reports(period, limit):
    valve = Listener("read-back")
    for i in (-2, -1, 0):
        valve.hear(100 + i * period, 60)
    assert valve.at(100 + limit - 0.1) == Reading(60)
    assert "is stale" in valve.at(100 + limit + 0.1).trouble


def test_a_burst_of_equal_messages_is_one_report():
    valve = Listener("read-back")
    for start, limit in (10, 1e6), (70, 1e6), (130, 150):
        for i in range(3):
            valve.hear(start + 0.01 * i, 60)
        assert valve.at(start + limit - 1) == Reading(60)
    assert "is stale" in valve.at(281).trouble


def test_a_read_back_that_reports_changes_or_answers_commands_never_goes_stale():
    changes, answers, echo = (Listener("read-back", command=c) for c in ("set", "set", "value"))
    shared, online = Listener("read-back", key=("u",)), Listener("read-back", "status")
    online.hear(0, "online", "status")
    for i in range(1, 10):
        changes.hear(i, 51 + i)
        shared.hear(i, f'{{"u": 60, "y": {i}}}')
        answers.inbox.commanded()
        for device in (answers, answers, echo, online):
            device.hear(i, 60)
    for device in (changes, answers, echo, shared, online):
        assert device.at(1e6) == Reading(60)


@pytest.mark.parametrize(
    ("payload", "key", "expected"),
    [
        ('{"P": [80, 3]}', ("P", 0), 80),
        ('[{"v": 1}, {"v": "80.5"}]', (1, "v"), 80.5),
        ('"80.5"', (), 80.5),
        ('{"P": [80]}', ("P", 1), "no JSON array with an element 1"),
        ('{"P": {"0": 80}}', ("P", 0), "no JSON array with an element 0"),
        ('{"P": [80]}', ("P", "0"), "without quotes"),
        ("[80]", (), "position in `key`"),
        ("80.5 kW", (), "without a unit"),
        ("80,5", (), "with a decimal point"),
    ],
)
def test_arrays_and_quoted_numbers(payload, key, expected):
    sensor = Listener("output", key=key)
    sensor.hear(1, payload)
    reading = sensor.at(1)
    assert expected in reading.trouble if isinstance(expected, str) else reading.raw == expected
