"""`simulate_sources`: writes a store of simulated EEG, whose target is the position of the dipoles."""

from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from bidsdl._version import __version__
from bidsdl.core.formatting import join_truncated, pluralize
from bidsdl.core.hints import option
from bidsdl.core.progress import progress_bar
from bidsdl.dipoles.epochs import SFREQ, SimulatedSubject, subject_split
from bidsdl.dipoles.forward import ForwardHeadModel
from bidsdl.dipoles.settings import DEFAULT_SKULL_CONDUCTIVITY, Simulation
from bidsdl.dipoles.sphere import SphereHeadModel, load_electrodes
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

_N_SUBJECTS = 100
_UNFINISHED_MARKER = "bidsdl-simulating"
"""A file that marks the folder as ours until the manifest is written, so that an interrupted run can be replaced."""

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
    skull_conductivity: Range = DEFAULT_SKULL_CONDUCTIVITY,
    electrode_error: float = 0,
    seed: int = 0,
    format: str = "zarr",
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
    progress: bool = True,
) -> Store:
    """Simulate the EEG of one or two dipoles, and write it as a store for training source localisation.

    The index columns `x1`, `y1` and `z1` (and `x2`, `y2` and `z2`) give the source positions in mm. Together they
    are the target `position`.

    Args:
        output: Path or URL of the new store.
        count: Number of epochs, at least 10. A tenth of them go to `val` and another tenth to `test`, at positions
            that do not occur in `train`.
        sources: Number of dipoles in each epoch, 1 or 2. They have equal moments and independent sine waves.
        region: Where the dipoles can be: `"volume"` for the whole brain, or `"shell"` for its outer 10 mm.
        orientation: `"fixed"` for radial dipoles, or for the orientations of `forward` if it is given. `"free"` for
            random orientations.
        snr: Signal-to-noise ratio over the whole epoch, in dB. With a range, such as `(0, 30)` or `"0:30"`, each epoch
            gets a random value from it.
        samples: Number of samples in each epoch. The sampling rate is 128 Hz.
        montage: Name of a built-in MNE montage, or a montage file that MNE can read. Defaults to 97 electrodes of
            the 10-05 system.
        forward: An `mne.Forward`, or the path of one, to use instead of MNE's four-shell sphere. It cannot be combined
            with `montage`, `skull_conductivity` or `electrode_error`.
        skull_conductivity: Conductivity of the skull, in S/m. With a range, each of the 100 simulated subjects gets a
            random value from it.
        electrode_error: Root mean square distance, in mm, between each subject's true and nominal electrode positions.
        seed: Random seed for the heads, the sources and the noise.
        format: Layout of the store: `"zarr"` or `"webdataset"`.
        overwrite: Whether to replace an existing store at `output`.
        storage_options: Options passed to the fsspec file system.
        progress: Whether to show a progress bar on stderr.

    Returns:
        The new store, open for reading.

    Raises:
        BidsdlError: If an argument is invalid, the montage or forward solution cannot be read, or `output` holds other
            files, or holds a store and `overwrite` is False.

    Examples:
        >>> store = bidsdl.simulate_sources("dipoles.bidsdl", count=10, progress=False)
        >>> store.read().shape
        (10, 97, 16)
        >>> store.index[["x1", "y1", "z1"]].shape
        (10, 3)
    """
    settings = Simulation.from_arguments(
        count=count,
        sources=sources,
        region=region,
        orientation=orientation,
        snr=snr,
        samples=samples,
        montage=None if montage is None else Path(montage).name,
        forward=_forward_name(forward),
        skull_conductivity=skull_conductivity,
        electrode_error=electrode_error,
        seed=seed,
    )
    get_layout(format)  # An unknown format is an error before any work starts.
    location = Location(output, storage_options)
    _check_output(location, overwrite)
    electrodes = load_electrodes(None if montage is None else str(montage))
    head: SphereHeadModel | ForwardHeadModel
    if forward is None:
        head = SphereHeadModel(electrodes, settings)
    else:
        head = ForwardHeadModel.from_forward(forward, settings)

    epoch_counts = [len(part) for part in np.array_split(np.arange(count), min(_N_SUBJECTS, count))]
    subjects, subject_tables = [], []
    with progress_bar("Simulating", len(epoch_counts), progress) as advance:
        for number, n_epochs in enumerate(epoch_counts):
            subjects.append(SimulatedSubject.sample(number, n_epochs, head, settings))
            subject_tables.append(_make_tables(subjects[-1], first_row=sum(epoch_counts[:number])))
            advance()
    tables = {name: pa.concat_tables(part[name] for part in subject_tables) for name in (INDEX, STATISTICS)}
    if isinstance(head, ForwardHeadModel):
        tables[LEAD_FIELD] = head.to_table()
    metadata = _make_metadata(head, settings, tables[INDEX], format)

    location.write(_UNFINISHED_MARKER, b"")
    remove_store(location)
    records = (epoch.tobytes() for subject in subjects for epoch in subject.epochs())
    write_store(location, metadata, tables, records)
    location.delete([_UNFINISHED_MARKER])
    return Store(StoreReader(location))


def _forward_name(forward: Any) -> str | None:
    """Return the name of a forward solution in messages and in the manifest, which must not hold a local path."""
    if isinstance(forward, str | Path):
        return Path(forward).name
    return None if forward is None else "The forward solution"


def _check_output(location: Location, overwrite: bool) -> None:
    """Raise an error unless the location is empty, holds an interrupted simulation, or holds a store to overwrite."""
    names = location.list_nonempty()
    if MANIFEST in names:
        read_manifest(location)  # Raises an error if the file is not a manifest that this version can read.
        if not overwrite:
            raise BidsdlError(
                f"{location} already holds a store. Use {option('overwrite', True)} to replace it, or choose another "
                "output folder."
            )
    elif names and _UNFINISHED_MARKER not in names:
        raise BidsdlError(
            f"{location} holds files that are not a bidsdl store ({join_truncated(names, 3)}). Nothing was changed. "
            "Choose a new or empty output folder."
        )


def _position_columns(settings: Simulation) -> list[str]:
    return [f"{axis}{source + 1}" for source in range(settings.sources) for axis in "xyz"]


def _make_tables(subject: SimulatedSubject, first_row: int) -> dict[str, pa.Table]:
    """Return one subject's part of the index and of the statistics."""
    epochs, name, settings = subject.epochs(), f"{subject.number:03d}", subject.settings
    coordinates_mm = 1000 * subject.positions.reshape(len(epochs), -1).T
    constants = {
        "recording": f"sub-{name}_eeg",
        "subject": name,
        "label": pluralize(settings.sources, "source"),
        "split": subject_split(subject.number),
    }
    index = {
        "row": first_row + np.arange(len(epochs)),
        **{column: [value] * len(epochs) for column, value in constants.items()},
        **dict(zip(_position_columns(settings), coordinates_mm, strict=True)),
        "snr": subject.snr,
        "checksum": np.array([checksum(epoch.tobytes()) for epoch in epochs], np.uint32),
    }
    return {INDEX: pa.table(index), STATISTICS: pa.table(compute_statistics(constants["recording"], epochs))}


def _make_metadata(
    head: SphereHeadModel | ForwardHeadModel, settings: Simulation, index: pa.Table, format: Any
) -> StoreMetadata:
    positions = np.array(list(head.electrodes.values()))
    if isinstance(head, ForwardHeadModel):
        # A store's electrode positions are relative to the centre of the head.
        positions = positions - fit_sphere(positions)[0]
    classes = {name: tuple(index[name].unique().to_pylist()) for name in ("recording", "subject", "label", "split")}
    splits = {subject: subject_split(int(subject)) for subject in classes["subject"]}
    return StoreMetadata(
        format=format,
        channels=tuple(
            StoredChannel(name=name, type="eeg", position=position)
            for name, position in zip(head.electrodes, positions.tolist(), strict=True)
        ),
        sfreq=SFREQ,
        n_times=settings.samples,
        tmin=None,
        classes=classes,
        source={"name": f"Simulated sources, seed {settings.seed}", "simulation": settings.model_dump(mode="json")},
        versions={"bidsdl": __version__} | {name: version(name) for name in ("mne", "numpy")},
        splits=Splits(by="subject", seed=settings.seed, assigned=splits),
        position_columns=tuple(_position_columns(settings)),
    )
