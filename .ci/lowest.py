"""Print every requirement that users get, pinned to the lowest version that it allows."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
wanted = [x for name in extras if name not in ("test", "dev", "benchmarks") for x in extras[name]]
pins = {x.partition(",")[0].replace(">=", "==") for x in project["dependencies"] + wanted}
print("\n".join(sorted(pin for pin in pins if "==" in pin)))
