"""Series that share their times, and so the work on their window."""
