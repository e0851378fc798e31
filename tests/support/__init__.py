"""What the tests share."""

import os
from typing import NoReturn

import pytest


def in_ci():
    return os.environ.get("CI") == "true"


def missing(reason) -> NoReturn:
    """A user may lack a server or a recording, but CI must run everything."""
    if in_ci():
        pytest.fail(f"CI must not skip this: {reason}", pytrace=False)
    pytest.skip(reason)
