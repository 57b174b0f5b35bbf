"""The built-in readers.

Each opens its files (`base`), finds its columns (`frames`), parses their `labels` and `headings`, and splits the rows
into `series`. `assembly` then makes surfaces of those, on the ages and years that `axes` finds. Five readers know one
publisher each, and `general` reads any other table.
"""

from collections.abc import Callable

import mortbench as mb
from mortbench_datasets.readers.gbd import Gbd
from mortbench_datasets.readers.general import GeneralReader
from mortbench_datasets.readers.hmd import Hmd
from mortbench_datasets.readers.who import Who
from mortbench_datasets.readers.wonder import Wonder
from mortbench_datasets.readers.wpp import Wpp


@mb.hookimpl
def mortbench_readers() -> dict[str, Callable[[], mb.Reader]]:
    return {"hmd": Hmd, "gbd": Gbd, "wpp": Wpp, "wonder": Wonder, "who": Who, "table": GeneralReader}
