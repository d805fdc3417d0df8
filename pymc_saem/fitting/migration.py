"""Reads the checkpoints of earlier formats."""

from collections.abc import Mapping

import numpy as np

from pymc_saem._util.records import Tree

_KERNELS = ("imh", "prior", "component", "block", "mala")  # the columns of format 1's acceptance rates


def from_format_1(header: Mapping[str, Tree], arrays: Mapping[str, np.ndarray]) -> dict[str, Tree]:
    """The ``parts`` of today's format. The chains are left behind."""
    stored = _plain(header["state"], arrays)
    run = stored["run"]
    phases = run["phases"]
    figures = [
        {"step_size": size} | {f"acceptance_{k}": float(x) for k, x in zip(_KERNELS, rates, strict=True) if x >= 0}
        for size, rates in zip(run["step_sizes"], run["acceptance"], strict=True)
    ]
    history = {
        "thetas": phases["thetas"],
        "figures": figures,
        "explored": phases["explored"],
        "piloted": phases.get("piloted", 0),
    }
    return {"tally": stored["search"], "history": history, "state": {}}


def _plain(node: Tree, arrays: Mapping[str, np.ndarray]) -> Tree:
    """Format 1 gave each value a kind, and each record a class, which is ignored."""
    if not isinstance(node, dict):
        return node
    if node["kind"] == "rows":
        return list(arrays[node["name"]])
    if "name" in node:
        return arrays[node["name"]][()]
    items = {key: _plain(item, arrays) for key, item in node["items"].items()}
    return list(items.values()) if node["kind"] in ("list", "tuple") else items
