import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    root = os.environ.get("JASR_DATA")
    if not root or not (Path(root) / "an4").is_dir():
        pytest.skip("needs the real corpora: set JASR_DATA to the folder that holds an4 and the others")
    return Path(root)
