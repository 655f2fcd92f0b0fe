"""The experiments of the four papers, run again beside their published figures."""
