"""A stored object: a versioned JSON manifest that names its other files and their checksums."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jasr.errors import InputError
from jasr.files.text import read_bytes
from jasr.runtime.atomic import write_text


class Damaged(InputError):
    """A stored file is not as it was written."""


def manifest_text(kind: str, version: int, content: Mapping[str, Any]) -> str:
    return (
        json.dumps({"format": f"jasr-{kind}", "version": version, **content}, indent=1, ensure_ascii=False)
        + "\n"
    )


def write_manifest(path: Path, kind: str, version: int, content: Mapping[str, Any]) -> None:
    write_text(path, manifest_text(kind, version, content))


def read_manifest(path: Path, kind: str, version: int) -> dict[str, Any]:
    """Refuses another kind of file, or a version after `version`."""
    try:
        manifest = json.loads(read_bytes(path))
        is_of_kind, is_newer = manifest["format"] == f"jasr-{kind}", manifest["version"] > version
    except (ValueError, KeyError, TypeError):
        is_of_kind = False
    if not is_of_kind:
        raise Damaged(f"{path} is damaged, or is not a jasr {kind} file. Restore it, or use another folder.")
    if is_newer:
        raise InputError(
            f"{path} has format version {manifest['version']}, and this jasr reads up to {version}. Upgrade jasr."
        )
    return manifest


def _checksum_of_values(manifest: Mapping[str, Any]) -> str:
    """Hashes the parsed values, so that a change of line endings or indentation does not count as an alteration."""
    values = {name: value for name, value in manifest.items() if name not in ("format", "version", "sha256")}
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def bundle_files(
    manifest: str, kind: str, version: int, content: Mapping[str, Any], files: Mapping[str, bytes]
) -> dict[str, bytes]:
    """Adds the manifest to the files. It goes last, so an interrupted write is never taken for a whole one."""
    checksums = {manifest: _checksum_of_values(content)}
    checksums |= {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
    text = manifest_text(kind, version, {**content, "sha256": checksums})
    return {**files, manifest: text.encode("utf-8", "backslashreplace")}


def read_bundle(
    path: Path, kind: str, version: int, names: tuple[str, ...]
) -> tuple[dict[str, Any], dict[str, bytes]]:
    manifest = read_manifest(path, kind, version)
    files = {name: read_bytes(path.parent / name) for name in names if (path.parent / name).exists()}
    actual = {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
    actual[path.name], promised = _checksum_of_values(manifest), manifest.get("sha256")
    for name in (path.name, *names):
        if name not in actual or not isinstance(promised, dict) or actual[name] != promised.get(name):
            problem = "is truncated or was altered" if name in actual else "is missing"
            raise Damaged(f"{path.parent / name} {problem}. Restore it, or train again.")
    return manifest, files
