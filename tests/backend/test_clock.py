import pytest

from umoea_jax.backend import clock


def test_the_clock_stands_still_while_stopped(monkeypatch):
    wall = [100.0]
    monkeypatch.setattr(clock.time, "monotonic", lambda: wall[0])
    watch = clock.Clock()
    wall[0] += 2
    with pytest.raises(RuntimeError), watch.stopped():
        wall[0] += 60
        raise RuntimeError
    wall[0] += 1
    assert watch.now() == 3
