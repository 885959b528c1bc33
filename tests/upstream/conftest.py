import ssl

import pytest
import trustme


@pytest.fixture
async def proxy(start):
    return await start()


class Certificates:
    """A private authority, with its files in `folder`."""

    def __init__(self, folder):
        self.authority, self._folder = trustme.CA(), folder
        self.ca = str(folder / "ca.pem")
        self.authority.cert_pem.write_to_path(self.ca)

    def server_context(self, *names):
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        self.authority.issue_cert(*names or ["127.0.0.1"]).configure_cert(context)
        return context

    def file(self, name, common_name=None):
        """A key with its certificate."""
        issued = self.authority.issue_cert(name, common_name=common_name)
        issued.private_key_and_cert_chain_pem.write_to_path(path := str(self._folder / f"{name}.pem"))
        return path


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    return Certificates(tmp_path_factory.mktemp("certificates"))
