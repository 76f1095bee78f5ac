"""The readers that `stream.py` compares. Each makes one shuffled pass, and yields the row numbers of each batch."""

import asyncio
import io
import os
import random
import tempfile
import uuid
from dataclasses import dataclass

os.environ["LITDATA_DISABLE_VERSION_CHECK"] = "1"

import litdata
import numpy as np
import s3fs
import torch
import webdataset
from torch.utils.data import DataLoader

import bidsdl

BATCH = 70
SHAPE = (24, 256)
EPOCH_BYTES = 4 * SHAPE[0] * SHAPE[1]
RANGE_EPOCHS = 256
POOL_STORES = 20


@dataclass(frozen=True)
class StoredCopies:
    """One set of epochs, stored under `root` once in every format."""

    root: str
    subjects: int
    epochs_per_subject: int
    shard_epochs: int

    @property
    def epochs(self):
        return self.subjects * self.epochs_per_subject


def _rows(batches):
    """Check the shape of each batch, and yield its row numbers."""
    for x, rows in batches:
        if x.shape != (len(rows), *SHAPE) or x.dtype != torch.float32:
            raise ValueError(f"a batch is {x.dtype} {x.shape}")
        yield rows.tolist()


def _bidsdl_loader(url, workers):
    return _rows(bidsdl.loader(url, batch_size=BATCH, num_workers=workers, shuffle=True, target="row"))


def bidsdl_zarr(copies, workers):
    return _bidsdl_loader(f"s3://{copies.root}/zarr", workers)


def bidsdl_webdataset(copies, workers):
    return _bidsdl_loader(f"s3://{copies.root}/webdataset", workers)


def bidsdl_float16(copies, workers):
    return _bidsdl_loader(f"s3://{copies.root}/float16", workers)


def pool_urls(copies):
    return [f"s3://{copies.root}/pool/{number:02d}" for number in range(POOL_STORES)]


def bidsdl_pool(copies, workers):
    return _bidsdl_loader(pool_urls(copies), workers)


def bidsdl_in_dataloader(copies, workers):
    stream = bidsdl.EpochStream(f"s3://{copies.root}/zarr", shuffle=True, target="row")
    return _rows(DataLoader(stream, BATCH, num_workers=workers))


def litdata_loader(copies, workers):
    # LitData's fast downloader accepts only HTTPS, and has no public option for a local server.
    litdata.streaming.downloader._OBSTORE_CLIENT_OPTIONS["allow_http"] = True
    with tempfile.TemporaryDirectory() as cache:
        options = {"endpoint_url": os.environ["AWS_ENDPOINT_URL"]}
        dataset = litdata.StreamingDataset(
            f"s3://{copies.root}/litdata",
            cache_dir=f"{cache}/{uuid.uuid4().hex}",
            shuffle=True,
            storage_options=options,
        )
        yield from _rows(litdata.StreamingDataLoader(dataset, batch_size=BATCH, num_workers=workers))


def _decode_sample(sample):
    return np.load(io.BytesIO(sample["npy"])), int(sample["__key__"])


def webdataset_loader(copies, workers):
    folder = f"{os.environ['AWS_ENDPOINT_URL']}/{copies.root}/webdataset/shards"
    n_shards = len(_first_rows(copies, copies.shard_epochs))
    urls = [f"{folder}/shard-{number:06d}.tar" for number in range(n_shards)]
    dataset = webdataset.WebDataset(urls, shardshuffle=len(urls), empty_check=False).shuffle(1000).map(_decode_sample)
    return _rows(DataLoader(dataset, BATCH, num_workers=workers))


def _first_rows(copies, step):
    return list(range(0, copies.epochs, step))


def bare_reads(copies, concurrency):
    """Fetch 6 MB ranges of the Zarr shards, and do nothing with them: no checksum, no shuffle, no tensor."""
    record = EPOCH_BYTES + 4

    async def read_all():
        filesystem = s3fs.S3FileSystem(
            asynchronous=True, skip_instance_cache=True, config_kwargs={"max_pool_connections": concurrency}
        )
        session, slots = await filesystem.set_session(), asyncio.Semaphore(concurrency)

        async def read(first):
            shard, first_record = divmod(first, copies.shard_epochs)
            count = min(RANGE_EPOCHS, copies.epochs - first)
            async with slots:
                path = f"{copies.root}/zarr/data.zarr/x/c/{shard}/0/0"
                content = await filesystem._cat_file(
                    path, start=first_record * record, end=(first_record + count) * record
                )
            return range(first, first + len(content) // record)

        first_rows = _first_rows(copies, RANGE_EPOCHS)
        ranges = await asyncio.gather(*map(read, random.Random(0).sample(first_rows, len(first_rows))))
        await session.close()
        return ranges

    return asyncio.run(read_all())
