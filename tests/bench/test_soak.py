import sys

import pytest

from tests.bench.soak import soak


@pytest.mark.skipif(sys.platform != "linux", reason="reads memory and threads from /proc")
@pytest.mark.parametrize("server_name", ["gunicorn", "uvicorn"])
def test_short_soak(server_name):
    report = soak(server_name, requests=4000)
    assert report.failures() == [], report
