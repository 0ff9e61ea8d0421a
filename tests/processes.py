"""Runs a script in a Python process of its own."""

import os
import subprocess
import sys
from pathlib import Path


def start(script, *arguments, devices=1):
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count={devices}"
    environment = os.environ | {
        "XLA_FLAGS": flags,
        "JAX_PLATFORMS": "cpu",
        "PYTHONPATH": os.pathsep.join([str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")]),
    }
    prelude = "import os, sys, jax, numpy as np\n"
    return subprocess.Popen([sys.executable, "-c", prelude + script, *map(str, arguments)], env=environment)
