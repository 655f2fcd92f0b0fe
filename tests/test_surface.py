from pathlib import Path

import pytest

from surface import surface


@pytest.mark.parametrize("release", ["v1", "v2"])
def test_every_released_name_argument_and_flag_remains(release):
    released = (Path(__file__).parent / "saved" / f"{release}-surface.txt").read_text().splitlines()
    assert len(released) > 500
    assert sorted(set(released) - surface()) == []
