"""A stored object: a versioned JSON manifest that names its other files and their checksums."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jasr.errors import InputError
from jasr.files.atomic import write_bytes, write_text
from jasr.files.text import read_bytes


def write_manifest(path: Path, kind: str, version: int, content: Mapping[str, Any]) -> None:
    manifest = {"format": f"jasr-{kind}", "version": version, **content}
    write_text(path, json.dumps(manifest, indent=1, ensure_ascii=False) + "\n")


def read_manifest(path: Path, kind: str, version: int) -> dict[str, Any]:
    """Refuses another kind of file, or a version after `version`."""
    try:
        manifest = json.loads(read_bytes(path))
        is_ours, is_newer = manifest["format"] == f"jasr-{kind}", manifest["version"] > version
    except (ValueError, KeyError, TypeError):
        is_ours = False
    if not is_ours:
        raise InputError(
            f"{path} is damaged, or is not a jasr {kind} file. Restore it, or use another folder."
        )
    if is_newer:
        raise InputError(
            f"{path} has format version {manifest['version']}, and this jasr reads up to {version}. Upgrade jasr."
        )
    return manifest


def write_bundle(
    path: Path, kind: str, version: int, content: Mapping[str, Any], files: Mapping[str, bytes]
) -> None:
    """The manifest goes last, so an interrupted write is never taken for a whole one."""
    for name, data in files.items():
        write_bytes(path.parent / name, data)
    checksums = {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
    write_manifest(path, kind, version, {**content, "sha256": checksums})


def read_bundle(path: Path, kind: str, version: int) -> tuple[dict[str, Any], dict[str, bytes]]:
    manifest = read_manifest(path, kind, version)
    files = {}
    for name, checksum in manifest.get("sha256", {}).items():
        files[name] = read_bytes(path.parent / name)
        if hashlib.sha256(files[name]).hexdigest() != checksum:
            raise InputError(f"{path.parent / name} is truncated or was altered. Restore it, or train again.")
    return manifest, files
