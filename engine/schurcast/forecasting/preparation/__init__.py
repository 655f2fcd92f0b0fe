"""What is done to each series on the host before a method sees it, and undone afterwards."""
