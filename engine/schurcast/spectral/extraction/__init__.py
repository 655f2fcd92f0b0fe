"""`extract`: sinusoids found one at a time and refitted together."""
