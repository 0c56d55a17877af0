import pytest

import qbt
from tests.grids import quietly


@pytest.fixture(scope="package")
def grid():
    return quietly(qbt.swing_model, "three_area.raw", "detailed", machines="three_area.dyr")


@pytest.fixture
def built(tmp_path):
    """Makes the detailed model of three_area.raw with other records."""

    def build(text, case="three_area.raw", **options):
        (tmp_path / "a.dyr").write_text(text)
        return qbt.swing_model(case, "detailed", machines=tmp_path / "a.dyr", **options)

    return build
