import copy
import pickle
import warnings

import pytest

from qgnn._support.messages import Message, Option, either, join, message_of, option, parts_of
from qgnn._support.warnings import warn


def options_in(source):
    return [part for part in parts_of(source) if isinstance(part, Option)]


def test_a_message_is_text_in_pythons_words():
    message = Message(
        "{!r} has {:,} rows. Pass `header=False`, `reader.target={!r}`, `tol={:.1e}` or `reg`, "
        "or {}.",
        *("a.csv", 1200, "to", 0.00123, either("use read_graph", "pass `points=True`")),
    )
    assert message == (
        "'a.csv' has 1,200 rows. Pass header=False, target='to', tol=1.2e-03 or reg, or use "
        "read_graph."
    )
    found = [(each.name, each.value) for each in options_in(message)]
    assert found == [("header", False), ("reader.target", "to"), ("tol", 0.00123), ("reg", None)]


def test_a_value_is_never_read_as_a_template():
    message = Message("{} is empty.", "`max_epochs` {}")
    assert message == "`max_epochs` {} is empty." and not options_in(message)


def caught_warning(message):
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn(message)
    return caught[0].message


@pytest.mark.parametrize(
    "passed_on",
    [
        lambda message: "Before. " + message + " After.",
        lambda message: join(" ", ["Before.", message]),
        lambda message: Message("In a.csv: {}", ValueError(message)),
        lambda message: pickle.loads(pickle.dumps(OSError(message))),
        copy.deepcopy,
        caught_warning,
    ],
)
def test_a_message_keeps_its_options_when_it_is_passed_on(passed_on):
    message = Message("Pass `shots=10`, or ") + option("zne") + either(".", "!")
    assert options_in(passed_on(message)) == [Option("shots", 10, "10"), Option("zne")]
    assert "Pass shots=10, or zne." in str(passed_on(message))


def test_text_without_options_stays_a_plain_string():
    assert type(join(", ", ["a", "b"])) is str and type(str(ValueError(option("k")))) is str
    assert message_of(OSError(2, "No such file")) == "[Errno 2] No such file"
