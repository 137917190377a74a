"""Checks the device that a command was asked to train on."""

import torch as th


def check_device(name: str) -> None:
    """Raise if this machine has no such device. SB3 would take the CPU in its place, and say nothing."""
    if name in ("auto", "cpu"):
        return
    kind = th.accelerator.current_accelerator(check_available=True)
    present = [] if kind is None else [kind.type, *(f"{kind.type}:{index}" for index in range(th.accelerator.device_count()))]
    if name not in present:
        raise ValueError(
            f"torch {th.__version__} finds no device '{name}' here. It has: {', '.join(['auto', 'cpu', *present])}"
        )
