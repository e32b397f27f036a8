"""One Arrow table by every road into `select`. Each gives the picks, with `label` as the labels."""

import json

import datasets
import polars as pl
import pyarrow.feather as feather
import pyarrow.parquet as pq
import torch
from torch.utils.data import DataLoader, Dataset

from torch_rcs import select
from torch_rcs._cli import main

K = 6


class Items(Dataset):
    def __init__(self, items):
        self.items = items

    def __len__(self):
        return len(self.items)

    def __getitem__(self, index):
        return self.items[index]


def records(table):
    return Items(table.to_pylist())


CONTAINERS = {
    "pandas": lambda table: table.to_pandas(),
    "polars": pl.from_arrow,
    "arrow": lambda table: table,
    "datasets": datasets.Dataset,
    "dicts": records,
    "loader": lambda table: DataLoader(records(table), 7),
    "chunks": lambda table: (batch.to_pandas() for batch in table.to_batches(45)),
}
FILES = {
    "t.parquet": pq.write_table,
    "t.feather": feather.write_feather,
    "t.jsonl": lambda table, path: path.write_text("\n".join(map(json.dumps, table.to_pylist()))),
    "t.csv": lambda table, path: table.to_pandas().assign(**lists(table)).to_csv(path, index=False),
    "saved": lambda table, path: datasets.Dataset(table).save_to_disk(path),
}


def lists(table):
    return {name: cells for name, cells in table.to_pydict().items() if isinstance(cells[0], list)}


def by_command(path, *options):
    """The summary of a run."""
    out = path.with_name(f"{path.name}-results")
    assert main(["select", str(path), "-k", str(K), "-o", str(out), "--overwrite", *options]) == 0
    return json.loads((out / "summary.json").read_text())


def every_road(table, data, folder, embed=None):
    """The picks by each road. `data` is what the table's roles should come to."""
    labels = table["label"].to_pylist()
    pairs = Items(list(zip(torch.tensor(data) if embed is None else data, labels, strict=True)))
    chosen = {
        name: select(make(table), K, "label", embed=embed) for name, make in CONTAINERS.items()
    }
    chosen["the data alone"] = select(data, K, labels, embed=embed)
    chosen["tuples"] = select(pairs, K, True, embed=embed)
    chosen["loader of tuples"] = select(DataLoader(pairs, 7), K, embed=embed)
    picks = {name: each.indices.tolist() for name, each in chosen.items()}
    for name, write in FILES.items():
        write(table, folder / name)
        summary = by_command(folder / name, "--embed", embed or "auto")
        picks[name] = [pick["index"] for pick in summary["picks"]]
    return picks
