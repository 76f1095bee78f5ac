"""`simulate_sources`: from a head to an ordinary store, whose target is where the sources are."""

from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from bidsdl._version import __version__
from bidsdl.core.formatting import join_truncated, pluralize
from bidsdl.core.progress import progress_bar
from bidsdl.dipoles.epochs import RATE, Subject, split_of
from bidsdl.dipoles.forward import ForwardHeadModel, own_head
from bidsdl.dipoles.settings import USUAL_SKULL, Simulation
from bidsdl.dipoles.sphere import SphereHeadModel, electrodes_of
from bidsdl.errors import BidsdlError
from bidsdl.fs.location import Location
from bidsdl.montage.standard import fit_sphere
from bidsdl.store.api import Store
from bidsdl.store.layouts import get_layout
from bidsdl.store.layouts.base import checksum
from bidsdl.store.manifest import MANIFEST, Splits, StoredChannel, StoreMetadata, read_manifest
from bidsdl.store.reader import StoreReader
from bidsdl.store.tables import INDEX, LEAD_FIELD, STATISTICS
from bidsdl.store.writer import compute_statistics, remove_store, write_store

_SUBJECTS = 100
_UNFINISHED = "bidsdl-simulating"
"""Says whose the shards are, until the manifest does."""

Range = float | str | tuple[float, float]


def simulate_sources(
    output: str | Path,
    *,
    count: int = 125_000,
    sources: int = 1,
    region: str = "volume",
    orientation: str = "fixed",
    snr: Range = 20,
    samples: int = 16,
    montage: str | Path | None = None,
    forward: Any = None,
    skull_conductivity: Range = USUAL_SKULL,
    electrode_error: float = 0,
    seed: int = 0,
    format: str = "zarr",
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
    progress: bool = True,
) -> Store:
    """Simulate the EEG of dipoles, and write it as a store. Its columns `x1`, `y1`, `z1` and so on are in mm.

    Args:
        output: A path or an fsspec URL.
        count: The epochs: a tenth each for `val` and `test`, at positions that `train` does not have.
        sources: In each epoch, 1 or 2. They have equal moments, and each is a sine of its own.
        region: `volume` for all of the brain, or `shell` for its outer 10 mm.
        orientation: `fixed` is radial, or the forward solution's own. `free` is any.
        snr: In dB, over the whole epoch. A range, as `(0, 30)` or `"0:30"`, is drawn from for each epoch.
        samples: In an epoch, at 128 Hz.
        montage: The name of one of MNE's montages, or a file that it reads. By default 97 sites of the 10-05 system.
        forward: An `mne.Forward` or its file, in the place of MNE's four-shell sphere.
        skull_conductivity: In S/m. A range is drawn from for each of the 100 simulated subjects.
        electrode_error: How far each subject's electrodes lie from their stated places: the root mean square, in mm.
        seed: Seeds all that is drawn.
        format: `zarr` or `webdataset`.
        overwrite: Replace a store that is there.
        storage_options: For the file system.
        progress: Show a progress bar on stderr.
    """
    settings = Simulation.checked(
        count=count,
        sources=sources,
        region=region,
        orientation=orientation,
        snr=snr,
        samples=samples,
        montage=None if montage is None else Path(montage).name,
        forward=_name_of(forward),
        skull_conductivity=skull_conductivity,
        electrode_error=electrode_error,
        seed=seed,
    )
    get_layout(format)  # An unknown format is an error before any work starts.
    location = Location(output, storage_options)
    _check_free(location, overwrite)
    electrodes = electrodes_of(None if montage is None else str(montage))
    head = SphereHeadModel(electrodes, settings) if forward is None else own_head(forward, settings)

    sizes = [len(part) for part in np.array_split(np.arange(count), min(_SUBJECTS, count))]
    subjects, parts = [], []
    with progress_bar("Simulating", len(sizes), progress) as advance:
        for number, size in enumerate(sizes):
            subjects.append(Subject.drawn(number, size, head, settings))
            parts.append(_tables_of(subjects[-1], first_row=sum(sizes[:number])))
            advance()
    tables = {name: pa.concat_tables(part[name] for part in parts) for name in (INDEX, STATISTICS)}
    tables |= {LEAD_FIELD: head.table()} if isinstance(head, ForwardHeadModel) else {}
    description = _description(head, settings, tables[INDEX], format)
    location.write(_UNFINISHED, b"")
    remove_store(location)
    write_store(location, description, tables, (epoch.tobytes() for each in subjects for epoch in each.epochs()))
    location.delete([_UNFINISHED])
    return Store(StoreReader(location))


def _name_of(forward: Any) -> str | None:
    if isinstance(forward, str | Path):
        return Path(forward).name
    return None if forward is None else "The forward solution"


def _check_free(location: Location, overwrite: bool) -> None:
    names = location.list_nonempty()
    if MANIFEST in names:
        read_manifest(location)
        if not overwrite:
            raise BidsdlError(f"{location} holds a store. Use --overwrite to replace it, or give -o another folder.")
    elif names and _UNFINISHED not in names:
        raise BidsdlError(
            f"{location} holds files that are not a bidsdl store ({join_truncated(names, 3)}). Nothing was touched. Give -o "
            "a new or empty folder."
        )


def _position_columns(settings: Simulation) -> list[str]:
    return [f"{axis}{source + 1}" for source in range(settings.sources) for axis in "xyz"]


def _tables_of(subject: Subject, first_row: int) -> dict[str, pa.Table]:
    epochs, name, settings = subject.epochs(), f"{subject.number:03d}", subject.settings
    same = {
        "recording": f"sub-{name}_eeg",
        "subject": name,
        "label": pluralize(settings.sources, "source"),
        "split": split_of(subject.number),
    }
    index = {
        "row": first_row + np.arange(len(epochs)),
        **{column: [value] * len(epochs) for column, value in same.items()},
        **dict(zip(_position_columns(settings), 1000 * subject.points.reshape(len(epochs), -1).T, strict=True)),
        "snr": subject.snr,
        "checksum": np.array([checksum(epoch.tobytes()) for epoch in epochs], np.uint32),
    }
    return {INDEX: pa.table(index), STATISTICS: pa.table(compute_statistics(same["recording"], epochs))}


def _description(
    head: SphereHeadModel | ForwardHeadModel, settings: Simulation, index: pa.Table, format: Any
) -> StoreMetadata:
    places = np.array(list(head.electrodes.values()))
    places = places - fit_sphere(places)[0] if isinstance(head, ForwardHeadModel) else places
    classes = {name: tuple(index[name].unique().to_pylist()) for name in ("recording", "subject", "label", "split")}
    return StoreMetadata(
        format=format,
        channels=tuple(
            StoredChannel(name=name, type="eeg", position=place)
            for name, place in zip(head.electrodes, places.tolist(), strict=True)
        ),
        sfreq=RATE,
        n_times=settings.samples,
        tmin=None,
        classes=classes,
        source={"name": f"Simulated sources, seed {settings.seed}", "simulation": settings.model_dump(mode="json")},
        versions={"bidsdl": __version__} | {name: version(name) for name in ("mne", "numpy")},
        splits=Splits(by="subject", seed=settings.seed, assigned={n: split_of(int(n)) for n in classes["subject"]}),
        position_columns=tuple(_position_columns(settings)),
    )
