import pytest

from examples.demo import servers


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("issuer")


@pytest.fixture(scope="module")
def url(folder):
    arguments = ["--key-file", folder / "key.pem", "--secret-key", "sk_test_1"]
    arguments += ["--machine", "mch_cron=ak_cron", "--machine", "mch_worker=ak_worker"]
    arguments += ["--machine", "mch_api=ak_api", "--machine", "mch_scoped=ak_scoped"]
    arguments += ["--scope", "mch_scoped=mch_api"]
    with open(folder / "log", "w") as log, servers.issuer(*arguments, stderr=log) as issuer:
        yield issuer.url
