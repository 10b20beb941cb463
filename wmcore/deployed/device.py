"""Torch's generators give other numbers on a GPU than on a CPU, so the device is part of some watermarks."""

import warnings

from wmcore.errors import InputError


def check_model_settings(vocab_size: int | None, device: str | None) -> None:
    if vocab_size is not None and vocab_size < 2:
        raise InputError(f"vocab_size must be at least 2, not {vocab_size}")
    if device not in (None, "cpu", "cuda"):
        raise InputError(f"device must be cpu or cuda, not {device!r}")


def usable_device(device: str | None) -> str:
    """The device whose randomness is to be used. Another one never stands in without a word."""
    import torch

    if device is None:
        warnings.warn(
            "this watermark has no `device` setting, so the CPU's randomness is used; "
            "text that was watermarked on a GPU needs `device: cuda`",
            stacklevel=2,
        )
    elif device == "cuda" and not torch.cuda.is_available():
        raise InputError(
            "this watermark takes its randomness from CUDA (`device: cuda`), and there is no GPU here; "
            "a CPU gives other numbers and would miss it"
        )
    return device or "cpu"
