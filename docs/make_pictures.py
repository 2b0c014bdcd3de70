"""Draw the pictures of the tutorial and the gallery, by running their own code."""

import contextlib
import re
import runpy
from pathlib import Path

DOCS = Path(__file__).resolve().parent

if __name__ == "__main__":
    with contextlib.chdir(DOCS / "pictures"):
        tutorial = (DOCS / "tutorial.md").read_text("utf-8")
        exec("\n".join(re.findall(r"```python\n(.*?)```", tutorial, re.DOTALL)), {})
        for script in sorted(DOCS.parent.glob("examples/gallery/*.py")):
            runpy.run_path(str(script))
