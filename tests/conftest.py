import hashlib
import os
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import settings

# Numba notices a change to a kernel's own file only, not to the steps that it inlines. A cache
# folder named after all kernel sources keeps the tests from running stale code.
_SOURCE = Path(__file__).parents[1] / "src" / "csforest"
_KERNELS = sorted(f for d in ("runtime", "forest", "conformal") for f in (_SOURCE / d).glob("*.py"))
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _KERNELS)).hexdigest()[:16]
os.environ["NUMBA_CACHE_DIR"] = str(Path(tempfile.gettempdir()) / f"csforest-kernels-{_DIGEST}")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_folder():
    folder = Path(os.environ.get("CSFOREST_DATA", "no such folder"))
    if not folder.is_dir():
        pytest.skip("set CSFOREST_DATA to the folder of real data sets")
    return folder.resolve()


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder."""
    from csforest.cli.app import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        return Outcome(ending.value.code, *capsys.readouterr())

    return run
