import pytest
import trustme

from cardlb import InputError
from cardlb_service.config.certificates import listener_context
from cardlb_service.config.settings import Tls


@pytest.mark.parametrize(
    ("cert", "key", "cause"),
    [
        ("cert", None, "cert holds no key"),
        ("key", "cert", "key holds no certificate"),
        ("cert", "missing", "missing: No such file"),
        ("cert", "other", "not that of the certificate"),
    ],
)
def test_a_bad_pair_of_files_is_explained(tmp_path, cert, key, cause):
    authority = trustme.CA()
    issued = authority.issue_cert("a.test")
    issued.cert_chain_pems[0].write_to_path(tmp_path / "cert")
    issued.private_key_pem.write_to_path(tmp_path / "key")
    authority.private_key_pem.write_to_path(tmp_path / "other")
    with pytest.raises(InputError, match=cause):
        listener_context(Tls(cert=tmp_path / cert, key=key and tmp_path / key))
