import pytest

from csforest.findings import listening


@pytest.fixture
def said(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with listening((findings := []).append):
        yield lambda: " ".join(map(str, findings))
