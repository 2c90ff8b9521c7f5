import pytest

from tests.accelerator.devices import REAL, real_device, stop_workers


@pytest.fixture(scope="session", autouse=True)
def accelerator(request):
    if REAL:
        try:
            real_device(REAL)
        except pytest.fail.Exception:
            # Every other test would repeat the message.
            request.session.shouldfail = "QGNN_TEST_DEVICE names no device"
            raise
    yield
    stop_workers()
