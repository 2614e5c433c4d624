import sys

import pytest

from tests.bench.soak import SERVERS, soak


@pytest.mark.skipif(sys.platform != "linux", reason="reads memory and threads from /proc")
@pytest.mark.parametrize("server_name", SERVERS)
def test_short_soak(server_name):
    report = soak(server_name, requests=4000)
    assert report.failures() == [], report
