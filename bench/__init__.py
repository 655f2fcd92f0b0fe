"""Speed and accuracy beside the peers. Run from the top of the checkout: see docs/development.md."""

import sys
from pathlib import Path

# Errors are measured against the tests' own reference.
sys.path.append(str(Path(__file__).parents[1] / "tests"))
