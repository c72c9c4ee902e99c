"""Devices that refuse float64, or are slow at it, played by the CPU under another name."""

from dataclasses import dataclass

import jax
import numpy as np
import pytest

from umoea_jax.backend import devices


@dataclass(frozen=True)
class Device:
    platform: str
    device_kind: str


def refuse(values):
    raise jax.errors.JaxRuntimeError("UNIMPLEMENTED: no 64-bit types\nand a long story")


@pytest.fixture
def check(monkeypatch):
    def check(device, transfer, dtype=np.float64):
        monkeypatch.setattr(jax, "device_put", lambda values, _: transfer(values))
        devices.check_precision(device, np.dtype(dtype))

    return check


@pytest.mark.parametrize(
    ("kind", "transfer", "reason"),
    [("TPU", refuse, r"no 64-bit types\)"), ("Metal", np.float32, "fewer digits")],
)
def test_a_device_without_float64_is_told_what_to_pass(check, kind, transfer, reason):
    with pytest.raises(ValueError, match=f"{kind} cannot work in float64.*{reason}.*dtype='float32'"):
        check(Device(kind.lower(), kind), transfer)
    check(Device(kind.lower(), kind), transfer, np.float32)


def test_a_gpu_hears_of_float32_once_and_a_cpu_never(check, caplog):
    for device in [Device("cpu", "cpu"), Device("gpu", "A100"), Device("gpu", "A100")]:
        check(device, np.asarray)
    assert ["A100" in message and "float32" in message for message in caplog.messages] == [True]
