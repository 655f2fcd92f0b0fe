"""Speed and accuracy beside the peers. Run from the top of the checkout: see docs/development.md."""
