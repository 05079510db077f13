"""Writing files safely, the model file and its codec, and every migration. Internal."""

from typing import TYPE_CHECKING

from survflow._exports import on_first_use

if TYPE_CHECKING:
    from survflow.storage._codec import decode, encode, leaves_by_name, saveable
    from survflow.storage._files import (
        FilePath,
        atomic_write,
        check_room,
        check_writable,
        file_size,
        remove_drafts,
        temporary_folder,
    )
    from survflow.storage._migrations import completed_flow, named_weights, restore_old_modules
    from survflow.storage._model_file import load, save_model
    from survflow.storage._signals import TERMINATED, deferred_termination, tidied
    from survflow.storage._stores import Address, as_path
else:
    __getattr__ = on_first_use(__name__)
