"""`torch-rcs check`: each public entry on a planted problem, on an accelerator and on the CPU."""

import argparse
import os
import platform
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

import torch_rcs
from torch_rcs._input.content.encoders import Pretrained, choose, hub
from torch_rcs._input.content.encoders.recipe import DEFAULTS, PACKAGED, TEXT, WORDLLAMA
from torch_rcs._messages.words import missing_packages
from torch_rcs._version import __version__

Trial = Callable[[torch.device], None]
SAMPLES = 10_000  # of 256 features, in the trials of `select`
SETTINGS = ("default", "TF32", "deterministic")
_CUBLAS = "CUBLAS_WORKSPACE_CONFIG"


def expect(condition: Any, otherwise: str) -> None:
    if not condition:
        raise AssertionError(otherwise)


@cache
def _clusters(n: int, features: int) -> tuple[Tensor, Tensor]:
    """Ten clusters. Sample 0 is an outlier, 1 has a wrong label, 2 a gap, and 13 copies 3."""
    generator, labels = torch.Generator().manual_seed(0), torch.arange(n) % 10
    samples = 0.1 * torch.randn(n, features, generator=generator)
    samples += torch.randn(10, features, generator=generator)[labels]
    samples[0] = 3 * torch.randn(features, generator=generator)
    samples[2, 0], samples[13], labels[1] = torch.nan, samples[3], 5
    return samples, labels


@cache
def _low_rank() -> tuple[Tensor, Tensor]:
    """Rank 4, and the same with 2% of spikes."""
    generator = torch.Generator().manual_seed(0)
    L = torch.randn(60, 4, generator=generator) @ torch.randn(4, 300, generator=generator)
    return L, L + 20 * (torch.rand(L.shape, generator=generator) < 0.02)


def _select(device: torch.device) -> None:
    samples = _clusters(SAMPLES, 256)[0]
    chosen = torch_rcs.select(samples, 100, device=device)
    expect(chosen.indices.device.type == device.type, "the result is on another device")
    expect(len((chosen.indices % 10).cpu().unique()) == 10, "a cluster has no pick")
    expect(samples[chosen.outliers[:1]].equal(samples[:1]), "the outlier was missed")


def _table(device: torch.device) -> None:
    samples, labels = _clusters(SAMPLES // 10, 8)
    wide = samples.double()
    chosen = torch_rcs.select(wide.numpy(), 20, labels, device=device)
    expect(chosen.mislabelled.tolist() == [1], "the wrong label was missed")
    expect(chosen.duplicates is not None and chosen.duplicates[13] == 3, "the copy was missed")
    on_cpu = torch_rcs.select(wide, 20, labels)
    expect(on_cpu.score(samples.to(device)).outliers[0] == 0, "score missed the outlier")
    expect(on_cpu.repair(samples.to(device)).isfinite().all(), "repair left a gap")


def _other_budgets(device: torch.device) -> None:
    whole = (100 * _low_rank()[0].T).long().to(device)
    expect(len(torch_rcs.select(whole).indices) <= 12, "too many picks for rank 4")
    chosen = torch_rcs.select(whole, 5, solver=torch_rcs.UnrolledADMM(3), extend=[7], exclude=[8])
    expect(chosen.indices[0] == 7, "extend was lost")


def _solve(device: torch.device) -> None:
    for lam in (None, 5.0):
        fit = torch_rcs.solve(_low_rank()[1].to(device), lam=lam, tol=2e-4, max_iterations=3000)
        expect(fit.converged, f"it stalled at a gap of {fit.gap:.1e}")


def _drivers(device: torch.device) -> None:
    L, D = _low_rank()
    columns = torch_rcs.sample_columns(D.to(device), 4, lam=3).columns.cpu()
    expect(torch.linalg.matrix_rank(L[:, columns]) == 4, "the columns do not span")
    rows = torch_rcs.sample_columns_and_rows(D.to(device), 4).rows.cpu()
    expect(torch.linalg.matrix_rank(L[rows]) == 4, "the rows do not span")


def _robust_pca(device: torch.device) -> None:
    L, D = _low_rank()
    given = D.to(device, copy=True).requires_grad_()
    parts = torch_rcs.SketchRPCA()(given)
    for low_rank in (parts.low_rank, parts.transform(given).low_rank):
        error = float((low_rank.detach().cpu() - L).norm() / L.norm())
        expect(error < 2e-5, f"the relative error is {error:.1e}")
    expect(torch.autograd.grad(parts.low_rank.sum(), given)[0].isfinite().all(), "bad gradient")


def _unrolled(device: torch.device) -> None:
    net = torch_rcs.UnrolledADMM(4, lam=4, learnable=True).to(device)
    for features in (8, 40):
        D = _clusters(100, features)[0].T.to(device, copy=True).requires_grad_()
        out = net(D, k=20)
        assert out.columns is not None
        expect(len((out.columns % 10).cpu().unique()) >= 9, "the picks miss clusters")
        mask = torch_rcs.topk_mask(net(D).scores, 5)
        loss = out.objective + mask[0]
        expect(torch.autograd.grad(loss, D)[0].isfinite().all(), "bad gradient")
    if device.type != "cpu":
        stray = net(D.detach(), torch.tensor([0, 100]).to(device))
        expect(stray.objective.isnan(), "an atom out of range went unnoticed")


def _encoders(device: torch.device) -> None:
    """The packaged ones, and the default ones if they have been downloaded."""
    names = [*PACKAGED]
    if not missing_packages("transformers"):
        names += [name for name in DEFAULTS if hub.cached(name, name == TEXT)]
    for name in names:
        is_text = name in (TEXT, WORDLLAMA)
        there, here = (
            Pretrained(choose(name, is_text), is_text, x).network.probe(is_text)
            for x in (device, torch.device("cpu"))
        )
        expect(torch.cosine_similarity(there, here, 0) > 0.98, f"{name} gives other features")


def _sharded(device: torch.device) -> None:
    if not dist.is_initialized():
        dist.init_process_group()
    shard = _clusters(SAMPLES, 256)[0].tensor_split(dist.get_world_size())[dist.get_rank()]
    chosen = torch_rcs.select(shard, 100, device=device, group=dist.group.WORLD)
    expect(len((chosen.indices % 10).cpu().unique()) == 10, "a cluster has no pick")


CORE: dict[str, Trial] = {
    "select": _select,
    "select, float64 table": _table,
    "select, other budgets": _other_budgets,
    "solve": _solve,
    "Algorithms 1 and 2": _drivers,
    "SketchRPCA": _robust_pca,
    "UnrolledADMM": _unrolled,
}
SHARDED: dict[str, Trial] = {"select across ranks": _sharded}


def run(options: argparse.Namespace) -> tuple[dict[str, Any], list[str]]:
    device = options.device
    if device is None and torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
    device = device or torch.device("mps" if torch.backends.mps.is_available() else "cpu")
    is_launched = int(os.environ.get("WORLD_SIZE", "1")) > 1
    more = {} if any(map(missing_packages, ("text", "photos"))) else {"encoders": _encoders}
    rows: list[dict[str, Any]] = []
    for name, trial in (SHARDED if is_launched else CORE | more).items():
        seconds, failures = {}, {}
        for setting in ("cpu", *SETTINGS):
            try:
                with _using(setting):
                    # The first run loads kernels. A trial ends by reading its result back.
                    trial(place := torch.device("cpu") if setting == "cpu" else device)
                    start = time.perf_counter()
                    trial(place)
                    seconds[setting] = time.perf_counter() - start
            except Exception as error:
                failures[setting] = f"{type(error).__name__}: {' '.join(str(error).split())}"
        rows.append({"trial": name, "seconds": seconds, "failures": failures})
    failed = sum(bool(row["failures"]) for row in rows)
    label = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    heading = f"torch-rcs {__version__}, torch {torch.__version__}, on {device} ({label})"
    lines = [heading, f"{'seconds':24}" + "".join(f"{x:>15}" for x in ("on the CPU", *SETTINGS))]
    for row in rows:
        cells = (row["seconds"].get(setting) for setting in ("cpu", *SETTINGS))
        texts = (f"{'FAILED' if x is None else format(x, '.3f'):>15}" for x in cells)
        lines.append(f"{row['trial']:24}{''.join(texts)}")
    lines += [f"{row['trial']}, {x}: {why}" for row in rows for x, why in row["failures"].items()]
    lines.append(f"{failed} of {len(rows)} trials failed" if failed else "All trials passed")
    if device.type == "cpu":
        lines.append("No accelerator was used, so this says nothing about one.")
    return {"about": heading, "trials": rows, "failed": failed}, lines


@contextmanager
def _using(setting: str) -> Iterator[None]:
    with ExitStack() as stack:
        if _CUBLAS not in os.environ:
            os.environ[_CUBLAS] = ":4096:8"  # as Lightning does
            stack.callback(os.environ.pop, _CUBLAS)
        precision = torch.get_float32_matmul_precision()
        deterministic = torch.are_deterministic_algorithms_enabled()
        stack.callback(torch.set_float32_matmul_precision, precision)
        stack.callback(torch.use_deterministic_algorithms, deterministic)
        torch.set_float32_matmul_precision(wanted := "high" if setting == "TF32" else "highest")
        torch.use_deterministic_algorithms(setting == "deterministic")
        yield
        expect(torch.get_float32_matmul_precision() == wanted, "the setting was changed")
