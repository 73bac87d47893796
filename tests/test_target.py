import jax
import pytest

from jaxga._jax.target import compiling_for, for_accelerator, wants_kernels


def test_the_environment_chooses_the_layout(monkeypatch):
    monkeypatch.setenv("JAXGA_LAYOUT", "accelerator")
    assert for_accelerator()
    assert not wants_kernels()
    monkeypatch.setenv("JAXGA_LAYOUT", "kernel")
    assert for_accelerator()
    assert wants_kernels()
    monkeypatch.setenv("JAXGA_LAYOUT", "gpu")
    with pytest.raises(ValueError, match="JAXGA_LAYOUT='gpu' is not a layout"):
        for_accelerator()


def test_the_default_device_counts_before_the_default_backend(monkeypatch):
    monkeypatch.delenv("JAXGA_LAYOUT", raising=False)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert for_accelerator()
    for device in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(device):
            assert not for_accelerator()


def test_each_target_has_a_program_of_its_own():
    traced_for = jax.jit(lambda: for_accelerator())
    for accelerator in (False, True, False):
        with compiling_for(accelerator):
            assert traced_for() == accelerator
