"""The steps of `find_periods`: standardise, propose, judge, and weigh against no period."""
