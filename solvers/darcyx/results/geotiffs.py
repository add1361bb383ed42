"""Writing the fields in plan view as GeoTIFF files, for a GIS."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from darcyx.assembly.parallel import together, total
from darcyx.case.problem import Problem
from darcyx.formats.dates import date_text
from darcyx.formats.errors import CaseError, blame
from darcyx.formats.libraries import load_library
from darcyx.formats.limits import check_values
from darcyx.models.discretisations.model import Model
from darcyx.results.files import replacing
from darcyx.results.pixels import Plane, sums_in_plan
from darcyx.results.vtu import Piece

_FILE_NAME = re.compile(r".+?(?:_(\d{6,}))?\.tif")
_UNSAFE_IN_NAME = re.compile(r"[^\w.-]")  # the field of a capture zone has a name that the user chose


def geotiffs_up_to(folder: Path, step: int) -> set[Path]:
    """Return the GeoTIFF files in a folder of fields that were written up to a step, with what a GIS has put beside."""
    names = ((path, _FILE_NAME.match(path.name)) for path in folder.iterdir())
    return {path for path, found in names if found and int(found[1] or 0) <= step}


class GeoTiffWriter:
    """Writes a file for each field and output time. A pixel of a 3D mesh has the mean over the thickness below it.

    A mesh with the regions layer1, layer2 and so on gets a band for each. All ranks must call its methods.
    """

    def __init__(self, model: Model, problem: Problem) -> None:
        self._problem, self._domain, domain = problem, model.domain, model.domain
        assert problem.output.rasters
        self._size, self._length = problem.output.rasters
        if domain.radial or domain.frame.axes[:2] != (0, 1):
            raise CaseError("need a mesh in x and y, and no radial mesh or vertical section", "output.rasters")
        names = (f"layer{number}" for number in itertools.count(1))
        self._layers = list(itertools.takewhile(domain.regions.__contains__, names)) if domain.dimension == 3 else []
        bands = np.argmax([domain.regions[name] for name in self._layers] or [np.ones(domain.local_count)], axis=0)
        self._bands = {part.name: bands[part.cells] for part in model.parts}
        # Pixels lie on multiples of their size, so that the maps of different runs line up.
        first = np.floor(domain.frame.lower[:2] / self._size + 1e-6)
        counts = (np.ceil(domain.frame.upper[:2] / self._size - 1e-6) - first).clip(min=2)
        with blame("output.rasters.size"):
            check_values(counts.prod() * (len(self._layers) or 1), "each raster")
        x, y = ((start + 0.5 + np.arange(count)) * self._size for start, count in zip(first, counts, strict=True))
        self._plane = Plane((0, 1), x, y)
        self.fields = problem.output.fields or tuple(problem.fields)

    def write(self, folder: Path, time: float, step: int, pieces: list[Piece]) -> None:
        """Write the fields of one time, from each rank's pieces."""
        suffix = f"_{step:06d}.tif" if self._problem.timing else ".tif"
        for name, unit, image in self._images([piece for piece in pieces if piece.part in self._bands]):
            with together(self._domain.comm):
                if self._domain.comm.rank == 0:
                    folder.mkdir(exist_ok=True)
                    self._write_file(folder / f"{_UNSAFE_IN_NAME.sub('_', name)}{suffix}", name, unit, time, image)

    def _images(self, pieces: list[Piece]) -> Iterator[tuple[str, str, np.ndarray]]:
        """Yield the name, the unit and the bands of each field, and of the x and y of a vector."""
        comm, count = self._domain.comm, len(self._layers) or 1
        found = [sums_in_plan(piece, self._plane, self._bands[piece.part], count) for piece in pieces]
        for name in self.fields:
            sums = [(weights, values[name]) for weights, values in found if name in values]
            if not sums:
                continue
            weights, values = (total(comm, sum(part)) for part in zip(*sums, strict=True))
            unit = self._problem.fields[name]
            for axis, suffix in enumerate([""] if values.shape[-1] == 1 else ["_x", "_y"]):
                yield (
                    name + suffix,
                    unit,
                    np.divide(values[..., axis], weights, out=weights * np.nan, where=weights > 0),
                )

    def _write_file(self, path: Path, name: str, unit: str, time: float, image: np.ndarray) -> None:
        rasterio, system = load_library("rasterio", "rasterio", "a GeoTIFF"), self._problem.files.maps.system
        length = (system and system.length) or self._length
        left, _, _, top = np.divide(self._plane.extent, length)
        layout = {"count": image.shape[0], "height": image.shape[1], "width": image.shape[2], "dtype": "float64"}
        place = rasterio.Affine(self._size / length, 0, left, 0, -self._size / length, top)
        with rasterio.MemoryFile() as memory:
            with memory.open(
                driver="GTiff", **layout, crs=system and system.plan, transform=place, nodata=np.nan, compress="deflate"
            ) as dataset:
                dataset.write(image[:, ::-1])
                dataset.units = [unit] * image.shape[0]
                dataset.descriptions = [f"{name} in {layer}" for layer in self._layers] or [name]
                origin = self._problem.origin
                dataset.update_tags(time=repr(time), **({"date": date_text(origin, time)} if origin else {}))
            with replacing(path) as partial:
                partial.write_bytes(memory.read())
