"""The attributes by which our Zarr groups say what they are."""

import json
from pathlib import Path
from typing import Any

GROUP_FILE = "zarr.json"
ATTRIBUTE = "dask_covermeans"


def group_document(attributes: dict[str, Any]) -> bytes:
    """The metadata file of a Zarr v3 group that carries our ``attributes``."""
    group = {"zarr_format": 3, "node_type": "group", "attributes": {ATTRIBUTE: attributes}}
    return json.dumps(group, indent=1).encode()


def parse_attributes(document: bytes) -> dict[str, Any]:
    """Our attributes in a group's metadata file; empty if the file is not one of ours."""
    try:
        return dict(json.loads(document)["attributes"][ATTRIBUTE])
    except (ValueError, KeyError, TypeError):
        return {}


def stored_kind(path: Path) -> str | None:
    """What kind of store of ours ``path`` is, if it is one."""
    file = path / GROUP_FILE
    return parse_attributes(file.read_bytes()).get("kind") if file.is_file() else None
