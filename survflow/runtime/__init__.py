"""Devices, fixed-size blocks, the compile cache and files. Internal."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use

if TYPE_CHECKING:
    from survflow.runtime._blocks import CARD_CELLS, bucket, fine_bucket, map_blocks, pad_rows, row_slices
    from survflow.runtime._cache import enable_compile_cache
    from survflow.runtime._codec import saveable
    from survflow.runtime._compiling import bind, float_type, on_device
    from survflow.runtime._devices import (
        local_devices,
        on_accelerator,
        prefer_device,
        require_device,
        training_devices,
    )
    from survflow.runtime._doctor_case import Call, Kernel, cohort, in_float64
    from survflow.runtime._files import atomic_write, check_writable, remove_drafts
    from survflow.runtime._model_file import load, save_model
    from survflow.runtime._processes import exchange, find_group, join
    from survflow.runtime._progress import progress
    from survflow.runtime._record import hash_data, run_record, versions
    from survflow.runtime._scratch import (
        is_large,
        is_mapped,
        map_file,
        releasing,
        scratch_array,
        scratch_file,
        spill,
    )
    from survflow.runtime._signals import TERMINATED, deferred_termination
    from survflow.runtime._threads import cores, for_each
else:
    __getattr__ = on_first_use(__name__)
