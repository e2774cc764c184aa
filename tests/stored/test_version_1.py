"""Files of version 1 of each of our formats keep opening. Those in `v1/` are never written anew."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import ftjax

import oracle
from executors import assert_close
from references import assert_tables, counts, normalised

FILES = Path(__file__).parent / "v1"
NET = ftjax.Network(
    {"wet grass": ["≥ 1 mm", "dry"], "rain?": ["no", "1, or more"], "slip": ["a", "b", "c"]},
    {"wet grass": ["rain?"], "slip": ["wet grass"]},
    {
        "wet grass": [[0.25, 0.75], [0.875, 0.125]],
        "rain?": [0.625, 0.375],
        "slip": [[0.5, 0.25, 0.25], [0.125, 0.125, 0.75]],
    },
    name="a garden",
)
ROWS = np.array([[0, -1, 0], [-1, 1, 2], [1, 0, -1], [-1, -1, 1], [0, 1, 2], [-1, 0, 0]])


@pytest.mark.parametrize("suffix", ["bif", "xdsl", "net"])
def test_a_record_of_names(suffix):
    net = ftjax.load(FILES / f"names.{suffix}")
    assert (net.name, net.variables, net.states) == (NET.name, NET.variables, NET.states)
    assert net.parents == NET.parents and net.tables == NET.tables


def test_a_plan():
    tree = ftjax.compile(NET, "rain?", observed="slip", optimize=FILES / "plan.json")
    assert [sorted(pair) for pair in tree.path] == [[1, 2], [0, 1]]
    assert_close(tree.infer({"slip": "c"}).joint, oracle.joint(NET, ["rain?"], [-1, -1, 2]))


def test_a_checkpoint_after_two_steps(tmp_path):
    path = shutil.copy(FILES / "fit.npz", tmp_path)
    fit = ftjax.fit(NET, ROWS, prior=0, init="tables", max_iterations=4, checkpoint=path)
    tables = dict(NET.tables)
    for _ in range(4):
        tables = {name: normalised(n) for name, n in counts(NET, ROWS, None, tables).items()}
    assert_tables(fit.network.tables, tables)
