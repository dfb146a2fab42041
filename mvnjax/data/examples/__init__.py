"""The files behind `mvnjax.datasets`, which credits their sources."""

from pathlib import Path

EXAMPLES = ("airquality", "apple", "missvals", "trial")


def example_path(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.csv")
