"""Plugins in folders of their own, whose modules all have the same names."""

from support import plugin_file

# Each way of importing is a line at the top of the file, and an expression in the model that gives the team's level.
IMPORTS = {
    "at the top": ("from utils import LEVEL", "LEVEL"),
    "late": ("def late():\n    import utils\n    return utils.LEVEL", "late()"),
    "late, in a package": ("import helpers", "helpers.late()"),
    "from a folder with no __init__": ("def late():\n    from bare import inner\n    return inner.LEVEL", "late()"),
    "by a computed name": ("import importlib", "importlib.import_module('ut' + 'ils').LEVEL"),
    "by unpickling": ("import pickle, utils", "pickle.loads(pickle.dumps(utils.Net())).level"),
    "from a folder that it adds": (
        "import sys\nsys.path.insert(0, os.path.join(os.path.dirname(__file__), 'src'))\n"
        "def late():\n    import added\n    return added.LEVEL",
        "late()",
    ),
}
_SOURCE = """
{top}

def model(train, horizon):
    return np.full((len(train.ages), horizon), {expression})

def forecaster(series, horizon):
    return np.full((len(series), horizon), {expression})

def metric(forecast, observed):
    return {expression}

class Index:
    def fit(self, train):
        self.ages, self.indexes = train.ages, {{"level": mb.Index(train.rates[0], train.years)}}
        return self
    def rates(self, projected):
        return np.ones((len(self.ages), 1)) * projected["level"] + {expression}
"""


def team(parent, name, level, top, expression):
    """A team's plugin file. Its model, forecaster and metric all give the level, and its index model adds it."""
    folder, constants = parent / name, f"LEVEL = {level}\nclass Net:\n    level = LEVEL\n"
    files = dict.fromkeys(["utils.py", "helpers/inner.py", "bare/inner.py", "src/added.py"], constants)
    files["helpers/__init__.py"] = "def late():\n    from helpers.inner import LEVEL\n    return LEVEL\n"
    for file, text in files.items():
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        (folder / file).write_text(text)
    hooks = {"forecasters": {f"{name}-path": "forecaster"}, "metrics": {f"{name}_score": "metric"}}
    source = _SOURCE.format(top=top, expression=expression)
    return plugin_file(folder, source, "model.py", models={name: "model", f"{name}-index": "Index"}, **hooks)


def levels(results):
    """Each entry's forecast rate."""
    assert results.failures["reason"].tolist() == []
    return results.forecasts.groupby("entry")["rate"].mean().round(9).to_dict()
