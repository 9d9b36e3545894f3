import json
import zipfile

import pytest

from tests.released.samples import DATA


@pytest.fixture(params=[1, 2], ids=["0.1", "0.2"])
def release(request):
    return request.param


@pytest.fixture
def archive_path(release):
    return DATA / f"release-{release}.zip"


@pytest.fixture
def released(tmp_path, archive_path):
    """Takes the name of a file of a release. Gives a copy of it, and a summary of the result that it holds."""
    with zipfile.ZipFile(archive_path) as archive:
        results = json.loads(archive.read("results.json"))

        def unpack(name, result=None):
            (path := tmp_path / name).write_bytes(archive.read(name))
            return path, results.get(result or path.stem)

        yield unpack
