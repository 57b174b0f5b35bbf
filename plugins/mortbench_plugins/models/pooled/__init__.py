"""mortbench's own models, which learn from every population in the dataset."""

import mortbench as mb
from mortbench_plugins.models.pooled.blend import Blend
from mortbench_plugins.models.pooled.model import Pooled


@mb.hookimpl
def mortbench_models() -> dict[str, type]:
    return {"pooled": Pooled, "blend": Blend}
