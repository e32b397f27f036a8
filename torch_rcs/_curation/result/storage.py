"""The file of a selection: an `.npz` archive of arrays, with a JSON header that holds the rest.

The names written here are the format, whatever the classes call their fields. To change them,
raise `VERSION` and convert the older file, as `format1` does.
"""

import sys
from dataclasses import replace
from typing import Any

from torch import Tensor

from torch_rcs._curation.copies.originals import Originals
from torch_rcs._curation.copies.rule import Radii
from torch_rcs._curation.represent import Encoder
from torch_rcs._curation.represent.corruption import EntryTest
from torch_rcs._curation.represent.direction import Direction
from torch_rcs._curation.represent.lowrank import LowRank
from torch_rcs._curation.represent.position import Position
from torch_rcs._curation.request.strata import from_json, to_json
from torch_rcs._curation.result import format1
from torch_rcs._curation.result.model import CALLABLE, Model
from torch_rcs._curation.screen.references import References
from torch_rcs._input.content.encoders.recipe import PACKAGED, Recipe
from torch_rcs._storage.archive import Place, write_archive

VERSION = 7
RESULTS = (
    *("indices", "weights", "explained", "assignments", "outlier_scores", "outliers"),
    *("label_scores", "mislabelled", "suggested_labels", "corruption", "duplicates"),
    *("_offset", "_streamed", "_clean"),
)
_REFERENCES = (
    *("references", "reference_log_sizes", "reference_classes", "reference_counts"),
    *("typical_references", "copy_radius", "repair_blur", "by_own_class"),
)
_ORIGINALS = {
    "original_indices": "indices",
    "original_surfaces": "appearance",
    "other_originals": "others",
    "copy_test": "radii",
    "original_classes": "classes",
    "compared_columns": "columns",
    "original_digests": "digests",
    "original_signatures": "signatures",
}
# What a file without these entries means; the optional ones are None.
_DEFAULTS: dict[str, Any] = {"_offset": 0, "_streamed": 0, "compared_columns": ()}
_DEFAULTS |= {"repair_blur": 0.0, "by_own_class": False, "stretch": False, "_clean": None}
_OPTIONAL = (*_ORIGINALS, "duplicates", "embed", "recipe", "label_noise", "estimated_noise")

Entries = dict[str, Any]  # tensors, and values that JSON holds

# A pickled `Selection` names the modules in which earlier releases kept these classes.
sys.modules["torch_rcs._content.encoders.recipe"] = sys.modules[Recipe.__module__]
sys.modules["torch_rcs._curation.scale.originals"] = sys.modules[Originals.__module__]
sys.modules["torch_rcs._curation.screen.copies"] = sys.modules[Radii.__module__]


def write(path: Place, results: Entries, model: Model) -> None:
    """Store the `RESULTS` of a selection, and its model."""
    entries = results | _entries_of(model) | _encoder_entries(model.encoder)
    for name, x in entries.items():
        if not isinstance(x, Tensor):
            entries[name] = to_json(tuple(x) if isinstance(x, list) else x)
    write_archive(path, "Selection", VERSION, entries)


def upgraded(version: int, entries: Entries) -> tuple[Entries, Model]:
    """What `write` stored, in this format or an earlier one."""
    entries = {name: from_json(x) for name, x in entries.items()}
    entries = format1.upgrade(entries) if version == 1 else entries
    entries = dict.fromkeys(_OPTIONAL) | _DEFAULTS | entries
    entries["suggested_labels"] = list(entries["suggested_labels"])
    return {name: entries[name] for name in RESULTS}, _model_from(entries)


def _entries_of(model: Model) -> Entries:
    embed: Entries = {"embed": None if model.embed is None else CALLABLE}
    if isinstance(named := model.embed, Recipe) and named.held is None:
        recipe = (named.runner, named.version, named.side)
        embed = {"embed": named.name, "recipe": recipe, "stretch": named.stretch}
        embed["shared_passages"] = named.shared
    return {
        "shape": model.shape,
        "layout": model.layout,
        "labels": model.labels,
        "seed": model.seed,
        "label_noise": model.label_noise,
        **embed,
        "estimated_noise": model.estimate,
        **{key: getattr(model.originals, x) for key, x in _ORIGINALS.items() if model.originals},
        **dict(zip(_REFERENCES, model.references, strict=True)),
        "picks": model.picks,
        "pick_classes": model.pick_classes,
    }


def _model_from(entries: Entries) -> Model:
    kept = {field: entries[name] for name, field in _ORIGINALS.items()}
    kept["radii"] = kept["radii"] and Radii(*kept["radii"])
    if embed := entries["embed"]:  # format 2 has a name alone
        recipe: Any = entries["recipe"] or ("packaged" if embed in PACKAGED else "patch-mean",)
        reading = {"stretch": entries["stretch"], "shared": entries.get("shared_passages")}
        embed = replace(Recipe(embed, *recipe), **reading)
    return Model(
        entries["shape"],
        entries["layout"],
        None if entries["labels"] is None else list(entries["labels"]),
        entries["seed"],
        _encoder_from(entries),
        References._make(entries[name] for name in _REFERENCES),
        entries["picks"],
        entries["pick_classes"],
        embed,
        kept["radii"] and Originals(**kept),
        entries["label_noise"],
        entries["estimated_noise"],
    )


def _encoder_entries(encoder: Encoder) -> Entries:
    own: Entries
    if isinstance(encoder, Position):
        fit, waves = encoder.fit, isinstance(encoder, format1.Waves)
        own = {"fences": encoder.fences, "mean": encoder.mean, "waves": waves}
    else:
        test, fit = encoder.test, encoder.test.fit
        own = {"patterns": test.patterns, "tails": test.tails, "zero_weight": test.zero_weight}
        own["limits"] = encoder.limits
    return own | {
        "compare": encoder.compare,
        "signless": encoder.signless,
        "units": encoder.units,
        "centre": encoder.centre,
        "projection": encoder.projection,
        "basis": fit.basis,
        "shrinkage": fit.shrinkage,
    }


def _encoder_from(entries: Entries) -> Encoder:
    units, centre, projection = entries["units"], entries["centre"], entries["projection"]
    fit = LowRank(entries["basis"], entries["shrinkage"])
    if entries["compare"] == "direction":
        test = EntryTest(fit, entries["patterns"], entries["tails"], entries["zero_weight"])
        return Direction(units, test, entries["limits"], projection, centre, entries["signless"])
    kind = format1.Waves if entries["waves"] else Position
    return kind(centre, units, entries["fences"], entries["mean"], fit, projection)
