import pytest

from heartward.messages.commands import check_command


@pytest.mark.parametrize(
    ("name", "arguments", "field"),
    [
        ("reboot", {}, "name"),
        ("stop", {"now": 1}, "now"),
        ("interval", {}, "seconds"),
        ("interval", {"seconds": 2.5}, "seconds"),
        ("interval", {"seconds": float("nan")}, "seconds"),
        ("sampling", {"fs": "250"}, "fs"),
        ("sampling", {"fs": 250, "bits": 16}, "bits"),
        ("text", {"text": "two\nlines"}, "text"),
        ("text", {"text": "ü" * 25}, "text"),
        ("text", {"text": "\ud800"}, "text"),
        ("fetch", {"start_us": 5, "end_us": 5}, "end_us"),
    ],
)
def test_a_refusal_starts_with_the_field(name, arguments, field):
    with pytest.raises(ValueError, match=f"^{field}: "):
        check_command(name, arguments)
