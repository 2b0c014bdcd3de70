"""Coverage-guided fuzzing with Atheris: `python fuzz.py TARGET [libFuzzer's options]`."""

import sys
import tempfile
from pathlib import Path

if __name__ == "__main__":
    import atheris

    with atheris.instrument_imports(include=["mdpcg", "zipfile"]):
        from fuzz_targets import TARGETS

    target = TARGETS[sys.argv.pop(1)]
    with tempfile.TemporaryDirectory() as folder:
        atheris.Setup(sys.argv, lambda data: target(data, Path(folder)))
        atheris.Fuzz()
