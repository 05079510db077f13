"""Devices, compilation, fixed-size blocks and the processes of a job. Internal."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use

if TYPE_CHECKING:
    from survflow.runtime._blocks import (
        CARD_CELLS,
        bucket,
        even_block,
        fine_bucket,
        map_blocks,
        pad_rows,
        row_slices,
        sum_blocks,
        take_tally,
    )
    from survflow.runtime._cache import drop_damaged_entry, enable_compile_cache
    from survflow.runtime._compiling import bind, compiling_ahead, float_type, on_device
    from survflow.runtime._devices import (
        is_deterministic,
        local_devices,
        make_deterministic,
        on_accelerator,
        prefer_device,
        require_device,
        training_devices,
    )
    from survflow.runtime._dividing import divide_rows, dividing, on_each_device, own_rows
    from survflow.runtime._doctor_case import Call, Kernel, cohort, in_float64
    from survflow.runtime._group import Group, find_group
    from survflow.runtime._processes import exchange, give_up, join, join_job, this_process, work_apart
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
    from survflow.runtime._threads import cores, for_each
    from survflow.runtime._waiting import Wait
else:
    __getattr__ = on_first_use(__name__)
