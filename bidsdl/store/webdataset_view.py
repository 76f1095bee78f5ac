"""Presents the tar shards of a store as a `webdataset.WebDataset`."""

import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import webdataset
from webdataset.cache import FileCache, StreamingOpen

from bidsdl.core.formatting import suggest_choices
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, CorruptedStoreError, MissingObjectError
from bidsdl.store.layouts.base import checksum
from bidsdl.store.layouts.webdataset import TarLayout
from bidsdl.store.manifest import SPLITS, restore_hint
from bidsdl.store.reader import StoreReader

_END_OF_TAR = bytes(1024)


@dataclass(frozen=True)
class _ShardOpener:
    """Opens shards in place of webdataset's own opener, which knows neither the store's credentials nor its checksums.

    Each shard is handed on as a tar file that holds only the wanted epochs.
    """

    store: StoreReader
    rows_by_url: dict[str, np.ndarray]

    def __call__(self, shards: Iterable[dict[str, Any]]) -> Iterator[dict[str, Any]]:
        for shard in shards:
            yield {"url": shard["url"], "stream": io.BytesIO(self._read(shard["url"]))}

    def _read(self, url: str) -> bytes:
        manifest, layout, rows = self.store.manifest, self.store.fetcher.layout, self.rows_by_url[url]
        shard, first_record = divmod(int(rows[0]), manifest.shard_epochs)
        size = manifest.record_bytes
        offsets = ((rows - rows[0]) * size).tolist()
        start = first_record * size
        try:
            content = self.store.location.read(layout.shard_name(shard), start, start + offsets[-1] + size)
        except MissingObjectError:
            raise CorruptedStoreError(f"{url} is missing. {restore_hint()}") from None
        records = [content[offset : offset + size] for offset in offsets]
        values = slice(layout.values_offset, layout.values_offset + manifest.epoch_bytes)
        for row, record, expected in zip(rows, records, self.store.fetcher.index.checksums[rows], strict=True):
            if len(record) < size or checksum(record[values]) != expected:
                raise CorruptedStoreError(f"{url} does not match the index's checksum for row {row}. {restore_hint()}")
        return b"".join([*records, _END_OF_TAR])


def as_webdataset(store: StoreReader, split: str | None, options: dict[str, Any]) -> webdataset.WebDataset:
    """Return the dataset that `Store.to_webdataset` documents."""
    layout = store.fetcher.layout
    if not isinstance(layout, TarLayout):
        raise BidsdlError(
            f"{store.url} has the format {store.manifest.format}, and no tar files. Convert it again with "
            f"{option('format', 'webdataset')}, or stream it with bidsdl.loader()."
        )
    if options.get("cache_dir"):
        raise BidsdlError("cache_dir cannot be used here. Use bidsdl.loader() with cache, or copy the store.")
    if split not in (None, "all", *SPLITS):
        raise BidsdlError(f'There is no split "{split}". {suggest_choices(str(split), SPLITS)}')
    rows = np.flatnonzero(store.column("split") == split) if split in SPLITS else np.arange(len(store))
    if not len(rows):
        raise BidsdlError(f"The {split} split of {store.url} is empty. Choose another split.")
    shards, starts = np.unique(rows // store.manifest.shard_epochs, return_index=True)
    urls = [store.location.url(layout.shard_name(number)) for number in shards.tolist()]
    # A worker without a shard is no error here, because a small store has few of them.
    dataset = webdataset.WebDataset(urls, **{"shardshuffle": False, "empty_check": False} | options)
    opener = _ShardOpener(store, dict(zip(urls, np.split(rows, starts[1:]), strict=True)))
    dataset.pipeline = [opener if isinstance(stage, StreamingOpen | FileCache) else stage for stage in dataset.pipeline]
    return dataset
