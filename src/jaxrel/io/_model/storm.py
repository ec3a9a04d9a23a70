"""Running `worker.py` in a process of its own, where Storm's logs and aborts do no harm."""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from jaxrel._imports import require_installed
from jaxrel.io._model.expressions import Json


def ask(task: str, text: str, *arguments: str) -> Json:
    """What the worker's `task` makes of a file with this text. A refusal is a `ValueError`."""
    require_installed("stormpy", "Reading a PRISM or Galileo file")
    worker = Path(__file__).with_name("worker.py")
    with tempfile.TemporaryDirectory() as folder:
        model, answer = Path(folder, "model"), Path(folder, "answer")
        model.write_text(text, encoding="utf-8")
        done = subprocess.run(
            [sys.executable, "-P", worker, task, model, answer, *arguments],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            stdin=subprocess.DEVNULL,
            capture_output=True,
        )
        if done.returncode == 0:
            result = json.loads(answer.read_bytes())
            if "refusal" not in result:
                return result
            said = result["refusal"].replace(f"{model}, ", "").replace(str(model), "the file")
            raise ValueError(re.sub(r"\b\w+Exception: ", "", said).rstrip(". \n") + ".")
    last = "".join(done.stderr.decode(errors="replace").strip().splitlines()[-1:])
    if done.returncode < 0:
        raise ValueError(
            f"Storm was stopped by signal {-done.returncode}: the model is too large for the "
            f"memory, or has something that Storm cannot read. {last}".rstrip()
        )
    raise ImportError(f'stormpy does not run: {last}. Run: python -m pip install -U "stormpy>=2"')
