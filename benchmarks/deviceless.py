"""Compiles for a TPU or a GPU that is not there, and reads the compiler's estimates."""

import functools
import math
import time

import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc

import ftjax

from handwritten import handwritten

QUERIES = {
    "marginals": lambda tree, _, rows: tree.infer(rows).marginals.flat,
    "gradient": lambda tree, at, rows: jax.grad(lambda t: tree.log_evidence(rows, t).sum())(at),
    "mpe": lambda tree, _, rows: tree.mpe(rows).states,
}
PROGRAMS = [*QUERIES, "marginals-by-hand"]
COLUMNS = "Fusions", "Code, MB", "Accessed, MB", "Scratch, MB", "Compilation, s"
TARGETS = {"tpu": "a TPU v5e", "cuda": "an A100"}
A100 = """
platform_name: "CUDA" device_description_str: "A100" dnn_version_info { major: 9 minor: 8 }
runtime_version { major: 12 minor: 8 }
gpu_device_info {
  cuda_compute_capability { major: 8 } core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  device_memory_size: 40000000000 memory_bandwidth: 1555000000000 l2_cache_size: 41943040
  shared_memory_per_core: 167936 shared_memory_per_block: 49152
  shared_memory_per_block_optin: 166912
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}
"""


def compiled_for(platform, net, rows, program):
    """The figures of `COLUMNS`."""
    if platform == "tpu":
        topology = get_topology_desc("v5e:2x2", "tpu")
    else:
        topology = get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1")
    chip = jax.sharding.SingleDeviceSharding(topology.devices[0])
    tree = ftjax.compile(net, memory_limit=8 * 2**30)  # Half of the chip's memory.
    evidence = jax.ShapeDtypeStruct((rows, len(net.variables)), np.int32, sharding=chip)
    if program in QUERIES:
        lowered = jax.jit(functools.partial(QUERIES[program], tree)).lower(net.tables, evidence)
    else:
        lowered = handwritten(net, tree.path).lower(evidence)
    start = time.perf_counter()
    compiled = lowered.compile()
    seconds = time.perf_counter() - start
    memory = compiled.memory_analysis()
    return (
        compiled.as_text().count(" fusion("),
        memory.generated_code_size_in_bytes / 1e6,
        (compiled.cost_analysis() or {}).get("bytes accessed", math.nan) / 1e6,
        memory.temp_size_in_bytes / 1e6,
        seconds,
    )
