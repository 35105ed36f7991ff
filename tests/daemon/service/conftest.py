"""A service that has its first result, for all the tests of a file."""

import pytest
from running_service import running_service


@pytest.fixture(scope="module")
def shared():
    with running_service() as service:
        service.wait_for("walls")
        yield service
