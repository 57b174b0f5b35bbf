"""`new`: write a plugin package to start from, whose CI workflow installs the same mortbench as is running now."""

import json
import keyword
import re
from dataclasses import dataclass
from importlib import metadata
from os import PathLike
from pathlib import Path
from typing import Any, Literal, get_args
from urllib.parse import quote, urlsplit
from urllib.request import url2pathname

import jinja2

from mortbench._plugins.registry import KINDS, Registry
from mortbench._support.errors import InputError, unknown
from mortbench._support.files import write_together
from mortbench._support.messages import log
from mortbench._support.system import git
from mortbench._support.version import __version__

Kind = Literal["model", "index-model", "forecaster", "metric", "dataset"]
_WORKFLOW = ".github/workflows/ci.yml"
_CURE = f"Set MORTBENCH_SOURCE in {_WORKFLOW} to the address of its repository, as git+https://HOST/PATH.git@COMMIT."


@dataclass(frozen=True)
class _InstallSource:
    """Where pip can install mortbench from. If GitHub cannot reach that, ``advice`` says what the user must do."""

    address: str
    advice: str = ""


def _public_url(url: str) -> str:
    """Drop any password or token from an address, and escape whatever a workflow would take for an expression."""
    if short := re.fullmatch(r"[\w.-]+@([\w.-]+):(?!//)(.+)", url):  # This is git's short form of an SSH address.
        url = f"ssh://{short[1]}/{short[2].lstrip('/')}"
    parts = urlsplit(url)
    host = parts.netloc.rpartition("@")[2]
    if parts.scheme == "ssh":  # A CI machine has no SSH key.
        parts, host = parts._replace(scheme="https"), parts.hostname or ""
    return quote(f"{parts.scheme}://{host}{parts.path}", safe="/:@%+~[]")


def _pip_record() -> dict[str, Any]:
    """Return what pip recorded about where it installed mortbench from, or nothing."""
    try:
        record = json.loads(metadata.distribution("mortbench").read_text("direct_url.json") or "{}")
    except (metadata.PackageNotFoundError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}


def _source_of_checkout(folder: Path) -> _InstallSource:
    """Find the repository that a local folder was cloned from, since GitHub cannot reach the folder itself."""
    is_checkout = (folder / ".git").exists()
    remote = git(folder, "remote", "get-url", "origin") if is_checkout else None
    if remote and re.match(r"(https?|ssh|git)://|[\w.-]+@[\w.-]+:", remote):
        commit = git(folder, "merge-base", "HEAD", "@{upstream}") or git(folder, "rev-parse", "HEAD")
        return _InstallSource(f"git+{_public_url(remote)}" + (f"@{commit}" if commit else ""))
    return _InstallSource("", f"mortbench was installed from {folder}, which GitHub cannot reach. {_CURE}")


def _install_source() -> _InstallSource:
    """Return the source that pip recorded at installation, pinned to its commit."""
    record = _pip_record()
    url = str(record.get("url", ""))
    if not url:
        return _InstallSource("", f"pip did not record where mortbench came from. {_CURE}")
    is_local = url.startswith("file:")
    address = _public_url(url)
    if version_control := record.get("vcs_info"):
        address = f"{quote(version_control['vcs'])}+{address}@{quote(version_control['commit_id'])}"
    elif is_local:
        return _source_of_checkout(Path(url2pathname(urlsplit(url).path)))
    if subdirectory := record.get("subdirectory"):
        address += f"#subdirectory={quote(subdirectory)}"
    return _InstallSource(address, f"mortbench came from {url}, which GitHub cannot reach. {_CURE}" if is_local else "")


def _check_name(name: str, registry: Registry) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*([-_][A-Za-z0-9]+)*", name):
        raise InputError(f"'{name}' cannot name a plugin. Start with a letter, and use letters, digits and hyphens.")
    for kind in KINDS:
        if name in registry.plugins(kind):
            raise InputError(
                f"{registry.plugins(kind)[name].source} already has a {kind} '{name}'. Choose another name."
            )
    if name.lower() in ("plugins", "datasets"):
        raise InputError(f"'{name}' would hide mortbench's own package of that name. Choose another name.")


def new(name: str | PathLike[str], kind: Kind = "model", *, out: str | PathLike[str] | None = None) -> Path:
    """Write an installable plugin package, with a test, a suite and a CI workflow.

    Args:
        name: The plugin's name, and its folder's.
        kind: What the plugin is.
        out: Write it into this folder instead.

    Returns:
        The folder.
    """
    if kind not in get_args(Kind):
        raise InputError(unknown("kind", str(kind), get_args(Kind)))
    folder, plugin, registry = Path(name if out is None else out).expanduser(), Path(name).name, Registry()
    _check_name(plugin, registry)
    words = re.split("[-_]", plugin)
    module, class_name = "_".join(["mortbench", *words]).lower(), "".join(word[0].upper() + word[1:] for word in words)
    values = {"name": plugin, "kind": kind, "module": module, "version": __version__}
    values["class_name"] = f"{class_name}Plugin" if keyword.iskeyword(class_name) else class_name
    files = {
        f"{module}/__init__.py": f"{kind}.py",
        f"tests/test_{module}.py": "test.py",
        _WORKFLOW: "ci.yml",
        **{same: same for same in ("pyproject.toml", "suite.toml", "README.md")},
    }
    if folder.is_file() or any((folder / path).exists() for path in files):
        raise InputError(f"{folder} already has files that this would replace. Choose another name, or --out.")
    loader = jinja2.FileSystemLoader(registry.default("templates"))
    templates = jinja2.Environment(
        loader=loader, keep_trailing_newline=True, trim_blocks=True, undefined=jinja2.StrictUndefined
    )
    source = _install_source()
    texts = (templates.get_template(f"{template}.jinja").render(values, source=source) for template in files.values())
    write_together({folder / path: text for path, text in zip(files, texts, strict=True)})
    if source.advice:
        log.warning("%s", source.advice)
    return folder
