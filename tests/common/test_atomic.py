import pytest

from vega_jax._files import writers


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "kept.json").write_text("old")
    with pytest.raises(ValueError, match="JSON"):
        writers.write_json(float("nan"), path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
