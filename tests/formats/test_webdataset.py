"""Tar shards of pictures and of texts."""

import gzip
import io
import json
import tarfile

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from benchmarks.planted import sentences
from torch_rcs._input.formats import registry
from torch_rcs._input.formats.input import Relabelled
from torch_rcs._input.reading import Options, can_split, load, open_input, read

PIXELS = np.random.default_rng(0).integers(0, 255, (12, 6, 8), np.uint8)
TEXTS, AUTO = sentences(4)[0], Options(embed="auto")


def write_tar(path, members):
    with tarfile.open(path, "w:gz" if path.suffix == ".gz" else "w") as tar:
        for name, data in members:
            info = tarfile.TarInfo(name)
            info.size = len(data)
            tar.addfile(info, io.BytesIO(data))
    return path


def pictured(rows, stem="{}"):
    for at in rows:
        kind, name = ["png", "bmp"][at % 2], stem.format(at)
        Image.fromarray(PIXELS[at]).save(file := io.BytesIO(), kind)
        yield f"{name}.{kind}", file.getvalue()
        yield f"{name}.cls", b"%d\n" % (at % 3)
        yield f"{name}.txt", TEXTS[at].encode()
        yield f"{name}.json", json.dumps({"width": 8, "site": "ab"[at % 2]}).encode()


@pytest.fixture(params=[".tar", ".tar.gz"])
def shards(tmp_path, request, take_route):
    take_route("short head")
    for part in range(3):
        write_tar(tmp_path / f"part-{part}{request.param}", pictured(range(4 * part, 4 * part + 4)))
    return tmp_path


def test_pictures_come_with_their_classes_and_stems(shards):
    source = read(shards, AUTO)
    assert (source.samples == PIXELS).all()
    assert (source.labels, source.names) == (list("012" * 4), list(map(str, range(12))))
    assert 'txt could be the data too: columns="txt" takes that.' in source.notes
    assert read(shards, Options(labels="json.site")).labels == list("ab" * 6)
    assert list(read(shards, Options(embed="fast", columns=["txt"])).texts) == TEXTS


def test_ranks_share_out_the_shards(shards):
    class Rank:
        size = 2

        def __init__(self, rank):
            self.rank = rank

    assert can_split(shards, None)
    parts = [load(open_input(shards, AUTO, Rank(rank)), AUTO).samples for rank in range(2)]
    assert min(map(len, parts)) >= 4
    assert (np.concatenate(parts) == PIXELS).all()


def test_tables_that_describe_the_shards_are_not_the_data(tmp_path):
    write_tar(tmp_path / "00000.tar", pictured(range(12)))
    pd.DataFrame({"caption": TEXTS}).to_parquet(tmp_path / "00000.parquet")
    assert (read(tmp_path, AUTO).samples == PIXELS).all()


def test_a_sample_without_a_picture_is_skipped_and_links_are_passed_over(tmp_path):
    path = write_tar(tmp_path / "t.tar", [*pictured(range(11)), ("11.cls", b"1")])
    with tarfile.open(path, "a") as tar:
        link = tarfile.TarInfo("12.png")
        link.type, link.linkname = tarfile.SYMTYPE, "0.png"
        tar.addfile(link)
    source = read(path, AUTO)
    assert (len(source.samples), [name for name, _ in source.origin.skipped]) == (11, ["11"])


def test_samples_of_two_shards_with_one_stem_stay_two(tmp_path):
    (folder := tmp_path / "shards").mkdir()
    for at in range(2):
        write_tar(folder / f"{at}.tar", pictured([at], "same"))
    read(folder, AUTO).origin.writer.write([1, 0], tmp_path / "out.tar", Relabelled())
    assert (read(tmp_path / "out.tar", AUTO).samples == PIXELS[[1, 0]]).all()


@pytest.mark.parametrize("name", ["t.tar", "t.tar.gz"])
@pytest.mark.parametrize("share", [0.01, 0.31, 0.62])
def test_a_shard_that_was_cut_off_is_named(tmp_path, name, share):
    data = write_tar(path := tmp_path / name, pictured(range(12))).read_bytes()
    path.write_bytes(data[: int(share * len(data))])
    with pytest.raises(ValueError, match=f"{name}.*(damaged|cannot be read)"):
        read(path, AUTO)


def test_the_limit_on_a_member_holds_after_unpacking(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "LARGEST_TEXT", 1000)
    with pytest.raises(ValueError, match=r"0\.txt is larger than the limit"):
        read(write_tar(tmp_path / "t.tar.gz", [("0.txt", bytes(2000))]), AUTO)


def test_a_mask_a_gzipped_member_and_an_odd_key_belong_to_their_sample(tmp_path):
    members = [*pictured(range(12), "__v{}")]
    members = [(f"{x}.gz", gzip.compress(y)) if x.endswith("txt") else (x, y) for x, y in members]
    for at in reversed(range(12)):
        members.insert(4 * at + 1, (f"__v{at}.seg.png", members[0][1]))
    path = write_tar(tmp_path / "a.tar", members)
    assert list(read(path, Options(columns=["txt"], embed="fast")).texts) == TEXTS
    read(path, Options()).origin.writer.write([3], tmp_path / "b.tar", Relabelled())
    with tarfile.open(tmp_path / "b.tar") as tar:
        assert [(x.name, tar.extractfile(x).read()) for x in tar] == members[15:20]


def test_shards_that_each_count_from_zero_give_no_name_twice(tmp_path):
    (tmp_path / "in").mkdir()
    for part in range(2):
        write_tar(tmp_path / f"in/{part}.tar", pictured(range(6)))
    read(tmp_path / "in", Options()).origin.writer.write(
        range(12), tmp_path / "b.tar", Relabelled()
    )
    with tarfile.open(tmp_path / "b.tar") as tar:
        assert len(set(tar.getnames())) == 48


def test_a_flipped_bit_in_a_gzipped_shard_is_refused(tmp_path):
    plain = write_tar(tmp_path / "a.tar", pictured(range(12))).read_bytes()
    packed = bytearray(gzip.compress(plain, 0))
    packed[packed.index(TEXTS[5].encode())] ^= 1
    (tmp_path / "b.tar.gz").write_bytes(packed)
    with pytest.raises(ValueError, match=r"b\.tar\.gz"):
        read(tmp_path / "b.tar.gz", Options())
