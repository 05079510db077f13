"""Checks and timings of the device kernels on the machine at hand. Internal."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use

if TYPE_CHECKING:
    from survflow.doctor._benchmark import benchmark, machine
    from survflow.doctor._catalogue import KERNELS
    from survflow.doctor._comparison import Agreement, KernelCheck
else:
    __getattr__ = on_first_use(__name__)
