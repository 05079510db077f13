"""Messages about a table name the command line's flags. A Python caller is told of arguments instead."""

import re
import warnings
from typing import Any

from survflow._errors import InputError, SurvflowWarning, warn

_FLAG = re.compile(r"(?<= )--([a-z]+(?:-[a-z]+)*)(?: (\d+|cp\d+|[.,](?= |$)|%\S*\w))?")


class FlagsAsArguments(warnings.catch_warnings):
    """Within it, `--header-row 4` becomes `header_row=4` in errors and warnings. `renamed` has exceptions."""

    def __init__(self, **renamed: str) -> None:
        super().__init__(record=True)
        self._renamed = renamed

    def __enter__(self) -> None:
        self._caught = super().__enter__()
        warnings.simplefilter("always", SurvflowWarning)

    def __exit__(self, *raised: Any) -> None:
        super().__exit__(*raised)
        for warning in self._caught or []:
            warn(_FLAG.sub(self._argument, str(warning.message)), warning.category)
        if isinstance(raised[1], InputError):
            raise InputError(_FLAG.sub(self._argument, str(raised[1]))) from None

    def _argument(self, flag: re.Match[str]) -> str:
        name, value = flag[1].replace("-", "_"), flag[2] or ""
        return self._renamed.get(name, f"{name}={value if value.isdigit() or not value else repr(value)}")
