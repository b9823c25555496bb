import time

from vega_jax._common import progress


def test_a_long_stage_shows_its_name_and_a_short_one_nothing(capsys, monkeypatch):
    with progress.stage(True, "thinking"):
        pass
    assert "thinking" not in capsys.readouterr().err
    monkeypatch.setattr(progress, "_TICK", 0.01)
    with progress.stage(True, "thinking"):
        shown = (time.sleep(0.02) or capsys.readouterr().err for _ in range(500))
        assert any("thinking [00:0" in text for text in shown)
