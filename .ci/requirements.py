"""Print the package's requirements. With `--oldest`, pin each to its lower bound."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
if "--oldest" not in sys.argv:
    print(*project["dependencies"], sep="\n")
else:
    for requirement in project["dependencies"] + project["optional-dependencies"]["plot"]:
        name, version = re.match(r"([\w-]+)>=([^,]+)", requirement).groups()
        # An older llvmlite only has to be refused politely, which a test checks.
        print(f"{name}=={'0.45' if name == 'llvmlite' else version}")
        if name == "jax":
            print(f"jaxlib=={version}")
