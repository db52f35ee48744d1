"""Work in blocks, on several threads."""

from writing import close

from ddsl_xp.analysis.doctor import fingerprint, small
from ddsl_xp.backends import get_backend


def test_blocks_and_threads_change_nothing(monkeypatch):
    want = fingerprint(small("housing_owner"))
    monkeypatch.setattr(get_backend("numpy"), "block_size", 3000)
    close(fingerprint(small("housing_owner")), want, 1e-11)
