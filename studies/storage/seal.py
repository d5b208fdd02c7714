"""The seal of a stored result: a line of text before the HDF5 data, with their length and SHA-256 hash.

HDF5 has no checksum on some of its own structures, and damage there can give wrong values or an endless loop.
So the seal is checked before HDF5 sees a byte. It lies in the file's user block, which HDF5 readers skip.
"""

import hashlib
import re
from typing import BinaryIO

SEAL_BYTES = 512
"""The smallest user block that HDF5 allows."""
_TITLE = b"qnm-fem result, HDF5"
_HDF5 = b"\x89HDF\r\n\x1a\n"


def _seal(length: int, digest: str) -> bytes:
    return (_TITLE + f", {length} bytes, sha256 {digest}\n".encode()).ljust(SEAL_BYTES, b"\0")


def seal(image: memoryview) -> None:
    """Seal, in place, an HDF5 file whose user block has `SEAL_BYTES`."""
    image[:SEAL_BYTES] = _seal(len(image), hashlib.sha256(image[SEAL_BYTES:]).hexdigest())


def looks_stored(file: BinaryIO) -> bool:
    """Whether the file starts as a stored result does, even if one part of that start is damaged."""
    start = file.read(SEAL_BYTES + len(_HDF5))
    return start.startswith((_HDF5[:4], _TITLE)) or start[SEAL_BYTES:] == _HDF5


def check_seal(file: BinaryIO) -> None:
    """Raise ValueError unless the file is as it was written. Format 1 has no seal, and passes."""
    start = file.read(SEAL_BYTES)
    if start.startswith(_HDF5):
        return
    digest = hashlib.sha256()
    while block := file.read(2**20):
        digest.update(block)
    if start == _seal(file.tell(), digest.hexdigest()):
        return
    written = re.match(re.escape(_TITLE) + rb", (\d+) bytes", start)
    if not written:
        raise ValueError("it does not start as one")
    if int(written[1]) != file.tell():
        raise ValueError(f"it has {file.tell()} bytes, and was written with {int(written[1])}")
    raise ValueError("it was changed after it was written")
