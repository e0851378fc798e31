"""What the tests share."""

import os
from typing import NoReturn

import pytest


def missing(reason) -> NoReturn:
    """A user may lack a server or a recording, but CI must run everything."""
    if os.environ.get("CI") == "true":
        pytest.fail(f"CI must not skip this: {reason}", pytrace=False)
    pytest.skip(reason)
