"""Make jaxda/plots/coastlines.npz from Natural Earth's coastlines, which are in the public domain.

    python tools/make_coastlines.py ne_110m_coastline.shp ne_10m_coastline.shp

Both files are among the physical vectors at https://www.naturalearthdata.com/downloads/.
"""

import struct
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

TARGET = Path(__file__).parents[1] / "jaxda" / "plots" / "coastlines.npz"
TOLERANCE = 0.04  # degrees by which a simplified line may stray
SMALLEST = 0.2  # degrees across an island that is kept


def polylines(path: str) -> Iterator[np.ndarray]:
    """Each line of a shapefile, as (points, 2) longitudes and latitudes."""
    data, start = Path(path).read_bytes(), 100
    while start < len(data):
        (words,), (kind,) = struct.unpack_from(">i", data, start + 4), data[start + 8 : start + 9]
        if kind == 3:
            parts, points = struct.unpack_from("<2i", data, start + 44)
            firsts = np.frombuffer(data, "<i4", parts, start + 52)
            xy = np.frombuffer(data, "<f8", 2 * points, start + 52 + 4 * parts)
            yield from np.split(xy.reshape(-1, 2), firsts[1:])
        start += 8 + 2 * words


def simplified(line: np.ndarray) -> np.ndarray:
    """By Douglas and Peucker's method."""
    z, kept, spans = line @ [1, 1j], {0, len(line) - 1}, [(0, len(line) - 1)]
    while spans:
        first, last = spans.pop()
        chord, offsets = z[last] - z[first], z[first:last] - z[first]
        along = np.clip((offsets / chord).real, 0, 1) if chord else 0
        distances = np.abs(offsets - along * chord)
        if distances.max() > TOLERANCE:
            kept.add(farthest := first + int(distances.argmax()))
            spans += [(first, farthest), (farthest, last)]
    return line[sorted(kept)]


def packed(name: str, lines: list[np.ndarray]) -> dict[str, np.ndarray]:
    """Steps from point to point, in fiftieths of a degree, compress well."""
    steps = np.diff(np.rint(50 * np.concatenate(lines)), axis=0, prepend=0)
    lengths = np.array([len(line) for line in lines], np.int32)
    return {f"{name}_steps": steps.T.astype(np.int16, order="C"), f"{name}_lengths": lengths}


def main(coarse: str, fine: str) -> None:
    large = (
        line
        for line in polylines(fine)
        if np.ptp(line, axis=0).max() >= SMALLEST or (line[0] != line[-1]).any()
    )
    arrays = packed("coarse", list(polylines(coarse))) | packed("fine", [*map(simplified, large)])
    np.savez_compressed(TARGET, **arrays)


if __name__ == "__main__":
    main(*sys.argv[1:])
