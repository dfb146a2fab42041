"""R's stored answers, read and compared as `validation_r/compare.py` does."""

import runpy
from pathlib import Path

HERE = Path(__file__).parents[2] / "validation_r"
agrees, load, reference = map(runpy.run_path(str(HERE / "compare.py")).get, ("agrees", "load", "reference"))
