"""Speed and accuracy beside the peers. docs/development.md has the commands."""

import sys
from pathlib import Path

# Errors are measured against the tests' own reference.
sys.path.append(str(Path(__file__).parents[1] / "tests"))
