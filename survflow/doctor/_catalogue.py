"""The device kernels by name. One that only repeats the operations of another is left out."""

from survflow import censoring, extremes, flow, gradients, hazards, metrics, multistate, nn, risk

_PACKAGES = (flow, nn, multistate, censoring, risk, gradients, extremes, hazards, metrics)
KERNELS = {name: kernel for package in _PACKAGES for name, kernel in package.DOCTOR_CASES.items()}
