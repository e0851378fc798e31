import pytest

from loadtest.receiver import Receiver


@pytest.fixture
def receiver():
    with Receiver() as listening:
        yield listening
