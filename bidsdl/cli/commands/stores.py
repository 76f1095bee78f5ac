"""The commands that describe, check and simulate stores."""

from typing import Annotated

from typer import Exit, Option

import bidsdl
from bidsdl.cli import options
from bidsdl.cli.app import EXIT_CORRUPTED, app
from bidsdl.cli.stdout import print_lines, print_result
from bidsdl.cli.text.store import store_summary


@app.command()
def info(store: options.Store, storage_options: options.StorageOptions = None, as_json: options.Json = False) -> None:
    """Describe a store."""
    print_result(bidsdl.info(**options.to_keywords(locals())), as_json, store_summary)


@app.command()
def verify(store: options.Store, storage_options: options.StorageOptions = None) -> None:
    """Check a store for missing or corrupted files."""
    if problems := bidsdl.verify(**options.to_keywords(locals())):
        print_lines(*problems)
        raise Exit(EXIT_CORRUPTED)
    print("The store is intact: every file matches its checksum, and the index matches the data.")


@app.command()
def simulate_sources(
    output: Annotated[str, Option("-o", "--output", metavar="STORE", help="Path or URL of the store.")],
    count: Annotated[int, Option(metavar="N", help="Number of epochs.")] = 125_000,
    sources: Annotated[int, Option(metavar="1|2", help="Number of sources in each epoch.")] = 1,
    region: Annotated[
        str, Option(metavar="volume|shell", help="Place sources in the whole brain, or in its outer 10 mm.")
    ] = "volume",
    orientation: Annotated[
        str, Option(metavar="fixed|free", help="Dipole orientation. Fixed means radial, or as in the forward solution.")
    ] = "fixed",
    snr: Annotated[
        str, Option(metavar="DB|LOW:HIGH", help="Signal-to-noise ratio of each epoch, or a range to draw it from.")
    ] = "20",
    samples: Annotated[int, Option(metavar="N", help="Number of samples in each epoch, at 128 Hz.")] = 16,
    montage: Annotated[
        str | None, Option(metavar="NAME|FILE", help="An MNE montage. Defaults to 97 sites of the 10-05 system.")
    ] = None,
    forward: Annotated[
        str | None, Option(metavar="FILE", help="An MNE forward solution to use instead of the spherical head model.")
    ] = None,
    skull_conductivity: Annotated[
        str,
        Option(
            metavar="S/M|LOW:HIGH", help="Skull conductivity, or a range to draw it from for each simulated subject."
        ),
    ] = "0.004",
    electrode_error: Annotated[
        float, Option(metavar="MM", help="Displacement of each subject's electrodes from their nominal positions.")
    ] = 0,
    seed: options.Seed = 0,
    format: options.Format = "zarr",
    overwrite: options.Overwrite = False,
    storage_options: options.StorageOptions = None,
) -> None:
    """Write a store of simulated dipoles.

    Each epoch is the EEG of one or two dipoles, and their positions are its target.
    """
    print(store_summary(bidsdl.info(bidsdl.simulate_sources(**options.to_keywords(locals())))))
