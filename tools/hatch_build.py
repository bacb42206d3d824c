"""A build hook that makes ``pip install -e .`` work in a folder whose name is not ASCII.

Hatchling writes the clone's path to a .pth file in UTF-8, and Python 3.11 reads that file in the
locale's encoding. On Windows it then misses the clone, or fails to start at all. Later Pythons try
UTF-8 first, so this file can go when 3.11 does.
"""

import re
from base64 import urlsafe_b64encode
from hashlib import sha256
from typing import Any
from zipfile import ZipFile

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class AsciiPath(BuildHookInterface):
    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        # Editors and type checkers follow only a plain path, so that stays where it can.
        if version != "editable" or self.root.isascii():
            return
        line = f"import sys; sys.path.append({self.root!a})\n".encode()
        digest = urlsafe_b64encode(sha256(line).digest()).rstrip(b"=")
        with ZipFile(artifact_path) as wheel:
            entries = [(entry, wheel.read(entry)) for entry in wheel.infolist()]
        with ZipFile(artifact_path, "w") as wheel:
            for entry, data in entries:
                if entry.filename.endswith(".pth"):
                    data = line
                elif entry.filename.endswith(".dist-info/RECORD"):
                    data = re.sub(rb"\.pth,\S+", b".pth,sha256=%b,%d" % (digest, len(line)), data)
                wheel.writestr(entry, data)
